"""Outputs asked for by label, such as `I[old]`. The whole is solved for, and then indexed."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxseir.core.errors import InputError, ModelError, in_field
from jaxseir.core.groups import AxesByName, Groups, spelled
from jaxseir.model.axes import pick, split_index
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.shapes import axes_of, output_shape
from jaxseir.model.spec import layout_of
from jaxseir.simulation.saving import as_outputs

Array = TypeVar("Array", bound=np.ndarray | jax.Array)


class Part(NamedTuple):
    """What `text` takes of the output `name`: a place on each of its axes, or None for all."""

    text: str
    name: str
    places: tuple[int | None, ...] = ()

    @classmethod
    def read(cls, text: str, axes: tuple[str, ...] | None, groups: Groups) -> "Part":
        try:
            name, index = pick(text, axes or (), groups)
        except ModelError as error:  # The model is not at fault.
            raise InputError(f"in {text}: {error}", code=error.code) from None
        return cls(text, name, tuple(at if isinstance(at, int) else None for at in index))

    def of(self, outputs: Mapping[str, Array]) -> Array:
        index = [slice(None) if at is None else at for at in self.places]
        return cast(Array, outputs[self.name][(..., *index)]) if index else outputs[self.name]

    def kept(self, each_axis: tuple) -> tuple:
        """Of the whole's axes, or of its shape, what the part has."""
        places = self.places or (None,) * len(each_axis)
        return tuple(each for each, at in zip(each_axis, places, strict=True) if at is None)

    def shape(self, model: Model) -> Shape:
        return self.kept(output_shape(model, self.name))


def part_of(model: Model, text: str) -> Part:
    name, labels = split_index(text)
    if not labels:
        return Part(text, text)
    return Part.read(text, _axes(model, name), groups_of(model))


@in_field("outputs")
def as_parts(model: Model, outputs: str | Iterable[str] | None) -> tuple[Part, ...]:
    """As `as_outputs`, but an output may have labels."""
    if outputs is None:
        return tuple(Part(name, name) for name in model.compartments)
    texts = [str(text) for text in ((outputs,) if isinstance(outputs, str) else outputs)]
    as_outputs(model, [split_index(text)[0] for text in texts])
    spellings = (spelled(text) if "[" in text else text for text in texts)
    return tuple(part_of(model, text) for text in dict.fromkeys(spellings))


def wholes(parts: Iterable[Part]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(part.name for part in parts))


def groups_of(model: Model) -> Groups:
    return {axis: tuple(labels) for axis, labels in model.groups.items()}


def axes_by_name(model: Model, texts: Iterable[str]) -> AxesByName:
    """For a result's `axes`: those of outputs, of their parts and of values, where named."""
    parts = [part_of(model, text) for text in texts] if model.groups else []
    found = [(part, _axes(model, part.name)) for part in parts]
    return {part.text: part.kept(axes) for part, axes in found if axes is not None}


def _axes(model: Model, name: str) -> tuple[str, ...] | None:
    layout = layout_of(model)
    own = name in layout.defaults or name in layout.flows or name in model.definitions
    return axes_of(model, name) if own else ()
