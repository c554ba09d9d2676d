"""What a fit was asked, checked and turned into arrays. Nothing here solves the model."""

import math
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import DataError, InputError, unknown_name
from jaxseir.inference.observation.expected import (
    START,
    WEEKDAYS,
    Arrays,
    Observer,
    lay_out,
    spread_key,
)
from jaxseir.inference.observation.series import Rows, Series, as_rows, clock_of, group_labels
from jaxseir.inference.problem import pieces
from jaxseir.integrate import solvers
from jaxseir.model.dynamics import initial_state
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_value_names, unknown_value
from jaxseir.runtime.batches import as_batch
from jaxseir.runtime.programs import precision
from jaxseir.simulation import tasks as control
from jaxseir.stats.scales import Scales

MAX_UNKNOWNS = 400
RTOL = 1e-8


@dataclass(frozen=True)
class Setup:
    """The arguments of `fit` that say what is to be estimated from what."""

    series: dict[str, Series]
    estimate: tuple[str, ...] = ()
    values: dict[str, Any] = field(default_factory=dict)
    start: Any = None
    bounds: dict[str, Any] = field(default_factory=dict)
    pieces: dict[str, Any] = field(default_factory=dict)
    smoothness: float = 0.3
    solver: Any = "auto"
    rtol: float | None = None


class Unknown(NamedTuple):
    """One number to estimate: the entry `place` of the flattened value `key`."""

    label: str
    name: str
    key: str
    place: int


class Observed:
    """A model with its data, and the names of the values that join the two."""

    def __init__(self, model: Model, series: Mapping[str, Series]) -> None:
        self.model, self.clock = model, clock_of(series)
        self.rows = [as_rows(model, name, each, self.clock) for name, each in series.items()]
        described = tuple((rows.name, rows.output, rows.family) for rows in self.rows)
        self.observer = Observer(described, self.clock.origin is not None)
        self.first = min(rows.ends[0] - rows.spacing for rows in self.rows)
        self.first = min([self.first, *(r.begins[0] for r in self.rows if r.begins[0] > -np.inf)])
        self.last = max(rows.ends[-1] for rows in self.rows)
        self.spacing = min(rows.spacing for rows in self.rows)

    @cached_property
    def arrays(self) -> Arrays:
        return lay_out(self.rows, self.clock)

    def keys(self, name: str) -> list[str]:
        """The values that a user's name stands for. The model's own names come first."""
        if name in layout_of(self.model).defaults:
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
        raise unknown_value(
            self.model, "name", name, [*layout_of(self.model).defaults, *self._own_names]
        )

    def name_of(self, key: str) -> str:
        """The shortest name for one value."""
        names = [name for name, keys in self._own_names.items() if keys == [key]]
        return min(names, key=len, default=key)

    def by_key(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A name for one series wins over the name for all."""
        names = sorted(values, key=lambda name: "." in str(name))
        return {key: values[name] for name in names for key in self.keys(name)}

    def own_value(self, key: str, given: Any) -> np.ndarray:
        """A value that belongs to a series, checked."""
        name, shape = self.name_of(key), (7,) if key.endswith(".weekday") else ()
        if key == START:
            raise InputError("the start cannot be changed once the run has begun")
        value = as_numbers(name, given, {"weekday": WEEKDAYS})
        least = 0 if key.endswith((".background", ".weekday")) else 1e-300
        if value.shape != shape or not np.all(np.isfinite(value) & (value >= least)):
            size = "seven numbers, from Monday, each" if shape else "one number,"
            raise InputError(f"{name!r} must be {size} {'above 0' if least else '0 or more'}")
        return value

    def latest_start(self) -> float:
        """Nothing is counted before the start, and a level is seen no earlier than it."""
        return min(
            rows.ends[0] if rows.level else rows.ends[np.argmax(np.any(rows.y > 0, 1))] - lag
            for rows in self.rows
            for lag in [rows.lags[np.argmax(rows.chances > 0)]]
        )

    def checked_start(self, given: Any) -> float:
        if given is None:
            # With a fixed delay, the first row counts what happened that much earlier.
            return self.first - max(rows.lags[np.argmax(rows.chances > 0)] for rows in self.rows)
        start, latest = self.clock.read(given, "start"), self.latest_start()
        if start > latest or (
            start == latest and any(self._counts_at(r, latest) for r in self.rows)
        ):
            raise InputError(
                f"start ({self.clock.words(start)}) leaves no time for what was observed by "
                f"{self.clock.words(latest)}. Start earlier, or leave out the first rows"
            )
        return start

    def _counts_at(self, rows: Rows, time: float) -> bool:
        return rows.flow and bool(np.any(rows.y[rows.ends <= time] > 0))

    @cached_property
    def _own_names(self) -> dict[str, list[str]]:
        names = {"start": [START]}
        for rows in self.rows:
            names[f"{rows.name}.start"] = [START]
            for word in filter(None, ("reporting", "background", "weekday", rows.family.spread)):
                names[f"{rows.name}.{word}"] = [key := f"{rows.name}.{word}"]
                names.setdefault(word, []).append(key)
        return {
            name: keys for name, keys in names.items() if name not in layout_of(self.model).defaults
        }


class Problem(Observed):
    """A fit before it is solved.

    Attributes:
        fixed: Every value by key. Those that are unknown hold a default until they are set.
        unknowns: The numbers to estimate, in the order of a point's entries.
        penalty: Half of `z @ penalty @ z` is the cost of roughness in pieces.
        breaks: For each parameter in pieces, when each piece but the first begins.
        lengths: A piece's length, for those that were given one and not a list of times.
    """

    def __init__(self, model: Model, setup: Setup) -> None:
        super().__init__(model, setup.series)
        self.plain_model, self.setup = model, setup
        self.solver = solvers.as_solver(setup.solver)
        self.accuracy = control.accuracy(RTOL if setup.rtol is None else setup.rtol)
        given = self.by_key(setup.values)
        if setup.start is not None and START in given:
            raise InputError("start is given twice: as an option, and among the values")
        if setup.start is not None:
            given[START] = setup.start
        self.breaks = {
            name: pieces.breaks(name, spec, self.clock, self.first, self.last)
            for name, spec in setup.pieces.items()
        }
        self.lengths = {name: float(x) for name, x in setup.pieces.items() if pieces.is_length(x)}
        wanted = self._wanted(given)
        start = self.checked_start(given.get(START))
        for name, times in self.breaks.items():
            if self.observer.dated and START in wanted:
                raise InputError("with dates, pieces need a fixed start. Estimate the seed instead")
            self.model = pieces.in_pieces(self.model, name, times - start * self.observer.dated)
        self.given = tuple(key for key in given if key in layout_of(self.model).defaults)
        self.fixed = self._fixed(given, wanted) | {START: np.array(start)}
        self.unknowns = tuple(each for key in wanted for each in self._unknowns(key, wanted[key]))
        self._check_size()
        self.scales = self._scales()
        self.penalty = self._penalty()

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

    def filled(self, x: np.ndarray) -> Arrays:
        """The values that have unknowns in them, for each row of `x`."""
        filled = {key: np.tile(self.fixed[key].ravel(), (len(x), 1)) for key in self.free_keys}
        for at, unknown in enumerate(self.unknowns):
            filled[unknown.key][:, unknown.place] = x[:, at]
        return {key: flat.reshape(len(x), *self.fixed[key].shape) for key, flat in filled.items()}

    def members(self, z: np.ndarray) -> Arrays:
        """Every value, with a first axis that counts points or is 1."""
        return {k: v[None] for k, v in self.fixed.items()} | self.filled(self.scales.value(z))

    def with_data(self, ys: Sequence[np.ndarray]) -> "Problem":
        """The same question of other values in the same rows."""
        other = copy(self)
        other.rows = [replace(rows, y=y) for rows, y in zip(self.rows, ys, strict=True)]
        other.arrays = dict(self.arrays)
        for rows in other.rows:
            other.arrays[f"{rows.name}/y"] = np.full_like(self.arrays[f"{rows.name}/y"], np.nan)
            other.arrays[f"{rows.name}/y"][: len(rows.y)] = rows.y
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

    def _wanted(self, given: Mapping[str, Any]) -> dict[str, list[str] | None]:
        """The keys to estimate, each with the labels of some entries, or None for all."""
        wanted: dict[str, list[str] | None] = {}
        for name in (*self.setup.estimate, *self.breaks):
            base, _, entry = name.removesuffix("]").partition("[")
            keys = [key for key in self.keys(base) if entry or key not in given]
            if not keys or (entry and base in self.breaks):
                raise InputError(
                    f"{name!r} is both fixed and to be estimated. To suggest where the search "
                    "begins, give it as a guess"
                )
            for key in keys:
                key = f"{key}_pieces" if key in self.breaks else key
                earlier = wanted.get(key, [])
                wanted[key] = [*earlier, entry] if entry and earlier is not None else None
        for rows in self.rows:
            if rows.family.spread and spread_key(rows.name, rows.family) not in given:
                wanted.setdefault(spread_key(rows.name, rows.family), None)
        return wanted

    def _fixed(self, given: Mapping[str, Any], wanted: Mapping[str, Any]) -> Arrays:
        batch = as_batch(self.model, {key: given[key] for key in self.given})
        if batch.shape:
            raise InputError("a fit takes one value for each name, not a batch. See js.fit_many")
        fixed = {name: array[0] for name, array in batch.members.items()}
        for rows in self.rows:
            defaults = {"reporting": 1.0, "background": 0.0, "weekday": np.ones(7)}
            defaults |= {rows.family.spread: 1.0} if rows.family.spread else {}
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

    def _unknowns(self, key: str, chosen: list[str] | None) -> list[Unknown]:
        varied = {f"{name}_pieces": name for name in self.breaks}
        name, shape = varied.get(key) or self.name_of(key), self.fixed[key].shape
        if not shape:
            if chosen:
                raise InputError(f"{name!r} is one number, so it has no entry {chosen[0]!r}")
            return [Unknown(name, name, key, 0)]
        entries = [",".join(map(str, place)) for place in np.ndindex(*shape)]
        if key.endswith(".weekday"):
            entries = list(WEEKDAYS)
            # Only ratios matter, so the busiest day is held at 1.
            prefix = key.removesuffix(".weekday")
            totals = np.nansum(self.arrays[f"{prefix}/y"], 1) @ self.arrays[f"{prefix}/days"]
            chosen = chosen or [day for day in entries if day != entries[totals.argmax()]]
        elif shape == layout_of(self.model).group_shape and key not in varied:
            entries = group_labels(self.model)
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
            some = ", ".join(list(layout_of(self.model).defaults)[:12])
            raise InputError(f"estimate: name at least one value to estimate, such as: {some}")
        if count > MAX_UNKNOWNS:
            raise InputError(f"that is {count:,} unknowns, and the limit is {MAX_UNKNOWNS}")
        if seen < count - sum(map(len, self.breaks.values())):
            raise DataError(f"{seen} observed values cannot determine {count} unknowns")
        if not any(np.any(np.abs(rows.y) > 0) for rows in self.rows):
            raise DataError("every observed value is 0, so there is nothing to fit")

    def _scales(self) -> Scales:
        limits = {**layout_of(self.model).bounds, START: (-math.inf, self.latest_start())}
        # These ceilings are ours and not the model's, so a user's bounds may lift them.
        usual = self._seed_ceilings()
        for rows in self.rows:
            usual[f"{rows.name}.reporting"] = 1.0
            limits[spread_key(rows.name, rows.family)] = rows.family.spread_bounds(rows.y)
        ends = np.array([limits.get(each.key, (0.0, math.inf)) for each in self.unknowns])
        ceilings = np.array([usual.get(each.key, math.inf) for each in self.unknowns])
        for name, pair in self.setup.bounds.items():
            fixed_share = name.endswith("reporting") and name in self.setup.values
            for at in [] if fixed_share else self.find(name):
                ends[at] = self._narrowed(name, pair, self.unknowns[at].key, *ends[at])
                ceilings[at] = ceilings[at] if pair[1] is None else math.inf
        ends[:, 1] = np.minimum(ends[:, 1], ceilings)
        if (shut := ends[:, 0] >= ends[:, 1]).any():
            raise InputError(f"the bounds of {self.labels[shut.argmax()]!r} leave it no room")
        size = np.abs([self.fixed[each.key].flat[each.place] for each in self.unknowns])
        return Scales(ends[:, 0], ends[:, 1], np.where(np.isfinite(size) & (size > 0), size, 1.0))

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
        model, free = self.model, self.free_keys
        seeds = [name for name in model.infected if name in free]
        others = [name for name in model.compartments if name not in model.infected]

        def uninfected(factor: float) -> float:
            values = {name: self.fixed[name] for name in layout_of(model).defaults}
            values |= {k: factor * np.maximum(values[k], 1e-3) for k in free if k in values}
            if any(np.isinf(values[name]).any() for name in others):
                with precision():
                    values = initial_state(model, values)
            return sum(float(np.sum(values[name])) for name in others)

        known = seeds and 0 < uninfected(1) == uninfected(2)
        return dict.fromkeys(seeds, uninfected(1)) if known else {}

    def _penalty(self) -> np.ndarray:
        smoothness = self.setup.smoothness
        if not isinstance(smoothness, int | float) or not smoothness >= 1e-4:
            raise InputError(f"smoothness must be at least 0.0001, not {smoothness!r:.40}")
        penalty = np.zeros((len(self.unknowns),) * 2)
        for name in self.breaks:
            changes = np.diff(np.eye(len(penalty))[self.columns(f"{name}_pieces")], axis=0)
            penalty += changes.T @ changes / smoothness**2
        return penalty
