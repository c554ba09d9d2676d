"""Numbers that sum up one run: `peak(I)`, `peak_time(I)`, `final(R)` and `total(onset)`."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow, Rate
from jaxseir.model.spec import layout_of
from jaxseir.simulation.saving import Save, as_outputs
from jaxseir.simulation.solve import Solution, Solved

KINDS = ("peak", "peak_time", "final", "total")
_CALL = re.compile(r"\s*(\w+)\s*\(([^()]*)\)\s*")


@dataclass(frozen=True)
class Measure:
    """One of `KINDS`, of an output summed over groups. `str()` gives its name.

    A flow's `peak` is that of its rate, its `total` the amount moved since the start, and its
    `final` the amount moved since the output time before last. A level's `total` is its integral.
    """

    kind: str
    output: str

    def __str__(self) -> str:
        return f"{self.kind}({self.output})"

    @overload
    def value(self, solution: Solution) -> jax.Array: ...
    @overload
    def value(self, solution: Solved) -> np.ndarray: ...
    def value(self, solution: Solution | Solved) -> jax.Array | np.ndarray:
        """From a solve of what `measuring` gives: one member under a trace, or a batch in NumPy."""
        if self.kind in ("peak", "peak_time"):
            return (solution.peaks if self.kind == "peak" else solution.peak_times)[self.output]
        batch = solution.status.shape
        if self.kind == "total":
            counted = solution.outputs.get(_integral_name(self.output))
            numbers = solution.outputs[self.output] if counted is None else counted
        elif self.output in solution.final:
            numbers = solution.final[self.output]
        else:
            numbers = solution.outputs[self.output][(slice(None),) * len(batch) + (-1,)]
        return numbers.reshape(*batch, -1).sum(-1)


def is_measure(text: object) -> bool:
    """Whether `text` is meant as a measure, unlike the bare name of an output."""
    return isinstance(text, Measure) or (isinstance(text, str) and "(" in text)


def as_measure(model: Model, text: str | Measure) -> Measure:
    call = _CALL.fullmatch(str(text))
    if call is None:
        raise InputError(
            f"{text!r:.60} is not a measure. Write peak(I), peak_time(I), final(R) or total(onset)",
            code=Code.SYNTAX,
        )
    if call[1] not in KINDS:
        raise unknown_name("measure", call[1], KINDS)
    (output,) = as_outputs(model, call[2].strip())
    if output not in own_outputs(model) and call[1] != "final":
        message = f"{call[1]}({output}) is not offered: {output} is known at output times only"
        raise InputError(message, code=Code.UNSUPPORTED)
    return Measure(call[1], output)


def as_measures(model: Model, texts: Iterable[str]) -> tuple[Measure, ...]:
    return tuple(dict.fromkeys(as_measure(model, text) for text in texts))


def own_outputs(model: Model) -> tuple[str, ...]:
    """The outputs that a solve follows between output times too, unlike `Rt`."""
    return (*model.compartments, *layout_of(model).flows, *model.definitions)


def measuring(
    model: Model,
    measures: Sequence[Measure],
    times: np.ndarray,
    start: float,
    outputs: Sequence[str] = (),
) -> tuple[Model, Save]:
    """What to solve and save for `outputs` and `measures`. The model keeps the same values."""
    needed, peaks, integrated = list(outputs), [], []
    for measure in measures:
        name = measure.output
        if measure.kind in ("peak", "peak_time"):
            peaks.append(name)
        elif measure.kind == "total" and name not in layout_of(model).flows:
            integrated.append(name)
        elif name not in model.compartments:
            needed.append(name)
    if integrated:
        model = _with_integrals(model, tuple(integrated))
    outputs = tuple(dict.fromkeys([*needed, *map(_integral_name, integrated)]))
    return model, Save(times, start, outputs, tuple(dict.fromkeys(peaks)))


def integral(model: Model, rate: Rate) -> Flow:
    """A flow that counts the integral of `rate`, summed over groups. Each counts an equal share."""
    groups = math.prod(layout_of(model).group_shape)
    return Flow(None, None, lambda t, y, p: jnp.sum(jnp.asarray(rate(t, y, p), float)) / groups)


def _integral_name(name: str) -> str:
    return f"integral_of_{name}_"


@lru_cache(maxsize=8)  # A new model is checked by tracing it, which is too slow for each chunk.
def _with_integrals(model: Model, names: tuple[str, ...]) -> Model:
    flows = {_integral_name(k): integral(model, lambda t, y, p, k=k: y[k]) for k in names}
    return replace(model, flows={**model.flows, **flows})
