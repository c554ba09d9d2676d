"""A bank's members carried on past an origin, perhaps under other values, and their rows."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import Code, InputError, SolveError, in_field, warn
from jaxseir.core.machine import check_memory
from jaxseir.formats import expression
from jaxseir.inference.filtering.bank import Bank, banks
from jaxseir.inference.filtering.ensemble import Ensemble, Members, systematic
from jaxseir.inference.filtering.filters import Filter
from jaxseir.inference.filtering.scatter import scattered
from jaxseir.inference.filtering.schedule import Schedule, on_grid
from jaxseir.inference.filtering.space import MEMBER, flat
from jaxseir.inference.forecast.ahead import SAMPLES, Ahead
from jaxseir.inference.forecast.prediction import future_rows
from jaxseir.inference.observation.series import Clock, Rows
from jaxseir.model import dynamics
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Rate, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, as_batch, map_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import RESUMED


class Request(NamedTuple):
    """`changed` holds from the origin on. `draws` counts the trajectories of each place."""

    horizon: float
    changed: Mapping[str, object]
    draws: int
    seed: int


class Paths(NamedTuple):
    """One series' rows to come: `draws` with their noise, by draw, row and column, and a mean."""

    rows: Rows
    draws: np.ndarray
    mean: np.ndarray

    def ahead(self, clock: Clock, levels: np.ndarray) -> Ahead:
        ordered, count = np.sort(self.draws, axis=0), len(self.draws)
        quantiles = ordered[np.ceil(levels * count - 1e-9).astype(int) - 1]
        samples = self.draws[np.arange(min(SAMPLES, count)) * count // min(SAMPLES, count)]
        parts = [a if self.rows.columns else a[..., 0] for a in (quantiles, self.mean, samples)]
        times, rows = clock.shown(self.rows.ends), self.rows
        return Ahead(times, parts[0], parts[1], rows.spacing, rows.columns, parts[2])


Outlook = dict[str, Paths] | SolveError


def outlooks(
    origins: Mapping[Filter, Iterable[float]], request: Request
) -> Iterable[tuple[Filter, float, Outlook]]:
    """Each filter's paths from each of its origins, which are on its own clock."""
    for bank in banks(origins):
        wanted = sorted({origin for each in bank.filters for origin in origins[each]})
        legs = [max(bank.schedule.leg_at(origin), 0) for origin in wanted]
        for origin, (leg, ensemble) in zip(wanted, bank.ensembles(legs), strict=True):
            with np.errstate(all="ignore"):
                found = _outlooks(bank, ensemble, leg, origin, request)
            yield from zip(bank.filters, [origin] * len(found), found, strict=True)


def averaged(variants: Sequence[Outlook]) -> Outlook:
    """The mixture in which each variant has as many draws."""
    sound = [each for each in variants if isinstance(each, dict)]
    if len(sound) < len(variants) or len(variants) == 1:
        return next((each for each in variants if not isinstance(each, dict)), variants[0])
    return {
        name: Paths(
            first.rows,
            np.concatenate([each[name].draws for each in sound]),
            np.mean([each[name].mean for each in sound], axis=0),
        )
        for name, first in sound[0].items()
    }


def mixed(bank: Bank, ensemble: Ensemble, count: int) -> tuple[Members, np.ndarray]:
    """`count` members for each place, from each candidate drift by its weight, and whose."""
    size, places = bank.space.size, len(bank.filters)
    if bank.candidates == 1:
        index = np.arange(count) * size // count
        return jax.tree.map(lambda a: a.take(index, 1), ensemble.members), np.zeros((1, 1), int)
    index = systematic(ensemble.weights(bank.candidates).repeat(size, 1), count)
    together = jax.tree.map(lambda a: a.reshape(places, -1, *a.shape[2:]), ensemble.members)
    return together.chosen(index), index // size


def _outlooks(
    bank: Bank, ensemble: Ensemble, leg: int, origin: float, request: Request
) -> list[Outlook]:
    space, places, then = bank.space, len(bank.filters), copy(bank.legs.observed)
    then.last, then.rows = origin, [_until(rows, origin) for rows in then.rows]
    future = future_rows(then, request.horizon)
    count, held = request.draws, layout_of(space.model).size() + bank.schedule.window
    numbers = 3 * sum(rows.y.size for rows in future) + 10 * held
    check_memory(8.0 * places * count * numbers, "the forecast's draws")
    schedule = Schedule(future, then.clock, bank.schedule.ends[leg])
    members, which = mixed(bank, ensemble, count)
    flows, times = layout_of(space.model).flows, (bank.schedule.recent(leg), schedule.recent(0))
    members = members._replace(recent=on_grid(members.recent, flows, *times))
    fixed, what_if = bank.fixed(count), _WhatIf(bank, members, schedule.ends[0], request.changed)
    members = members._replace(state=members.state | what_if.levels(space.values(fixed, members)))
    means = [np.empty((places, count, *rows.y.shape)) for rows in future]
    lost, failed = {}, np.zeros((places, count), bool)
    for ahead in range(1, len(schedule.ends)):
        rng = space.generator(3, request.seed, leg, ahead)
        members = space.drifted(members, which, schedule.length(ahead), rng, balanced=False)
        values = what_if.values(space.values(fixed, members))
        members, newly, why = bank.legs.advanced(members, values, schedule, ahead, rng)
        lost, failed = why | lost, failed | newly
        for at, row, expected in bank.legs.expected(members, values, schedule, ahead):
            means[at][:, :, row] = expected
    if (share := np.delete(failed.mean(1), [*lost]).max(initial=0)) > 0.01:
        warn(f"{share:.0%} of the members could not be solved to the horizon, and are left out")

    found: list[dict[str, Paths]] = [{} for _ in range(places)]
    weights = ensemble.weights(bank.candidates)
    for at, (rows, mean) in enumerate(zip(future, means, strict=True)):
        noise = np.nan_to_num(np.exp(ensemble.noise[rows.name])).reshape(*weights.shape, -1)
        sizes, chances = space.noise[rows.name].sizes, (weights[..., None] * noise).sum(1)
        mean[[*lost]] = 1  # Their draws are not used, but NaN cannot be drawn from.
        rng = space.generator(5, request.seed, leg, at)
        draws = scattered(rows, mean, what_if.size(rows, sizes), chances, rng)
        for own, *parts in zip(found, draws, mean.mean(1), strict=True):
            own[rows.name] = Paths(rows, *parts)
    return [SolveError(lost[at]) if at in lost else each for at, each in enumerate(found)]


def _until(rows: Rows, origin: float) -> Rows:
    """Rows from which those after the origin can be counted."""
    return rows.take(np.arange(max(np.searchsorted(rows.ends, origin + 1e-6 * rows.spacing), 1)))


class _WhatIf:
    """A number holds as it is. An expression reads the origin's state, and the drifting rates."""

    @in_field("values")
    def __init__(
        self, bank: Bank, members: Members, origin: float, changed: Mapping[str, object]
    ) -> None:
        observed, self.model = bank.legs.observed, bank.space.model
        self.members, self.time, self.whole = members, origin, bank.space.discrete
        self.numbers: Arrays = {}
        self.formulas: dict[str, Rate] = {}
        if changed:
            self.time = bank.legs.model_time([origin])[0]
        for key, value in observed.by_key(changed).items():
            if key not in observed.model_keys:
                self.numbers[key] = observed.own_value(key, value)[None]
            elif isinstance(value, str):
                self.formulas[key] = expression(value, observed.model, what=f"the value of {key!r}")
            elif (batch := as_batch(observed.model, {key: value})).shape:
                message = f"{key!r} takes one value here. Make a forecast for each"
                raise InputError(message, code=Code.WRONG_SHAPE)
            else:
                self.numbers[key] = batch.members[key]

    def levels(self, values: Arrays) -> Arrays:
        """The compartments that are set at the origin."""
        state, count = self.members.state, len(values[MEMBER])
        levels = {
            name: np.broadcast_to(level, (count, *level.shape[1:])).reshape(state[name].shape)
            for name, level in self._changed(values, state).items()
        }
        return {name: np.rint(level) if self.whole else level for name, level in levels.items()}

    def values(self, values: Arrays) -> Arrays:
        return values | self._changed(values, values.keys() - self.members.state.keys())

    def size(self, rows: Rows, sizes: np.ndarray) -> np.ndarray:
        return 0 * sizes + self.numbers.get(rows.family.dispersion_key(rows.name), sizes)

    def _changed(self, values: Arrays, names: Iterable[str]) -> Arrays:
        layout, found = (
            layout_of(self.model),
            {k: self.numbers[k] for k in names if k in self.numbers},
        )
        for name in (name for name in names if name in self.formulas):
            own = {key: values[key] for key in layout.defaults}
            own |= {RESUMED + key: flat(array) for key, array in self.members.state.items()}
            member = partial(_evaluated, self.formulas[name], layout.shapes[name])
            batch = Batch(values[MEMBER].shape, own)
            found[name] = np.asarray(map_batch(member, self.model, batch, self.time))
        return found


def _evaluated(
    formula: Rate, shape: tuple[int, ...], model: Model, values: Values, t: Any
) -> jax.Array:
    """With the parameters as they are before any change, since changes apply to the result."""
    levels = {name: values[RESUMED + name] for name in layout_of(model).states}
    state = dynamics.initial_state(model, {**values, **levels})
    y: Names = dynamics.Instant(model, t, state, values, dynamics.AT_REST).y
    return jnp.broadcast_to(formula(t, y, dynamics.parameters(model, values)), shape).astype(float)
