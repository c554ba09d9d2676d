"""`js.identifiability`: what a planned series could determine, from its Fisher information."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.core.calendar import Moment, Times, run_times
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.core.options import SOLVER, SolverLike
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.observation.expected import stacked_data
from jaxseir.inference.observation.series import Rows
from jaxseir.inference.options import LIKELIHOOD
from jaxseir.inference.problem.density import Compared, linearised
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.model import Model
from jaxseir.model.parts import Quantity, Values
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_numbers, lifted
from jaxseir.runtime.batches import as_batch, as_mapping
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import as_outputs, as_times
from jaxseir.stats.families import FLOOR, as_family
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.local_sensitivity.verb import sensitivity

WELL, ROUGHLY = 0.1, 0.5
FLAT = 1e-8
"""A direction this much weaker than the strongest is lost in the solver's error."""

_USUAL = {"reporting": 1.0, "dispersion": 10.0}


@dataclass(frozen=True)
class Combination:
    """A product of powers of the estimated values, and its relative standard error."""

    powers: dict[str, float]
    relative_error: float

    def __str__(self) -> str:
        shown = {name: f"{power:.2f}" for name, power in self.powers.items() if abs(power) >= 0.05}
        return " * ".join(k if power == "1.00" else f"{k}^{power}" for k, power in shown.items())


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Result):
    """The least errors that a fit to the planned data could have, if the values are as supposed.

    Attributes:
        name: The model's name.
        observed: The likelihood of each series, with its reporting and dispersion.
        rows: How many observations there are in all.
        names: What is estimated, in the order of the matrices.
        values: The supposed value of each, and of each measure.
        standard_errors: Their Cramér–Rao bounds: infinite for what cannot be determined.
        information: The Fisher information.
        correlation: The correlations of the estimates.
        combinations: Independent combinations, from the best determined to the worst.
    """

    name: str
    observed: dict[str, str]
    rows: int
    names: tuple[str, ...]
    values: dict[str, float]
    standard_errors: dict[str, float]
    information: np.ndarray
    correlation: np.ndarray
    combinations: tuple[Combination, ...]

    _also_stored = ("relative_errors", "determined")

    @property
    def relative_errors(self) -> dict[str, float]:
        """Each standard error as a share of its value, or NaN where that is 0."""
        return {k: e / abs(self.values[k] or np.nan) for k, e in self.standard_errors.items()}

    @property
    def determined(self) -> dict[str, bool]:
        """Whether each relative error is at most 50%, or for a value of 0 the error is finite."""
        relative = self.relative_errors
        return {
            name: bool(np.isfinite(error) and not relative[name] > ROUGHLY)
            for name, error in self.standard_errors.items()
        }

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each estimated value and each measure."""
        header = "name", "value", "standard_error", "relative_error", "determined"
        parts = self.values, self.standard_errors, self.relative_errors, self.determined
        rows = zip(self.values, *(part.values() for part in parts), strict=True)
        return [dict(zip(header, row, strict=True)) for row in rows]

    def summary(self) -> str:
        relative = self.relative_errors
        rows = [
            (name, self.values[name], error, *_judged(relative[name], error))
            for name, error in self.standard_errors.items()
        ]
        mixed = [(str(c), *_judged(c.relative_error, c.relative_error)) for c in self.combinations]
        lines = [f"What {self.rows:,} observations of {self.name} could determine"]
        lines += [f"{output}: {noise}" for output, noise in self.observed.items()]
        lines += ["", columns(("name", "value", "standard error", "relative", "determined"), rows)]
        if len(mixed) > 1:
            lines += ["", columns(("combination", "relative", "determined"), mixed)]
        return "\n".join(lines)


def identifiability(
    model: ModelLike,
    values: Values | None = None,
    *,
    observe: str | Iterable[str] | Mapping[str, str],
    estimate: str | Iterable[str],
    times: Times,
    likelihood: str = LIKELIHOOD.default,
    measures: Texts = None,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverLike = SOLVER.default,
    max_steps: int | None = None,
) -> Identifiability:
    """Which values and combinations a series could determine, and how well, before it is collected.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: The supposed truth. As in a fit it may give `reporting` (by default 1), `dispersion`
            (10) and `sd`, or with several series `onset.reporting` and so on.
        observe: The outputs to be observed, summed over groups, or a likelihood for each of them.
        estimate: What the fit would estimate: parameters, initial values and `reporting`.
        times: When they are observed. A flow's row counts what moved since the time before.
        likelihood: `"negbin"`, `"poisson"`, `"normal"` or `"lognormal"`.
        measures: Results whose errors are wanted too, such as `"R0"` or `"peak(I)"`.
        start, rtol, atol, solver, max_steps: As in `sensitivity`.
    """
    if times is None:
        message = "times must say when the series would be observed"
        raise InputError(message, code=Code.MISSING, field="times")
    model, given = load_model(model), as_mapping(values)
    ends, first = as_times(*run_times(model.start_date, times, start))
    with in_field("likelihood"):
        as_family(likelihood)
    observed = Observed(model, _planned(model, observe, likelihood, ends))
    noise = _noise(observed, given)
    by, shares = _split(observed, as_texts("estimate", estimate, at_least_one=True))
    if as_batch(lifted(model, given), given).shape:
        message = "identifiability takes one set of values, not a batch"
        raise InputError(message, code=Code.WRONG_SHAPE, field="values")
    outputs, measures = observed.observer.outputs, as_texts("measures", measures)
    options = {"start": start, "rtol": rtol, "atol": atol, "solver": solver, "max_steps": max_steps}
    asked = {"outputs": outputs, "measures": measures, "by": by or next(iter(model.compartments))}
    layout = layout_of(lifted(model, by))
    found = sensitivity(model, given, times=ends, **asked, **options)
    if curves := [name for name in measures if name in found.over_time]:
        message = f"{curves[0]} is a curve. Name one number, such as peak({curves[0]})"
        raise InputError(message, field="measures")
    wanted = [name for name in found.outputs if name not in found.over_time]
    labels = [label for name in by for label in layout.labels(name)]
    supposed = np.concatenate([np.ravel((found.values | noise)[key]) for key in (*by, *shares)])
    known = dict(zip([*labels, *map(observed.name_of, shares)], supposed.tolist(), strict=True))

    def jacobian(of: str) -> np.ndarray:
        size = np.size(found.outputs[of])
        parts = [np.reshape(found.derivatives[of][name], (size, -1)) for name in by]
        return np.hstack([*parts, np.zeros((size, len(shares)))])

    def on_grid(name: str, flat: np.ndarray) -> np.ndarray:
        spare = (len(observed.data.grid) - len(ends)) * np.size(found.outputs[name][0])
        return np.pad(flat, [(0, 0), (0, spare)])

    at = {name: on_grid(name, found.outputs[name].reshape(1, -1)) for name in outputs}
    along = {name: on_grid(name, jacobian(name).T) for name in outputs}
    moved = dict(zip(shares, np.eye(len(known))[len(labels) :], strict=True))
    root = _root(observed, Compared(at, noise), Compared(along, moved), ends > first)
    gradients = np.vstack([np.eye(len(known)), *map(jacobian, wanted)])
    errors, correlation = _errors(root, np.array([*known.values()]), gradients)
    everything = known | {name: float(found.outputs[name]) for name in wanted}
    return Identifiability(
        name=model.name,
        observed={rows.name: _described(rows, noise) for rows in observed.rows},
        rows=len(root),
        names=tuple(known),
        values=everything,
        standard_errors=dict(zip(everything, errors.tolist(), strict=True)),
        information=root.T @ root,
        correlation=correlation[: len(known), : len(known)],
        combinations=_combinations(root, known),
    )


def _directions(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information's eigenvectors as rows, and the square roots of its eigenvalues.

    The SVD of its root keeps the digits that forming the matrix would lose.
    """
    padded = np.vstack([root, np.zeros((root.shape[1],) * 2)])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    return directions, np.where(strengths > FLAT * strengths[0], strengths, 0)


def _errors(
    root: np.ndarray, values: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors and the correlations of the quantities that have these gradients."""
    norms = np.linalg.norm(root, axis=0)
    scale = np.where(values != 0, np.abs(values), 1 / np.where(norms > 0, norms, 1))
    directions, strengths = _directions(root * scale)
    loadings, flat = (gradients * scale) @ directions.T, strengths == 0
    lost = np.linalg.norm(loadings[:, flat], axis=1) > 1e-4 * np.linalg.norm(loadings, axis=1)
    scaled = loadings[:, ~flat] / strengths[~flat]
    errors = np.linalg.norm(scaled, axis=1)
    unit = scaled / np.where(lost | (errors == 0), np.nan, errors)[:, None]
    return np.where(lost, np.inf, errors), unit @ unit.T


def _combinations(root: np.ndarray, known: dict[str, float]) -> tuple[Combination, ...]:
    """A value of 0 has no logarithm, so it is left free and takes no part."""
    values = np.array([*known.values()])
    if not values.any():
        return ()
    logarithmic, free = (root * values)[:, values != 0], root[:, values == 0]
    logarithmic = logarithmic - free @ np.linalg.lstsq(free, logarithmic)[0]
    found = []
    for direction, strength in zip(*_directions(logarithmic), strict=True):
        leading = direction[np.abs(direction).argmax()]
        powers = zip((k for k in known if known[k]), (direction / leading).tolist(), strict=True)
        error = 1 / abs(strength * leading) if strength else np.inf
        found.append(Combination(dict(powers), float(error)))
    return tuple(found)


@in_field("observe")
def _planned(model: Model, observe: Texts, likelihood: str, ends: np.ndarray) -> list[Rows]:
    """A fit's rows, with no values yet."""
    begins, spacing = np.append(-np.inf, ends[:-1]), np.diff(ends).min(initial=1)
    blank, planned = np.full((len(ends), 1), np.nan), []
    for name in as_outputs(model, as_texts("observe", observe, at_least_one=True)):
        family = as_family(observe[name] if isinstance(observe, Mapping) else likelihood)
        mix, flow = (
            np.ones((1, math.prod(output_shape(model, name)))),
            name in layout_of(model).flows,
        )
        planned.append(Rows(name, name, family, begins, ends, blank, spacing, mix, flow, not flow))
    return planned


@in_field("values")
def _noise(observed: Observed, given: dict[str, Quantity]) -> Arrays:
    """Takes each series' reporting and dispersion out of `given`."""
    names = [name for name in given if _word(observed, name) in ("reporting", "dispersion", "sd")]
    own, noise = observed.by_key({name: given.pop(name) for name in names}), {}
    for rows in observed.rows:
        for word in filter(None, ("reporting", rows.family.dispersion)):
            if (key := f"{rows.name}.{word}") not in own and word not in _USUAL:
                name = key if word in observed.model_keys else word
                message = f"this likelihood needs the noise of {rows.name}: give {name} in values"
                raise InputError(message, code=Code.MISSING)
            noise[key] = observed.own_value(key, own.get(key, _USUAL.get(word)))[None]
    return noise


@in_field("estimate")
def _split(observed: Observed, estimate: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The model's own names, and the keys of reporting shares. Plain `reporting` means them all."""
    by, shares = [], set()
    known = [*observed.model_keys, *event_numbers(observed.model)]
    for name in estimate:
        if _word(observed, name) in ("dispersion", "sd"):
            raise InputError(f"leave {name} out of estimate: it does not alter the others' errors")
        if _word(observed, name) == "reporting":
            shares.update(observed.keys(name))
        elif name in known:
            by.append(name)
        else:
            raise unknown_name("parameter or initial value", name, known)
    return by, [key for rows in observed.rows if (key := f"{rows.name}.reporting") in shares]


def _word(observed: Observed, name: str) -> str | None:
    """What a name is of its series, as in `onset.sd`. The model's own names come first."""
    return None if name in observed.model_keys else str(name).rpartition(".")[2]


def _root(observed: Observed, at: Compared, along: Compared, after_start: np.ndarray) -> np.ndarray:
    """A root of the information, with a row for each observation that could say anything."""
    series = stacked_data([observed.data]).series
    value, derivatives = linearised(observed.observer, series, np.zeros(1, int), at, along)
    parts = (np.split(each.means, len(series), axis=1) for each in (value, derivatives))
    blocks = []
    for rows, (mean, *_), jacobian in zip(observed.rows, *parts, strict=True):
        seen = ((mean[: len(rows.ends)] > FLOOR) | rows.family.signed) & (after_start | rows.level)
        seen, dispersion = (
            np.flatnonzero(seen),
            at.values.get(rows.family.dispersion_key(rows.name)),
        )
        # With the mean in place of the observation, this is the expected information.
        weight = rows.family.information(mean[seen], mean[seen], dispersion)[0]
        blocks.append((jacobian[:, seen] * np.sqrt(weight)).T)
    root = np.vstack(blocks)
    if not len(root) or not np.isfinite(root).all():
        raise InputError("the planned series tells nothing: it is 0 throughout, or not smooth")
    return root


def _described(rows: Rows, noise: Arrays) -> str:
    words = filter(None, ("reporting", rows.family.dispersion))
    return ", ".join(
        [rows.family.name, *(f"{w} {number(noise[f'{rows.name}.{w}'][0])}" for w in words)]
    )


def _judged(relative: float, error: float) -> tuple[str, str]:
    if np.isinf(error):
        return "", "not at all"
    if np.isnan(relative):
        return "", "to that error"
    verdict = "well" if relative <= WELL else "roughly" if relative <= ROUGHLY else "poorly"
    return f"{number(100 * relative, 3)}%", verdict
