"""Where each unknown is plausible, judged from the data and from what it does in the model.

A default may be wrong by ten powers of ten. So each value is swept over all of them, in a state
like the middle of the outbreak, and its range is where it acts at a rate that the data could show.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.inference.problem.problem import Problem
from jaxseir.model import dynamics
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, State, Values, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.switches import Switched
from jaxseir.runtime.batches import map_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import START
from jaxseir.stats.scales import Array

SWEEP = 10 ** np.arange(-30, 15.1, 0.5)
_LEVEL, _TIME = ".level", ".time"


class Range(NamedTuple):
    """From `low` to `high`: evenly if it is a `time`, and otherwise by powers of ten."""

    low: float
    high: float
    time: bool = False


class _Probe(NamedTuple):
    """Per capita rates, the times of events, and the initial infected and uninfected."""

    rates: Array
    timings: Array
    infected: Array
    others: Array


def ranges(problem: Problem, guess: Mapping[str, float]) -> dict[str, Range]:
    """For each key with unknowns. The start's range is of how long before its latest it is."""
    span, found = problem.last - problem.first, {}
    for rows in problem.rows:
        small = np.nanmin(np.abs(rows.y), initial=np.inf, where=np.abs(rows.y) > 0)
        small = np.nan_to_num(small, posinf=1) / (1 if rows.level else rows.spacing)
        own = {"reporting": (0.01, 0.95), "background": (0.03 * small, 2 * small)}
        own |= {"weekday": (0.8, 1), "dispersion": (3, 30), "sd": (small, 10 * small)}
        found |= {f"{rows.name}.{word}": Range(*ends) for word, ends in own.items()}
    found[START] = Range(problem.spacing / 2, 1.5 * span)
    keys = [key for key in problem.free_keys if key in problem.model_keys]
    if keys:
        sweeper = _Sweeper(problem, {key: guess[key] for key in keys if key in guess}, keys)
        # One value's range rests on the others', so go round twice.
        for key in keys * 2:
            found[key] = sweeper.range_of(key)
    return {key: found[key] for key in problem.free_keys}


class _Sweeper:
    def __init__(self, problem: Problem, guess: Mapping[str, float], keys: list[str]) -> None:
        self.problem, self.model = problem, problem.model
        self.values = {name: problem.fixed[name] for name in problem.model_keys}
        for key in keys:
            value = np.broadcast_to(guess.get(key, self.values[key]), self.values[key].shape)
            unset = (value == 0) & (key in self.model.parameters)
            usual = min(0.1, layout_of(self.model).bounds[key][1])
            self.values[key] = np.where(unset, usual, value)
        sizes = [np.nansum(np.abs(rows.y), 1) for rows in problem.rows]
        self.peak = max(size.max() for size in sizes)
        self.least = min(size.min(initial=np.inf, where=size > 0) for size in sizes)
        self.total = max(
            s.max() if r.level else s.sum() for s, r in zip(sizes, problem.rows, strict=True)
        )
        self.span = problem.last - problem.first
        shift = problem.fixed[START] if problem.observer.dated else 0
        self.first, self.last = problem.first - shift, problem.last - shift
        self.population = self.total

    def range_of(self, key: str) -> Range:
        low, high = layout_of(self.model).bounds[key]
        sweep = SWEEP[(low <= SWEEP) & (high >= SWEEP)]
        found, settled = None, None
        if len(sweep) > 3:
            with np.errstate(all="ignore"):
                found, settled = self._judged(sweep, self._swept(key, sweep))
        now = self.values[key]
        if found is None:
            size = np.abs(now[np.isfinite(now)]).max(initial=0) or 1.0
            return Range(size / 10, size * 10)
        if not found.low <= now.mean() <= found.high or settled:
            middle = (found.low + found.high) / 2 if found.time else np.sqrt(found.low * found.high)
            self.values[key] = np.full_like(now, np.clip(settled or middle, low, high))
        return found

    def _swept(self, key: str, sweep: np.ndarray) -> _Probe:
        """Probes by value, by how many are infected, and by time."""
        members = {name: value[None] for name, value in self.values.items()}
        here = self._probe(members | {_LEVEL: np.ones(1), _TIME: np.zeros(1)})
        self.population = float(np.nan_to_num(here.infected + here.others)[0]) or self.total
        most = 0.1 * self.population if self.model.infected else self.peak
        levels = np.geomspace(min(self.peak, most), most, 3)
        times = self.first + self.span * np.array([0.1, 0.4, 0.9])
        value, level, t = np.meshgrid(sweep, levels, times, indexing="ij")
        swept = np.multiply.outer(value.ravel(), np.ones(self.values[key].shape))
        probe = self._probe(members | {key: swept, _LEVEL: level.ravel(), _TIME: t.ravel()})
        return _Probe(*(part.reshape(*value.shape, -1) for part in probe))

    def _probe(self, members: Arrays) -> _Probe:
        batch = self.problem.batch(members, _LEVEL, _TIME)
        return map_batch(_probe, self.model, batch, np.array(self.span), SolveOptions(workers=1))

    def _judged(self, sweep: np.ndarray, probe: _Probe) -> tuple[Range | None, float | None]:
        """The range, and a value at which this one will not hide the effects of others."""

        def where(chosen: np.ndarray) -> Range | None:
            at = np.flatnonzero(chosen).tolist()
            return Range(sweep[at[0]], sweep[min(at[-1] + 1, len(sweep) - 1)]) if at else None

        others, infected = ((x - x[0])[:, 0, 0, 0] for x in (probe.others, probe.infected))
        if others[-1] > 1e-6 * max(abs(infected[-1]), self.total):
            least = self.total if self.model.infected else self.least / 100
            return where((others >= least / 2) & (others <= 100 * self.total)), None
        if infected[-1] > 0:
            most = min(10 * self.peak, 0.1 * self.population)
            return where((infected >= min(self.least, most) / 100) & (infected <= most)), None
        if np.any(np.abs(np.diff(probe.timings, axis=0)) > 0):
            return Range(self.first, self.last, time=True), None
        effect = np.nan_to_num(np.abs(np.diff(probe.rates, axis=0)), posinf=0).max((2, 3))
        most = effect.max(0)
        if not most.all():
            return None, None
        if np.all(effect[[0, -1]] < 0.01 * most):
            # It saturates, so its scale does not depend on how fast the rest goes.
            found = where(np.any(effect > 0.05 * most, axis=1))
            return found, found and found.low
        visible = (effect[:, 0] > 0.3 / self.span) & (effect[:, 0] < 4 / self.problem.spacing)
        return where(visible if visible.any() else effect[:, 0] > 0.03 * most[0]), None


def _probe(model: Model, values: Values, span: Array) -> _Probe:
    initial, t = dynamics.initial_state(model, values), jnp.asarray(values[_TIME])
    infected = layout_of(model).states_of(model.infected)
    state = {
        name: jnp.maximum(size * (name not in infected), jnp.asarray(values[_LEVEL]) / size.size)
        for name, size in initial.items()
    }

    layout, now = layout_of(model), dynamics.Instant(model, t, state, values)

    def field(t: jax.Array, y: jax.Array) -> State:
        return dynamics.Instant(model, t, layout.unpack(y, layout.states), values).derivative

    y, derivative = pack(state, layout.states), now.derivative
    rates = [derivative[name] / state[name] for name in state]
    timings = [t, *Switched(field, t, y).timings(t, y)]
    for pulse in model.pulses:
        rates += [10 / span * size / state[name] for name, size in now.after(pulse).items()]
        times = [pulse.every, pulse.start, pulse.until] if isinstance(pulse, Pulse) else []
        timings += [value_of(at, now.p) for at in (*times, *(pulse.at or ())) if at is not None]
    sizes = [
        sum((jnp.sum(initial[name]) for name in initial if (name in infected) == side), 0 * t)
        for side in (True, False)
    ]
    return _Probe(*(jnp.concatenate([*map(jnp.ravel, x)]) for x in (rates, timings)), *sizes)
