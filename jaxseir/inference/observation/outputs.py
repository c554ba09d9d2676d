"""What a series reads from the model: which outputs, and which of their groups."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, unknown_name
from jaxseir.inference.observation.rows import Factor, Whole
from jaxseir.model.model import Model
from jaxseir.model.parts import Rate
from jaxseir.model.shapes import axes_of, output_shape
from jaxseir.model.spec import layout_of


def group_labels(model: Model, name: str) -> list[str]:
    """A label for each entry of a flattened value or output: its groups', or else its numbers."""
    axes = axes_of(model, name)
    if axes is not None:
        return [",".join(entry) for entry in product(*(model.groups[axis] for axis in axes))]
    shape = layout_of(model).shapes.get(name)
    entries = np.ndindex(*shape or (math.prod(output_shape(model, name)),))
    return [",".join(map(str, entry)) for entry in entries]


def mixing(
    model: Model, name: str, output: str, group: object, named: Sequence[str], columns: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which entries of the output each column sums, and the columns' labels if there are several.

    `named` are the labels that the data give their columns.
    """
    labels = group_labels(model, output)
    if group is not None:
        if columns > 1:
            raise DataError(f"{name!r} has {columns} columns, so it cannot be of one group")
        chosen = group if isinstance(group, list | tuple | np.ndarray) else [group]
        return np.any([_members(model, output, str(each)) for each in chosen], 0)[None] * 1.0, ()
    if columns == 1:
        label = next(iter(named), "")
        if label and any(label in (each, *each.split(",")) for each in labels):
            return _members(model, output, label)[None] * 1.0, ()
        return np.ones((1, len(labels))), ()
    if model.groups and named and tuple(named) != tuple(map(str, range(columns))):
        return np.array([_members(model, output, label) for label in named], float), tuple(named)
    if columns != len(labels):
        raise DataError(
            f"{name!r} has {columns} columns, but {output!r} has {len(labels)} "
            f"group{'s' * (len(labels) > 1)}. Give one column, or one for each group"
        )
    return np.eye(columns), tuple(labels)


def whole_of(model: Model, of: str, output: str, mix: np.ndarray) -> Whole:
    """A column is a share of the same groups of the whole, as far as that has them."""
    flows, (first, *more) = layout_of(model).flows, terms_of(model, of)
    related = _related(model, output, first)
    for term in more:
        _related(model, output, term)
        if {first, term} & {*flows} or axes_of(model, term) != axes_of(model, first):
            message = f"of: {first} and {term} cannot be added here. Define their sum in the model"
            raise InputError(message, code=Code.WRONG_SHAPE)
    if of in flows and output not in flows:
        raise InputError(f"of: {output!r} is a level, so it is no share of the flow {of!r}")
    return Whole(output_for(model, of), 1.0 * (mix @ related > 0), of in flows)


def terms_of(model: Model, text: str) -> list[str]:
    """The names that text such as `S + I + R` adds. Where the model has no N, that is everyone."""
    if text == "N" and text not in _names(model):
        return list(model.compartments)
    return [term.strip() for term in text.split("+")]


def factor_of(model: Model, reporting: str, output: str) -> Factor:
    related = _related(model, output, reporting)
    if reporting in layout_of(model).flows or np.any(related.sum(1) != 1):
        raise InputError(
            f"reporting: {reporting!r} must be a definition or a parameter with no axis that "
            f"{output!r} lacks",
            code=Code.WRONG_SHAPE,
        )
    return Factor(output_for(model, reporting), tuple(related.argmax(1).tolist()))


def output_for(model: Model, text: str) -> str:
    """The output that gives a name's value, or a sum's. It may need `with_outputs`."""
    terms = terms_of(model, text)
    if len(terms) > 1 or terms[0] in model.parameters:
        return "_and_".join(terms) + "_observed"
    return terms[0]


def with_outputs(model: Model, texts: Iterable[str]) -> Model:
    """With a definition for each parameter and sum, so that a solve gives it as an output."""

    def summed(terms: Sequence[str]) -> Rate:
        own = tuple((term, term in model.parameters) for term in terms)
        return lambda t, y, p: sum((p if constant else y)[term] for term, constant in own)

    sums = {output_for(model, text): terms_of(model, text) for text in texts}
    sums = {name: terms for name, terms in sums.items() if terms != [name]}
    if taken := sums.keys() & {*_names(model)}:
        raise InputError(f"the series need the name {min(taken)!r} to be free", code=Code.CONFLICT)
    if not sums:
        return model
    definitions = {**model.definitions, **{name: summed(terms) for name, terms in sums.items()}}
    formulas = {**model.formulas, **{name: " + ".join(terms) for name, terms in sums.items()}}
    return replace(model, definitions=definitions, formulas=formulas)


def _names(model: Model) -> list[str]:
    return [*model.compartments, *model.parameters, *model.definitions, *layout_of(model).flows]


def _members(model: Model, output: str, label: str) -> np.ndarray:
    """The entries that have a label, or all of several, as in `old,none` or `age=old`."""
    labels, axes = group_labels(model, output), axes_of(model, output) or ()
    if label in labels:
        return np.array([label == each for each in labels])
    places, found = np.indices([len(model.groups[a]) for a in axes]), np.ones(len(labels), bool)
    known = {label: axis for axis in axes for label in model.groups[axis]}
    for word in [label] if label in known else map(str.strip, label.split(",")):
        axis, _, own = ("", "", word) if word in known else word.rpartition("=")
        fitting = [a for a in axes if own in model.groups[a] and axis in ("", a)]
        if len(set(fitting)) > 1:
            message = f"{own!r} is a label of {' and '.join(fitting)}. Write {fitting[0]}={own}"
            raise InputError(message, code=Code.CONFLICT)
        if not fitting:
            if others := [a for a in model.groups if own in model.groups[a] and a not in axes]:
                raise DataError(f"{output!r} is not by {others[0]}, so it has no group {own!r}")
            raise unknown_name("group", word, filter(None, [*known] or labels))
        found &= places[axes.index(fitting[0])].ravel() == model.groups[fitting[0]].index(own)
    return found


def _related(model: Model, output: str, other: str) -> np.ndarray:
    """Whether each entry of the output agrees with each of the other's on the axes of both."""
    if other not in _names(model):
        raise unknown_name("name", other, _names(model))
    counts = len(group_labels(model, output)), len(group_labels(model, other))
    own, others = axes_of(model, output), axes_of(model, other)
    if own is None or others is None:
        return np.eye(counts[0]) if counts[0] == counts[1] else np.ones(counts)
    related = np.ones(counts, bool)
    for axis in {*own} & {*others}:
        a, b = (
            np.indices([len(model.groups[each]) for each in axes])[axes.index(axis)].ravel()
            for axes in (own, others)
        )
        related &= a[:, None] == b
    return 1.0 * related
