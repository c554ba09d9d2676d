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
TAIL = 12
_LEVEL, _TIME, _PEOPLE, _FACTORS = ".level", ".time", ".people", ".factors"


class Range(NamedTuple):
    """From `low` to `high`: evenly if it is a `time`, and otherwise by powers of ten.

    One that is `periodic`, such as a phase, covers at least one cycle.
    """

    low: float
    high: float
    time: bool = False
    periodic: bool = False


class _Probe(NamedTuple):
    """Per capita rates, the times of events, and the initial infected and uninfected.

    `sizes` are the initial states, and `growth` is the sum of the infected's derivatives.
    """

    rates: Array
    timings: Array
    infected: Array
    others: Array
    sizes: Array
    growth: Array


def ranges(problem: Problem, guess: Mapping[str, float]) -> dict[str, Range]:
    """For each key with unknowns. The start's range is of how long before its latest it is."""
    span, found = problem.last - problem.first, {}
    for rows in problem.rows:
        small = np.nanmin(np.abs(rows.rough), initial=np.inf, where=np.abs(rows.rough) > 0)
        small = np.nan_to_num(small, posinf=1) / (1 if rows.level else rows.spacing)
        own = {"reporting": (0.01, 0.95), "background": (0.03 * small, 2 * small)}
        own |= {"weekday": (0.8, 1), "dispersion": (3, 30), "sd": (small, 10 * small)}
        own |= {"background": (0.001, 0.05), "dispersion": (10, 1000)} if rows.family.trials else {}
        found |= {f"{rows.name}.{word}": Range(*ends) for word, ends in own.items()}
    found |= {name: Range(*delay.usual(name)) for name, delay in problem.lags.items()}
    found[START] = Range(problem.spacing / 2, 1.5 * span)
    found |= {key: Range(0.1, 1) for key in problem.pytrees}
    keys = [key for key in problem.free_keys if key in problem.model_keys and key not in found]
    believed = _believed(problem)
    guess = {key: quantiles[1] for key, quantiles in believed.items()} | {**guess}
    if keys:
        sweeper = _Sweeper(problem, {key: guess[key] for key in keys if key in guess}, keys)
        # One value's range rests on the others', so go round twice.
        for key in keys * 2:
            found[key] = sweeper.range_of(key)
    for key, (low, _, high) in believed.items():
        found[key] = Range(low, high, found[key].time)
    return {key: found[key] for key in problem.free_keys}


def _believed(problem: Problem) -> dict[str, np.ndarray]:
    """For the keys with priors, their low, middle and high values. A vague prior tells nothing."""
    found = {}
    for key in problem.free_keys:
        columns = problem.columns(key)
        if key != START and all(at in problem.priors for at in columns):
            ends = problem.scales.low[columns].min(), problem.scales.high[columns].max()
            each = [problem.priors[at].ppf(np.array([0.01, 0.5, 0.99])) for at in columns]
            low, middle, high = np.clip(each, *ends).T
            if 0 < low.min() < high.max() < 1e4 * low.min():
                found[key] = np.array([low.min(), middle.mean(), high.max()])
    return found


class _Sweeper:
    def __init__(self, problem: Problem, guess: Mapping[str, float], keys: list[str]) -> None:
        self.problem, self.model = problem, problem.model
        self.values = {name: problem.fixed[name] for name in problem.model_keys}
        for key in keys:
            value = np.broadcast_to(guess.get(key, self.values[key]), self.values[key].shape)
            unset = (value == 0) & (key in self.model.parameters)
            usual = min(0.1, layout_of(self.model).bounds[key][1])
            self.values[key] = np.where(unset, usual, value)
        sizes = [np.nansum(np.abs(rows.rough), 1) for rows in problem.rows]
        # Counts that are all 0 give no scale, so they are taken for ones.
        sizes = sizes if any(size.any() for size in sizes) else [size + 1 for size in sizes]
        self.peak = max(size.max() for size in sizes)
        self.least = min(size.min(initial=np.inf, where=size > 0) for size in sizes)
        self.total = max(
            s.max() if r.level else s.sum() for s, r in zip(sizes, problem.rows, strict=True)
        )
        self.span = problem.last - problem.first
        shift = problem.fixed[START] if problem.observer.dated else 0
        self.first, self.last = problem.first - shift, problem.last - shift
        self.population, self.people = self.total, np.zeros(len(layout_of(self.model).states))
        self.people = self._people()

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

    def _people(self) -> np.ndarray:
        """1 for each state that counts people, as against a rate, a share or a temperature.

        The others have a sign, or are tiny beside the rest and yet sway infection as much.
        """
        layout, count = layout_of(self.model), len(self.people)
        infected = np.isin(layout.states, layout.states_of(self.model.infected))
        members = {name: value[None] for name, value in self.values.items()}
        members |= {_LEVEL: np.array([self.least]), _TIME: np.array([self.first])}
        members |= {_PEOPLE: 1.0 * infected[None], _FACTORS: 1 + np.eye(count + 1, count, -1)}
        probe = self._probe(members)
        sizes, sway = probe.sizes[0], np.abs(probe.growth[1:] - probe.growth[0])
        tiny = ~infected & (sizes < 0.01 * sizes.max(initial=0, where=~infected))
        signed = np.array([layout.bounds[name][0] < 0 for name in layout.states])
        return 1.0 * ~(signed | (tiny & (sway > 0.1 * sway.max())))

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
        usual = {_PEOPLE: self.people[None], _FACTORS: np.ones((1, len(self.people)))}
        batch = self.problem.batch(usual | members, _LEVEL, _TIME, _PEOPLE, _FACTORS)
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
        turns = np.diff(np.sign(np.diff(probe.rates[-TAIL:], axis=0)), axis=0)
        onset = np.argmax(np.any(effect > 0.5 * most, axis=1))
        if np.all(effect[0] < 0.01 * most) and onset < len(sweep) - TAIL and turns.any():
            # It goes round and round. Its effect is half grown within a quarter of a cycle.
            return Range(0, 13 * sweep[onset], time=True, periodic=True), None
        visible = (effect[:, 0] > 0.3 / self.span) & (effect[:, 0] < 4 / self.problem.spacing)
        return where(visible if visible.any() else effect[:, 0] > 0.03 * most[0]), None


def _probe(model: Model, values: Values, span: Array) -> _Probe:
    initial, t = dynamics.initial_state(model, values), jnp.asarray(values[_TIME])
    layout = layout_of(model)
    people, factors = jnp.asarray(values[_PEOPLE]), jnp.asarray(values[_FACTORS])
    infected, state, counted = layout.states_of(model.infected), {}, {}
    for at, name in enumerate(layout.states):
        # Levels differ, or a term such as xi * (I - W) would seem to do nothing.
        size = initial[name]
        level = jnp.asarray(values[_LEVEL]) / size.size * (1 - 0.5 * (0.618 * at % 1))
        raised = jnp.maximum(size * (name not in infected), level)
        state[name] = jnp.where(people[at] > 0, raised, size) * factors[at]
        counted[name] = size * people[at]
    now = dynamics.Instant(model, t, state, values, dynamics.AT_REST)

    def field(t: jax.Array, y: jax.Array) -> State:
        state = layout.unpack(y, layout.states)
        return dynamics.Instant(model, t, state, values, dynamics.AT_REST).derivative

    y, derivative = pack(state, layout.states), now.derivative
    scale = {name: jnp.where(size == 0, 1, size) for name, size in state.items()}
    rates = [derivative[name] / scale[name] for name in state]
    timings = [t, *Switched(field, t, y).timings(t, y)]
    for pulse in model.pulses:
        rates += [10 / span * size / scale[name] for name, size in now.after(pulse).items()]
        times = [pulse.every, pulse.start, pulse.until] if isinstance(pulse, Pulse) else []
        timings += [value_of(at, now.p) for at in (*times, *(pulse.at or ())) if at is not None]
    sizes = [
        sum((jnp.sum(counted[name]) for name in initial if (name in infected) == side), 0 * t)
        for side in (True, False)
    ]
    each = jnp.stack([jnp.abs(initial[name]).sum() for name in layout.states])
    growth = sum((jnp.sum(derivative[name]) for name in infected), 0 * t)
    flat = [jnp.concatenate([*map(jnp.ravel, x)]) for x in (rates, timings)]
    return _Probe(flat[0], flat[1], sizes[0], sizes[1], each, growth)
