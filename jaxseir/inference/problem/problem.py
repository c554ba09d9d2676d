"""What a fit was asked, checked and turned into arrays. Nothing here solves the model."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, unknown_name
from jaxseir.core.options import SOLVER, SolveOptions, SolverLike
from jaxseir.core.placement import placement
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.observation import series as observed
from jaxseir.inference.observation.expected import WEEKDAYS, Data, Observer, lay_out, padded
from jaxseir.inference.observation.series import Clock, Rows, Series
from jaxseir.inference.observation.start import default_start, since
from jaxseir.inference.options import RTOL, SMOOTHNESS
from jaxseir.inference.problem import pieces
from jaxseir.inference.problem.density import LogDensity, Unknown, filled
from jaxseir.inference.problem.seeds import joined
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_value_names, unknown_value
from jaxseir.runtime.batches import Batch, as_batch, resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import START, check_options
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Scales

T = TypeVar("T")

MAX_UNKNOWNS = 400


@dataclass(frozen=True)
class Setup:
    """The arguments of `fit` that say what is to be estimated from what."""

    series: dict[str, Series]
    estimate: tuple[str, ...] = ()
    values: dict[str, object] = field(default_factory=dict)
    start: object = None
    bounds: dict[str, Any] = field(default_factory=dict)
    pieces: dict[str, Any] = field(default_factory=dict)
    smoothness: float = SMOOTHNESS.default
    solver: SolverLike = SOLVER.default
    rtol: float | None = None


class Observed:
    """A model with its data. Values have keys: the model's names, `START`, or `onset.reporting`."""

    def __init__(self, model: Model, series: Mapping[str, Series] | Sequence[Rows]) -> None:
        self.model, self.clock, self.model_keys = model, Clock(None), layout_of(model).defaults
        if isinstance(series, Mapping):
            self.clock = observed.clock_of(series)
            series = [observed.as_rows(model, k, each, self.clock) for k, each in series.items()]
        self.rows = series
        described = tuple((rows.name, rows.output, rows.family) for rows in self.rows)
        self.observer = Observer(described, self.clock.origin is not None)
        self.first = min(rows.ends[0] - rows.spacing for rows in self.rows)
        self.first = min([self.first, *(r.begins[0] for r in self.rows if r.begins[0] > -np.inf)])
        self.last = max(rows.ends[-1] for rows in self.rows)
        self.spacing = min(rows.spacing for rows in self.rows)

    @cached_property
    def data(self) -> Data:
        return lay_out(self.rows, self.clock)

    def keys(self, name: str) -> list[str]:
        """The values that a user's name stands for. The model's own names come first."""
        if name in self.model_keys:
            return [name]
        if name in self._own_names:
            return self._own_names[name]
        if name == "delay":
            raise InputError(
                "the delay is given, as in delay='gamma(mean=5, sd=2)'. To estimate one, add a "
                "compartment that cases wait in and observe the flow out of it"
            )
        if name in ("dispersion", "sd"):
            families = " or ".join(dict.fromkeys(rows.family.name for rows in self.rows))
            raise InputError(f"the {families} likelihood has no {name!r}")
        if name in self.model.definitions or name in self.model.flows:
            check_value_names(self.model, [name])
        raise unknown_value(self.model, "name", name, [*self.model_keys, *self._own_names])

    def name_of(self, key: str) -> str:
        """The shortest name for one value."""
        names = [name for name, keys in self._own_names.items() if keys == [key]]
        return min(names, key=len, default=key)

    def by_key(self, values: Mapping[str, T]) -> dict[str, T]:
        """A name for one series wins over the name for all."""
        names = sorted(values, key=lambda name: "." in str(name))
        return {key: values[name] for name in names for key in self.keys(name)}

    @in_field("values")
    def own_value(self, key: str, given: Any) -> np.ndarray:
        """A value that belongs to a series, checked."""
        name, shape = self.name_of(key), (7,) if key.endswith(".weekday") else ()
        if key == START:
            raise InputError("the start cannot be changed once the run has begun")
        value = as_numbers(name, given, {"weekday": WEEKDAYS})
        least = 0 if key.endswith((".background", ".weekday")) else 1e-300
        if value.shape != shape or not np.all(np.isfinite(value) & (value >= least)):
            size = "seven numbers, from Monday, each" if shape else "one number,"
            message = f"{name!r} must be {size} {'above 0' if least else '0 or more'}"
            raise InputError(message, code=Code.OUT_OF_RANGE)
        return value

    def latest_start(self) -> float:
        """Nothing is counted before the start, and a level is seen no earlier than it."""
        return min(
            r.ends[0] if r.level else r.ends[np.argmax(np.any(r.y > 0, 1))] - r.least_lag
            for r in self.rows
        )

    @in_field("start")
    def begin(self, given: object) -> float:
        """The start, checked. If none is given, rows that are too early for it are left out."""
        if given is None:
            start = default_start(self.rows, self.first)
            self.rows = [since(rows, start, self.clock) for rows in self.rows]
            return start
        start, latest = self.clock.read(given, "start"), self.latest_start()
        counted = any(r.flow and np.any(r.y[r.ends <= latest] > 0) for r in self.rows)
        if start > latest or (start == latest and counted):
            raise InputError(
                f"start ({self.clock.words(start)}) leaves no time for what was observed by "
                f"{self.clock.words(latest)}. Start earlier, or leave out the first rows"
            )
        return start

    @cached_property
    def _own_names(self) -> dict[str, list[str]]:
        names = {"start": [START]}
        for rows in self.rows:
            names[f"{rows.name}.start"] = [START]
            for word in filter(
                None, ("reporting", "background", "weekday", rows.family.dispersion)
            ):
                names[f"{rows.name}.{word}"] = [key := f"{rows.name}.{word}"]
                names.setdefault(word, []).append(key)
        return {name: keys for name, keys in names.items() if name not in self.model_keys}


class Problem(Observed):
    """A fit before it is solved.

    Attributes:
        fixed: Every value by key. Those that are unknown hold a default until they are set.
        unknowns: The numbers to estimate, in the order of a point's entries.
        scales: Each unknown's, between its bounds. `natural` ignores those that the user gave.
        breaks: For each parameter in pieces, when each piece but the first begins.
        lengths: A piece's length, for those that were given one and not a list of times.
    """

    def __init__(self, model: Model, setup: Setup) -> None:
        super().__init__(model, setup.series)
        self.plain_model, self.setup, self.placement = model, setup, placement()
        self.options = SolveOptions.checked(RTOL.check(setup.rtol), solver=setup.solver)
        check_options(self.options)
        with in_field("values"):
            given = self.by_key(setup.values)
        if setup.start is not None:
            if START in given:
                message = "start is given twice: as an option, and among the values"
                raise InputError(message, code=Code.CONFLICT, field="start")
            given[START] = setup.start
        self.breaks = {
            name: pieces.breaks(name, spec, self.clock, self.first, self.last)
            for name, spec in setup.pieces.items()
        }
        self.lengths = {name: float(x) for name, x in setup.pieces.items() if pieces.is_length(x)}
        wanted = self._wanted(given)
        start = self.first if START in wanted else self.begin(given.get(START))
        for name, times in self.breaks.items():
            if self.observer.dated and START in wanted:
                message = "with dates, pieces need a fixed start. Estimate the seed instead"
                raise InputError(message, code=Code.CONFLICT, field="pieces")
            self.model = pieces.in_pieces(self.model, name, times - start * self.observer.dated)
        self.model_keys = layout_of(self.model).defaults
        self.given = tuple(key for key in given if key in self.model_keys)
        self.fixed = self._fixed(given, wanted) | {START: np.array(start)}
        self.unknowns = tuple(each for key in wanted for each in self._unknowns(key, wanted[key]))
        self._check_size()
        self.scales, self.natural = self._scales()
        self.smoothness, self.priors = self._smoothness(), dict[int, Distribution]()

    @property
    def density(self) -> LogDensity:
        return LogDensity(self.observer, self.unknowns, self.scales, self.smoothness, self.priors)

    @property
    def labels(self) -> list[str]:
        return [unknown.label for unknown in self.unknowns]

    @property
    def free_keys(self) -> tuple[str, ...]:
        """The values with an unknown in them, in an order that is not the user's."""
        return tuple(sorted({unknown.key for unknown in self.unknowns}))

    @property
    def signature(self) -> Hashable:
        """Equal for problems that can be solved in one batch."""
        places = tuple((unknown.key, unknown.place) for unknown in self.unknowns)
        columns = tuple(rows.y.shape[1] for rows in self.rows)
        return cache_key(self.model), self.observer, places, tuple(self.fixed), columns

    def columns(self, key: str) -> list[int]:
        """Which entries of a point belong to a value."""
        return [at for at, unknown in enumerate(self.unknowns) if unknown.key == key]

    def find(self, name: str) -> list[int]:
        """The entries of a point that a label or a name stands for."""
        found = [at for at, each in enumerate(self.unknowns) if name in (each.label, each.name)]
        found = found or [at for key in self._own_names.get(name, ()) for at in self.columns(key)]
        if not found:
            known = [*dict.fromkeys(each.name for each in self.unknowns), *self.labels]
            raise unknown_name("estimated value", name, dict.fromkeys(known))
        return found

    def find_one(self, name: str) -> int:
        first, *more = self.find(name)
        if more:
            example = self.labels[first]
            raise InputError(f"{name!r} is {len(more) + 1} numbers. Name one, as in {example!r}")
        return first

    def members(self, z: np.ndarray) -> Arrays:
        """Every value, with a first axis that counts points or is 1."""
        return {k: v[None] for k, v in self.fixed.items()} | self.filled(self.scales.value(z))

    def filled(self, x: np.ndarray) -> Arrays:
        """The values that have unknowns in them, for each row of `x`."""
        return filled(self.unknowns, {key: self.fixed[key][None] for key in self.free_keys}, x)

    def batch(self, members: Arrays, *extra: str) -> Batch:
        """The model's own values among the `members`, and any `extra` ones."""
        names = (*self.model_keys, *extra)
        return Batch((max(map(len, members.values())),), {name: members[name] for name in names})

    def population(self, members: Arrays, compartments: Iterable[str]) -> float:
        """How many start in these compartments, for one member."""
        sizes = {name: members[name] for name in compartments}
        if any(np.isinf(size).any() for size in sizes.values()):
            sizes = resolved(self.model, self.batch(members), sizes)
        return sum(float(np.sum(size)) for size in sizes.values())

    def with_data(self, ys: Sequence[np.ndarray]) -> "Problem":
        """The same question of other values in the same rows."""
        other = copy(self)
        other.rows = [replace(rows, y=y) for rows, y in zip(self.rows, ys, strict=True)]
        designs = (d._replace(y=padded(y)) for d, y in zip(self.data.series, ys, strict=True))
        other.data = Data(self.data.grid, tuple(designs))
        return other

    @in_field("priors")
    def with_priors(self, priors: object) -> "Problem":
        """The same question with these priors, and with bounds no wider than their supports."""
        if not isinstance(priors, Mapping):
            raise InputError("priors must map names to distributions such as 'lognormal(2, 0.5)'")
        other, low, high = copy(self), self.scales.low.copy(), self.scales.high.copy()
        other.priors = {
            at: as_distribution(spec, name)
            for name, spec in priors.items()
            for at in self.find(name)
        }
        for at, prior in other.priors.items():
            low[at], high[at] = max(low[at], prior.support[0]), min(high[at], prior.support[1])
            if low[at] >= high[at] or not prior.continuous:
                label = self.labels[at]
                raise InputError(f"the prior of {label}, {prior}, has no density within its bounds")
        other.scales = Scales(low, high, self.scales.size)
        return other

    def until(self, cut: float) -> "Problem":
        """The same question as it stood at `cut`, with the same signature."""
        other = self.with_data([np.where(r.ends[:, None] <= cut, r.y, np.nan) for r in self.rows])
        other.last, other.breaks, other.fixed = cut, dict(self.breaks), dict(self.fixed)
        for name, times in self.breaks.items():
            # Pieces that would not have been there are put off until after every row.
            unborn = (times >= cut) | (times > cut - self.lengths.get(name, 0) / 2)
            wait = 2 * (self.last - self.first) * unborn
            other.breaks[name] = times + wait
            other.fixed[f"{name}_times"] = self.fixed[f"{name}_times"] + wait
        return other

    def pieces_seen(self, name: str) -> list[int]:
        """The entries of a point for the pieces that begin before the last row."""
        return self.columns(f"{name}_pieces")[: 1 + np.sum(self.breaks[name] < self.last)]

    @in_field("estimate")
    def _wanted(self, given: Mapping[str, object]) -> dict[str, list[str] | None]:
        """The keys to estimate, each with the labels of some entries, or None for all."""
        wanted: dict[str, list[str] | None] = {}
        for name in (*self.setup.estimate, *self.breaks):
            base, _, entry = name.removesuffix("]").partition("[")
            keys = [key for key in self.keys(base) if entry or key not in given]
            if not keys or (entry and base in self.breaks):
                raise InputError(
                    f"{name!r} is both fixed and to be estimated. To suggest where the search "
                    "begins, give it as a guess",
                    code=Code.CONFLICT,
                )
            for key in keys:
                key = f"{key}_pieces" if key in self.breaks else key
                earlier = wanted.get(key, [])
                wanted[key] = [*earlier, entry] if entry and earlier is not None else None
        for rows in self.rows:
            if (
                rows.family.dispersion
                and (key := rows.family.dispersion_key(rows.name)) not in given
            ):
                wanted.setdefault(key, None)
        return wanted

    @in_field("values")
    def _fixed(self, given: Mapping[str, Any], wanted: Mapping[str, object]) -> Arrays:
        batch = as_batch(self.model, {key: given[key] for key in self.given})
        if batch.shape:
            raise InputError("a fit takes one value for each name, not a batch. See js.fit_many")
        fixed = {name: array[0] for name, array in batch.members.items()}
        for rows in self.rows:
            defaults = {"reporting": 1.0, "background": 0.0, "weekday": np.ones(7)}
            defaults |= {rows.family.dispersion: 1.0} if rows.family.dispersion else {}
            for word, default in defaults.items():
                key = f"{rows.name}.{word}"
                if word == "weekday" and (key in given or key in wanted) and rows.spacing != 1:
                    raise DataError(f"weekday effects need daily rows, which {rows.name!r} lacks")
                if key in given:
                    fixed[key] = self.own_value(key, given[key])
                elif key in wanted or word == "reporting":
                    fixed[key] = np.array(default)
            key = f"{rows.name}.reporting"
            if fixed[key] > 1 and not any(name.endswith("reporting") for name in self.setup.bounds):
                raise InputError(
                    f"{self.name_of(key)!r} is a share: at most 1, unless given bounds"
                )
        return fixed

    @in_field("estimate")
    def _unknowns(self, key: str, chosen: list[str] | None) -> list[Unknown]:
        varied = {f"{name}_pieces": name for name in self.breaks}
        name, shape = varied.get(key) or self.name_of(key), self.fixed[key].shape
        if not shape:
            if chosen:
                raise InputError(f"{name!r} is one number, so it has no entry {chosen[0]!r}")
            return [Unknown(name, name, key, 0)]
        entries = observed.group_labels(self.model, key, shape)
        entries = [*map(str, range(len(entries)))] if key in varied else entries
        if key.endswith(".weekday"):
            entries = list(WEEKDAYS)
            # Only ratios matter, so the busiest day is held at 1.
            design = self.data.series[[f"{rows.name}.weekday" for rows in self.rows].index(key)]
            totals = np.nansum(design.y.reshape(len(design.days), -1), 1) @ design.days
            chosen = chosen or [day for day in entries if day != entries[totals.argmax()]]
        for entry in chosen or ():
            if entry not in entries:
                raise unknown_name(f"entry of {name}", entry, entries)
        if chosen and np.isinf(self.fixed[key]).any():
            raise InputError(f"{name!r} follows a formula. To estimate part, give it as a value")
        return [
            Unknown(f"{name}[{entry}]", name, key, place)
            for place, entry in enumerate(entries)
            if chosen is None or entry in chosen
        ]

    def _check_size(self) -> None:
        count, seen = len(self.unknowns), sum(np.isfinite(rows.y).sum() for rows in self.rows)
        if not (self.setup.estimate or self.breaks):
            some = ", ".join(list(self.model_keys)[:12])
            message = f"estimate: name at least one value to estimate, such as: {some}"
            raise InputError(message, code=Code.MISSING, field="estimate")
        if count > MAX_UNKNOWNS:
            message = f"that is {count:,} unknowns, and the limit is {MAX_UNKNOWNS}"
            raise InputError(message, code=Code.TOO_LARGE, field="estimate")
        if seen < count - sum(map(len, self.breaks.values())):
            message = f"{seen} observed values cannot determine {count} unknowns"
            raise DataError(message, field="data")
        if not any(np.any(np.abs(rows.y) > 0) for rows in self.rows):
            raise DataError("every observed value is 0, so there is nothing to fit", field="data")

    @in_field("bounds")
    def _scales(self) -> tuple[Scales, Scales]:
        limits = {**layout_of(self.model).bounds, START: (-math.inf, self.latest_start())}
        # These ceilings are ours and not the model's, so a user's bounds may lift them.
        usual = self._seed_ceilings()
        for rows in self.rows:
            usual[f"{rows.name}.reporting"] = 1.0
            limits[rows.family.dispersion_key(rows.name)] = rows.family.dispersion_bounds(rows.y)
        ends = np.array([limits.get(each.key, (0.0, math.inf)) for each in self.unknowns])
        ceilings = np.array([usual.get(each.key, math.inf) for each in self.unknowns])
        low, high = ends.T.copy()
        natural_high = np.minimum(high, ceilings)
        for name, pair in self.setup.bounds.items():
            fixed_share = name.endswith("reporting") and name in self.setup.values
            for at in [] if fixed_share else self.find(name):
                ends[at] = self._narrowed(name, pair, self.unknowns[at].key, *ends[at])
                ceilings[at] = ceilings[at] if pair[1] is None else math.inf
        ends[:, 1] = np.minimum(ends[:, 1], ceilings)
        if (shut := ends[:, 0] >= ends[:, 1]).any():
            raise InputError(f"the bounds of {self.labels[shut.argmax()]!r} leave it no room")
        size = np.abs([self.fixed[each.key].flat[each.place] for each in self.unknowns])
        size = np.where(np.isfinite(size) & (size > 0), size, 1.0)
        natural = Scales(low, np.where(ends[:, 1] > natural_high, high, natural_high), size)
        return Scales(ends[:, 0], ends[:, 1], size), natural

    def _narrowed(self, name: str, pair: Any, key: str, low: float, high: float) -> list[float]:
        what = f"the bounds of {name!r}"
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"{what} must be a pair, (low, high), with None for no bound")
        ends = [low, high]
        for side, end in enumerate(pair):
            if end is not None:
                dated = key == START and end not in (-math.inf, math.inf)
                number = self.clock.read(end, what) if dated else as_numbers(what, end, {})
                if np.ndim(number) or np.isnan(number):
                    raise InputError(f"{what} must be numbers")
                ends[side] = float(number)
        return [max(ends[0], low), min(ends[1], high)]

    def _seed_ceilings(self) -> dict[str, float]:
        """No more start infected than uninfected. Beyond lie optima with no meaning."""
        model, free, ceilings = self.model, self.free_keys, {}
        others = [name for name in model.compartments if name not in model.infected]

        def total(names: Iterable[str], factor: float) -> float:
            values = self.fixed | {k: factor * np.maximum(self.fixed[k], 1e-3) for k in free}
            return self.population({key: value[None] for key, value in values.items()}, names)

        # A reservoir is not drawn from the uninfected, and a few units of a rate are no population.
        for seed in (name for name in model.infected if name in free):
            if joined(model, seed) & {*others} and total(others, 1) == total(others, 2):
                least = 0 if model.flows else 10 * total([seed], 1)
                ceilings |= {seed: total(others, 1)} if total(others, 1) > least else {}
        return ceilings

    def _smoothness(self) -> Smoothness:
        sd = self.setup.smoothness
        sd = sd if sd == math.inf else SMOOTHNESS.given(sd)
        runs = [self.columns(f"{name}_pieces") for name in self.breaks]
        return Smoothness.of(runs, sd, self.natural)
