"""Numbers that sum up a run: `peak(I)`, `peak_time(I)`, `final(R)`, `total(onset)`, `at(I, 30)`."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.calendar import time_text, with_days
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.groups import spelled
from jaxseir.formats import constant
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow, Rate, State
from jaxseir.model.spec import layout_of, unchecked
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.parts import Part, as_parts, part_of
from jaxseir.simulation.saving import Reduced, Save
from jaxseir.simulation.solve import Solution, Solved

KINDS = ("peak", "peak_time", "final", "total", "at")
_CALL = re.compile(r"(\w+)\(([^][(),]*(?:\[.*\])?)(?:, ([^()]*))?\)")


@dataclass(frozen=True)
class Measure:
    """One of `KINDS`, of an output or a part of one, summed over groups. `str()` gives its name.

    A flow's `peak` is that of its rate, its `total` the amount moved since the start, and its
    `final` the amount moved since the output time before last. A level's `total` is its integral.
    `at` is like `final`, but for the output time `when`.
    """

    kind: str
    output: str
    when: str | None = None

    def __str__(self) -> str:
        return f"{self.kind}({self.output}{'' if self.when is None else f', {self.when}'})"


def is_measure(text: str) -> bool:
    """Whether `text` is meant as a measure, unlike the bare name of an output."""
    return "(" in text.partition("[")[0]


def as_measure(model: Model, text: str) -> Measure:
    call = _CALL.fullmatch(spelled(text))
    if call is not None and call[1] not in KINDS:
        raise unknown_name("measure", call[1], KINDS)
    if call is None or (call[1] == "at") != (call[3] is not None):
        raise InputError(
            f"{text!r:.60} is not a measure. Write peak(I), peak_time(I), final(R), total(onset) "
            "or at(I, 30)",
            code=Code.SYNTAX,
        )
    kind, ((output, name, _),) = call[1], as_parts(model, [call[2]])
    if name not in own_outputs(model) and kind not in ("final", "at"):
        message = f"{kind}({output}) is not offered: {output} is known at output times only"
        raise InputError(message, code=Code.UNSUPPORTED)
    return Measure(kind, output, call[3])


def as_measures(model: Model, texts: Iterable[str]) -> tuple[Measure, ...]:
    return tuple(dict.fromkeys(as_measure(model, text) for text in texts))


def own_outputs(model: Model) -> tuple[str, ...]:
    """The outputs that a solve follows between output times too, unlike `Rt`."""
    return (*model.compartments, *layout_of(model).flows, *model.definitions)


class _Reading(NamedTuple):
    """A measure as a solve gives it. `row` is its place among the times that are saved."""

    name: str
    kind: str
    part: Part
    row: int

    def value(self, solution: Solution | Solved) -> jax.Array | np.ndarray:
        text, name, batch = self.part.text, self.part.name, solution.status.shape
        if self.kind in ("peak", "peak_time"):
            return (solution.peaks if self.kind == "peak" else solution.peak_times)[text]
        if self.kind == "total" and _integral_name(text) in solution.outputs:
            numbers = solution.outputs[_integral_name(text)]
        elif self.kind == "total":
            numbers = self.part.of(solution.outputs)
        elif self.kind == "final" and name in solution.final:
            numbers = self.part.of(solution.final)
        else:
            numbers = self.part.of(solution.outputs)[(slice(None),) * len(batch) + (self.row,)]
        return numbers.reshape(*batch, -1).sum(-1)


class Readings(NamedTuple):
    """Outputs and measures by name, from a solve of what `measuring` gives.

    If `summed`, outputs are summed over groups as they are solved, which keeps Jacobians small.
    """

    outputs: tuple[Part, ...]
    measures: tuple[_Reading, ...]
    summed: bool = False

    def __call__(self, solution: Solution, *_: object) -> Reduced:
        """One member's, as `Save.reduce`."""
        curves = {part.text: part.of(solution.outputs) for part in self.outputs}
        if self.summed:
            curves = {name: y.reshape(len(y), -1).sum(1) for name, y in curves.items()}
        return Reduced(cast(State, curves | {m.name: m.value(solution) for m in self.measures}))

    def of_batch(self, solved: Solved) -> Arrays:
        curves = {part.text: part.of(solved.outputs) for part in self.outputs}
        return cast(Arrays, curves | {each.name: each.value(solved) for each in self.measures})


def measuring(
    model: Model,
    measures: Sequence[Measure],
    times: np.ndarray,
    start: float,
    outputs: Sequence[str] = (),
) -> tuple[Model, Save, Readings]:
    """What to solve and save for `outputs` and `measures`. The model keeps the same values."""
    rows = [_row(model, measure, times) for measure in measures]
    # A measure needs no more than its own time and the one before.
    wanted = {max(row - back, 0) for row in (*rows, len(times) - 1) for back in (0, 1)}
    saved = np.arange(len(times)) if outputs else np.array(sorted(wanted))
    curves = tuple(part_of(model, text) for text in outputs)
    needed, peaks, integrated, readings = [part.name for part in curves], [], [], []
    for measure, row in zip(measures, np.searchsorted(saved, rows).tolist(), strict=True):
        part = part_of(model, measure.output)
        readings.append(_Reading(str(measure), measure.kind, part, row))
        if measure.kind in ("peak", "peak_time"):
            peaks.append(part.text)
        elif measure.kind == "total" and part.name not in layout_of(model).flows:
            integrated.append(part.text)
        elif measure.kind == "at" or part.name not in model.compartments:
            needed.append(part.name)
    if integrated:
        model = _with_integrals(model, tuple(integrated))
    names = tuple(dict.fromkeys([*needed, *map(_integral_name, integrated)]))
    save = Save(times[saved], start, names, tuple(dict.fromkeys(peaks)))
    return model, save, Readings(curves, tuple(readings))


def _row(model: Model, measure: Measure, times: np.ndarray) -> int:
    if measure.when is None:
        return len(times) - 1
    time = constant(with_days(model.start_date, measure.when, str(measure)), str(measure))
    row = int(np.abs(times - time).argmin())
    if not math.isclose(times[row], time, rel_tol=1e-12, abs_tol=1e-12):
        raise InputError(
            f"{measure}: {measure.when} is not among the output times, of which the nearest is "
            f"{time_text(model.start_date, times[row])}. Add it to them",
            code=Code.OUT_OF_RANGE,
            field="measures",
        )
    return row


def integral(model: Model, rate: Rate) -> Flow:
    """A flow that counts the integral of `rate`. Any groups that it has count an equal share."""
    layout = layout_of(model)
    groups = 1 if layout.named else math.prod(layout.group_shape)
    return Flow(None, None, lambda t, y, p: jnp.sum(jnp.asarray(rate(t, y, p), float)) / groups)


def _integral_name(name: str) -> str:
    return f"integral_of_{name}_"


@lru_cache(maxsize=8)  # A new model is traced for its fingerprint, which is too slow each time.
def _with_integrals(model: Model, texts: tuple[str, ...]) -> Model:
    flows = {_integral_name(k): integral(model, lambda t, y, p, k=k: y[k]) for k in texts}
    return unchecked(model, flows={**model.flows, **flows})
