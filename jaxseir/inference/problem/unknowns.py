"""Which of a fit's values are fixed, and which numbers are to be estimated."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, unknown_name
from jaxseir.core.options import SOLVER, SolverLike
from jaxseir.inference.observation.expected import WEEKDAYS
from jaxseir.inference.observation.outputs import group_labels
from jaxseir.inference.observation.series import Series
from jaxseir.inference.options import SMOOTHNESS
from jaxseir.inference.problem import pieces
from jaxseir.inference.problem.density import Unknown
from jaxseir.inference.problem.observed import Observed
from jaxseir.inference.problem.others import Others
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import Batch, as_batch, resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import START

MAX_UNKNOWNS = 400
MAX_WITH_PYTREES = 2000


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
    priors: Mapping[str, object] | bool | None = None
    others: Others | None = None


class Unknowns(Observed):
    """A model and its data, with every value either fixed or unknown.

    Attributes:
        fixed: Every value by key. Those that are unknown hold a default until they are set.
        unknowns: The numbers to estimate, in the order of a point's entries.
        breaks: For each parameter in pieces, when each piece but the first begins.
            Those of reporting are in the rows.
        lengths: A piece's length, for those that were given one and not a list of times.
    """

    def __init__(self, model: Model, setup: Setup) -> None:
        super().__init__(lifted(model, [*setup.estimate, *setup.values]), setup.series)
        self.plain_model, self.setup = model, setup
        with in_field("values"):
            given = self.by_key(setup.values)
        if setup.start is not None:
            if START in given:
                message = "start is given twice: as an option, and among the values"
                raise InputError(message, code=Code.CONFLICT, field="start")
            given[START] = setup.start
        self.breaks, self.lengths = dict[str, np.ndarray](), dict[str, float]()
        for name in sorted(setup.pieces, key=lambda name: "." in str(name)):
            self._in_pieces(name, setup.pieces[name], given)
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

    @property
    def labels(self) -> list[str]:
        return [unknown.label for unknown in self.unknowns]

    @property
    def free_keys(self) -> tuple[str, ...]:
        """The values with an unknown in them, in an order that is not the user's."""
        return tuple(sorted({unknown.key for unknown in self.unknowns}))

    @property
    def pytrees(self) -> list[str]:
        """The values with unknowns in them that are pytrees."""
        return [key for key in layout_of(self.model).pytrees if key in self.free_keys]

    def columns(self, key: str) -> list[int]:
        """Which entries of a point belong to a value."""
        return [at for at, unknown in enumerate(self.unknowns) if unknown.key == key]

    def own_columns(self, name: str) -> list[int]:
        """Those for a name that belongs to the series, such as `reporting`."""
        return [at for key in self._own_names.get(name, ()) for at in self.columns(key)]

    @property
    def runs(self) -> list[tuple[list[int], np.ndarray]]:
        """For each number in pieces, its entries of a point in order of time, and its breaks."""
        timed = {f"{name}_pieces": times for name, times in self.breaks.items()}
        timed |= {f"{r.name}.reporting": r.breaks for r in self.rows if r.breaks is not None}
        return [
            (run, times)
            for key, times in timed.items()
            for run in np.reshape(self.columns(key), (len(times) + 1, -1)).T.tolist()
        ]

    def find(self, name: str) -> list[int]:
        """The entries of a point that a label or a name stands for."""
        found = [at for at, each in enumerate(self.unknowns) if name in (each.label, each.name)]
        found = found or self.own_columns(name)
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

    @in_field("pieces")
    def _in_pieces(self, name: str, spec: Any, given: Mapping[str, object]) -> None:
        times = pieces.breaks(name, spec, self.clock, self.first, self.last)
        keys = {key for key in self._own_names.get(name, ()) if key.endswith(".reporting")}
        if any(rows.delay and name in rows.delay.names for rows in self.rows):
            raise InputError(f"{name!r} is in a delay, which is the same at all times")
        if keys:
            self.rows = [
                replace(rows, breaks=times) if f"{rows.name}.reporting" in keys - {*given} else rows
                for rows in self.rows
            ]
        else:
            self.breaks[name] = times
            self.lengths |= {name: float(spec)} if pieces.is_length(spec) else {}

    @in_field("estimate")
    def _wanted(self, given: Mapping[str, object]) -> dict[str, list[str] | None]:
        """The keys to estimate, each with the labels of some entries, or None for all."""
        wanted: dict[str, list[str] | None] = {}
        for name in (*self.setup.estimate, *self.setup.pieces):
            base, _, entry = name.removesuffix("]").partition("[")
            keys = [key for key in self.keys(base) if entry or key not in given]
            if not keys or (entry and base in self.setup.pieces):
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
            if rows.breaks is not None:
                defaults["reporting"] = np.ones(len(rows.breaks) + 1)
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
            if np.any(fixed[key] > 1) and not any(
                name.endswith("reporting") for name in self.setup.bounds
            ):
                raise InputError(
                    f"{self.name_of(key)!r} is a share: at most 1, unless given bounds"
                )
        for name, delay in self.lags.items():
            if name not in given and name not in wanted:
                message = f"the delay has the name {name!r}. Estimate it, or give it a value"
                raise InputError(message, code=Code.MISSING)
            fixed[name] = self.own_value(name, given.get(name, np.mean(delay.usual(name))))
        return fixed

    @in_field("estimate")
    def _unknowns(self, key: str, chosen: list[str] | None) -> list[Unknown]:
        varied = {f"{name}_pieces": name for name in self.breaks}
        name, shape = varied.get(key) or self.name_of(key), self.fixed[key].shape
        if not shape:
            if chosen:
                raise InputError(f"{name!r} is one number, so it has no entry {chosen[0]!r}")
            return [Unknown(name, name, key, 0)]
        if key in varied:
            groups = [f",{label}" * bool(label) for label in group_labels(self.plain_model, name)]
            entries = [f"{piece}{group}" for piece in range(shape[0]) for group in groups]
        elif key in self.model_keys:
            entries = group_labels(self.model, key)
        elif key.endswith(".reporting"):
            entries = [*map(str, range(shape[0]))]
        else:
            entries = list(WEEKDAYS)
            # Only ratios matter, so the busiest day is held at 1.
            design = self.data.series[[f"{rows.name}.weekday" for rows in self.rows].index(key)]
            totals = np.nansum(design.y.reshape(len(design.days), -1), 1) @ design.days
            chosen = chosen or [day for day in entries if day != entries[totals.argmax()]]
        chosen = chosen and [e if e in entries else e.replace(", ", ",") for e in chosen]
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
        count = len(self.unknowns)
        if not (self.setup.estimate or self.setup.pieces):
            some = ", ".join(list(self.model_keys)[:12])
            message = f"estimate: name at least one value to estimate, such as: {some}"
            raise InputError(message, code=Code.MISSING, field="estimate")
        limit = MAX_WITH_PYTREES if self.pytrees else MAX_UNKNOWNS
        if count > limit:
            message = f"that is {count:,} unknowns, and the limit is {limit:,}"
            raise InputError(message, code=Code.TOO_LARGE, field="estimate")
