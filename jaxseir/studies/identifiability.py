"""`js.identifiability`: what a planned series could determine, from its Fisher information."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import InputError
from jaxseir.core.options import SolveOptions
from jaxseir.core.records import plain, revive
from jaxseir.core.results import Summarised
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.layout import entry_labels
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.runtime.batches import as_mapping, resolved
from jaxseir.simulation.saving import as_outputs
from jaxseir.stats.families import Family, as_family
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.local_sensitivity.options import DEFAULT_RTOL
from jaxseir.studies.local_sensitivity.result import answer
from jaxseir.studies.local_sensitivity.study import as_study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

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
class Identifiability(Summarised):
    """The least errors that a fit to the planned data could have, if the values are as supposed.

    Attributes:
        name: The model's name.
        observed: The likelihood of each series, with its reporting and spread.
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

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        derived = {"relative_errors": self.relative_errors, "determined": self.determined}
        return plain(self) | plain(derived)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Identifiability":
        """The result that `to_dict` gave."""
        return revive(cls, data)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each estimated value and each measure."""
        import pandas as pd

        table = {"value": self.values, "standard_error": self.standard_errors}
        table |= {"relative_error": self.relative_errors, "determined": self.determined}
        return pd.DataFrame(table).rename_axis("name").reset_index()

    def plot(self) -> "Figure":
        """The relative errors, and the combinations."""
        from jaxseir.plot.sensitivity import plot_identifiability

        return plot_identifiability(self)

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


class _Series(NamedTuple):
    """`label` is what its reporting share is called."""

    output: str
    family: Family
    reporting: float
    spread: float
    label: str


def identifiability(
    model: ModelLike,
    values: Values | None = None,
    *,
    observe: str | Iterable[str] | Mapping[str, str],
    estimate: str | Iterable[str],
    times: Any,
    likelihood: str = "negbin",
    measures: Texts = None,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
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
    model, given = load_model(model), as_mapping(values)
    series = _series(model, observe, likelihood, given)
    by, shares = _split(model, as_texts("estimate", estimate, at_least_one=True), series)
    options = SolveOptions.checked(DEFAULT_RTOL if rtol is None else rtol, atol, solver, max_steps)
    study = as_study(model, given, by or next(iter(model.compartments)), options, times, start)
    if study.times is None:
        raise InputError("times must say when the series would be observed")
    if study.batch.shape:
        raise InputError("identifiability takes one set of values, not a batch")
    wanted = [study.one_number(name) for name in as_texts("measures", measures)]
    answers = answer(study, [*(each.output for each in series), *wanted])
    point = {name: array[0] for name, array in resolved(study.model, study.batch, by).items()}
    known = {
        label: float(entry)
        for name, value in point.items()
        for label, entry in zip(
            entry_labels(name, value.shape, model.groups), value.flat, strict=True
        )
    }
    known |= {each.label: each.reporting for each in series if each.label in shares}

    def slopes(of: str, rows: int) -> np.ndarray:
        parts = [answers.derivatives[of][k].reshape(rows, -1, point[k].size).sum(1) for k in by]
        return np.hstack([*parts, np.zeros((rows, len(shares)))])

    blocks = []
    for each in series:
        level = answers.outputs[each.output]
        level = level.reshape(len(level), -1).sum(1)
        block, mean = each.reporting * slopes(each.output, len(level)), each.reporting * level
        if each.label in shares:
            block[:, list(known).index(each.label)] = level
        seen = (mean > 0) | each.family.signed
        if each.output in layout_of(model).flows:
            seen &= study.times > study.start
        # With the mean in place of the observation, this is the expected information.
        weight = each.family.information(mean[seen], mean[seen], each.spread)[0]
        blocks.append(block[seen] * np.sqrt(weight)[:, None])
    root = np.vstack(blocks)
    if not len(root) or not np.isfinite(root).all():
        raise InputError("the planned series tells nothing: it is 0 throughout, or not smooth")
    gradients = np.vstack([np.eye(len(known)), *(slopes(name, 1) for name in wanted)])
    errors, correlation = _errors(root, np.array([*known.values()]), gradients)
    everything = known | {name: float(answers.outputs[name]) for name in wanted}
    return Identifiability(
        name=model.name,
        observed={each.output: _described(each) for each in series},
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
    spread = loadings[:, ~flat] / strengths[~flat]
    errors = np.linalg.norm(spread, axis=1)
    unit = spread / np.where(lost | (errors == 0), np.nan, errors)[:, None]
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


def _series(model: Model, observe: Any, likelihood: str, given: dict[str, Any]) -> list[_Series]:
    """Takes what belongs to the likelihoods out of `given`."""
    outputs, used = as_outputs(model, as_texts("observe", observe, at_least_one=True)), set()

    def setting(output: str, word: str) -> float:
        name = f"{output}.{word}"
        name = name if name in given or word in layout_of(model).defaults else word
        if name not in given and word not in _USUAL:
            raise InputError(f"this likelihood needs the noise of {output}: give {name} in values")
        value = as_numbers(name, given.get(name, _USUAL.get(word)), {})
        if value.ndim or not 0 < value < np.inf:
            raise InputError(f"{name} must be one number above 0, not {value}")
        used.add(name)
        return float(value)

    series = []
    for output in outputs:
        family = as_family(observe[output] if isinstance(observe, Mapping) else likelihood)
        spread = setting(output, family.spread) if family.spread else np.nan
        short = len(outputs) == 1 and "reporting" not in layout_of(model).defaults
        label = "reporting" if short else f"{output}.reporting"
        series.append(_Series(output, family, setting(output, "reporting"), spread, label))
    for name in used:
        given.pop(name, None)
    return series


def _split(
    model: Model, estimate: tuple[str, ...], series: list[_Series]
) -> tuple[tuple[str, ...], set[str]]:
    """The model's own names, and the reporting shares. Plain `reporting` means them all."""
    by, shares = [], set()
    for name in estimate:
        own = name in layout_of(model).defaults
        if not own and name.rpartition(".")[2] in ("dispersion", "sd"):
            raise InputError(f"leave {name} out of estimate: it does not alter the others' errors")
        meant = {s.label for s in series if name in ("reporting", f"{s.output}.reporting")}
        if own or not meant:
            by.append(name)
        else:
            shares |= meant
    return tuple(by), shares


def _described(series: _Series) -> str:
    spread = f", {series.family.spread} {number(series.spread)}" if series.family.spread else ""
    return f"{series.family.name}, reporting {number(series.reporting)}{spread}"


def _judged(relative: float, error: float) -> tuple[str, str]:
    if np.isinf(error):
        return "", "not at all"
    if np.isnan(relative):
        return "", "to that error"
    verdict = "well" if relative <= WELL else "roughly" if relative <= ROUGHLY else "poorly"
    return f"{number(100 * relative, 3)}%", verdict
