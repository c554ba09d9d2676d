"""The cycle that a model goes round without infection, where its equilibrium is unstable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.reproduction.disease_free import disease_free, uninfected_start
from jaxseir.analysis.reproduction.periodic import Cycle
from jaxseir.analysis.structure import accumulators
from jaxseir.core.options import SolveOptions
from jaxseir.model import dynamics
from jaxseir.model.held import AT, held
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import derived, event_values, template
from jaxseir.runtime.batches import Batch, map_batch
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import Solved, solve

SETTLING = (30, 300, 3000)
"""How long a run is given to come near its cycle, in turns about the equilibrium."""
SAMPLES = 1024
NEWTON_STEPS = 12
_STATE, _PERIOD = ".state", ".period"


class Cycles(NamedTuple):
    """For each member, or NaN: a state on its stable cycle, and what holds on that cycle.

    `multipliers` are those of the uninfected, without the 1 along the cycle. `monodromy` is the
    matrix that a period multiplies the infected by, in units of `exp(log_scale)`.
    """

    state: np.ndarray
    period: np.ndarray
    multipliers: np.ndarray
    r0: np.ndarray
    monodromy: np.ndarray
    log_scale: np.ndarray


@np.errstate(all="ignore")
def own_cycles(model: Model, batch: Batch, at: float) -> Cycles:
    """Run each member until it comes round again, and close its orbit by Newton's method."""
    size = max(2**22 // (layout_of(model).size() * max(SAMPLES, layout_of(model).size())), 1)
    parts = np.array_split(np.arange(batch.size), -(-batch.size // size))
    found = [_Shooting(model, batch.take(part), at).cycles() for part in parts]
    return Cycles(*map(np.concatenate, zip(*found, strict=True)))


class _Shooting:
    def __init__(self, model: Model, batch: Batch, at: float) -> None:
        self.model, self.batch, self.at, self.layout = model, batch, at, layout_of(model)
        still = {*infected_states(model), *accumulators(model)}
        still |= {*self.layout.states_of(model.disease_free or ())}
        self.free = np.flatnonzero(~self.layout.mask(self.layout.states, still))

    def cycles(self) -> Cycles:
        start, jacobian = map(np.array, map_batch(_departure, self.model, self.batch, self.at))
        rates = np.linalg.eigvals(np.nan_to_num(jacobian))
        turn = 2 * np.pi / np.abs(rates[np.arange(len(rates)), rates.real.argmax(1)])
        state, period = np.full_like(start, np.nan), np.full(len(start), np.nan)
        multipliers = np.full((len(start), len(self.free) - 1), np.nan, complex)
        left = np.flatnonzero(np.isfinite(turn))
        for turns in SETTLING:
            if not len(left):
                break
            start[left] = self._after(left, start[left], turns * turn[left], 1e-8)
            left = left[np.isfinite(start[left]).all(1)]
            guess, sizes = self._first_return(left, start[left], turns / 3 * turn[left])
            if (back := np.isfinite(guess)).any():
                who = left[back]
                closed = self._closed(who, start[who], guess[back], sizes[back])
                state[who], period[who], multipliers[who] = closed
            left = left[np.isnan(period[left])]
        members = self.batch.members | {_STATE: state, _PERIOD: period}
        found = map_batch(_threshold, self.model, Batch(self.batch.shape, members), self.at)
        r0, monodromy, log_scale = map(np.asarray, found)
        r0 = np.where(np.isnan(period), np.nan, r0)
        return Cycles(state, period, multipliers, r0, monodromy, log_scale)

    def _first_return(
        self, who: np.ndarray, states: np.ndarray, span: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """When each run first comes back beside its start, or NaN, and the swing of each state."""
        if not len(who):
            return np.zeros(0), np.zeros((0, len(self.free)))
        names, times = tuple(self.model.compartments), span[:, None] * np.linspace(0, 1, SAMPLES)
        outputs = self._solve(who, states, times, 1e-8, names).outputs
        moving = [k for k in names if k not in accumulators(self.model)]
        path = np.concatenate([outputs[k].reshape(*times.shape, -1) for k in moving], axis=2)
        swing = np.ptp(path, axis=1, keepdims=True)
        swings = swing > 1e-6 * np.abs(path).max(1, keepdims=True)
        # A deep trough takes long and moves little, so the logarithms are compared.
        path = np.where(swings, np.where(path.min(1, keepdims=True) > 0, np.log(path), path), 0)
        path = (path - path[:, :1]) / np.where(swings, np.ptp(path, axis=1, keepdims=True), 1)
        ahead = np.sum(path * path[:, 1:2], 2)
        distance = np.linalg.norm(path, axis=2)
        nearer = np.minimum(distance[:, :-1], distance[:, 1:])
        passes = (ahead[:, :-1] < 0) & (ahead[:, 1:] >= 0) & (nearer < 0.3)
        rows, first = np.arange(len(who)), passes.argmax(1)
        share = ahead[rows, first] / (ahead[rows, first] - ahead[rows, first + 1])
        period = np.where(passes.any(1), (first + share) * times[:, 1], np.nan)
        signed = self.layout.mask(
            self.layout.states, [k for k in self.layout.states if self.layout.bounds[k][0] < 0]
        )
        sizes = np.where(signed, np.abs(states).max(1, keepdims=True), states)
        return period, sizes[:, self.free]

    def _closed(
        self, who: np.ndarray, states: np.ndarray, period: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, period and multipliers of the orbit near each guess. NaN if it is unstable."""
        free, count, nudge = self.free, len(self.free), 1e-6
        nudges, units = nudge * np.eye(count + 2, count + 1, -1), np.where(sizes > 0, sizes, np.inf)
        multipliers = np.full((len(who), count - 1), np.nan, complex)
        active = np.arange(len(who))
        for _ in range(NEWTON_STEPS):
            starts = np.repeat(states[active, None], count + 2, 1)
            starts[..., free] += nudges[:, :-1] * sizes[active, None]
            spans = period[active, None] * (1 + nudges[:, -1])
            flat = who[active].repeat(count + 2), starts.reshape(spans.size, -1), spans.ravel()
            ends = self._after(*flat, 1e-12).reshape(starts.shape)
            gaps = (ends - starts)[..., free] / units[active, None]
            good = np.isfinite(gaps).all((1, 2))
            active, gaps = active[good], gaps[good]
            slopes = (gaps[:, 1:] - gaps[:, :1]).swapaxes(1, 2) / nudge
            # A step goes across the flow. Along a conserved total the matrix is singular.
            across = np.append(slopes[:, None, :, -1], np.zeros((len(active), 1, 1)), 2)
            inverse = np.linalg.pinv(np.append(slopes, across, 1), 1e-7)
            step = -(inverse[..., :-1] @ gaps[:, 0, :, None])[..., 0]
            step /= np.maximum(2 * np.abs(step).max(1, keepdims=True), 1)
            states[active[:, None], free] += step[:, :-1] * sizes[active]
            period[active] *= 1 + step[:, -1]
            done = (np.abs(gaps[:, 0]).max(1) < 1e-8) & (np.abs(step).max(1) < 1e-6)
            changes = np.linalg.eigvals(slopes[done, :, :-1])
            changes = np.take_along_axis(changes, np.argsort(np.abs(changes), 1)[:, 1:], 1)
            moves = np.abs(slopes[done, :, -1]).max(1, keepdims=True) > 1e-4
            multipliers[active[done]] = np.where(moves, 1 + changes, np.nan)
            if not len(active := active[~done]):
                break
        lost = np.where(np.all(np.abs(multipliers) < 1 + 1e-4, 1), 0, np.nan)
        return states + lost[:, None], period + lost, multipliers

    def _after(
        self, who: np.ndarray, states: np.ndarray, span: np.ndarray, rtol: float
    ) -> np.ndarray:
        final = self._solve(who, states, span[:, None], rtol).final
        return np.hstack([final[name].reshape(len(who), -1) for name in self.layout.states])

    def _solve(
        self,
        who: np.ndarray,
        states: np.ndarray,
        times: np.ndarray,
        rtol: float,
        outputs: tuple[str, ...] = (),
    ) -> Solved:
        model, generic = self.model, template(self.model)
        still = derived(generic, "held", lambda: held(generic))
        members = self.batch.take(who).members | {AT: np.array([self.at])}
        members |= {name: number[None] for name, number in event_values(model).items()}
        members |= dynamics.as_values(model, self.layout.unpack(states, self.layout.states))
        save = Save(times, 0.0, outputs, stops=not outputs)
        options = SolveOptions(rtol, max_steps=1_000_000)
        return solve(still, Batch((len(who),), members), save, options)


def _departure(model: Model, values: Values, t: Time) -> tuple[jax.Array, jax.Array]:
    """Where a run without infection starts, and the Jacobian at the equilibrium."""
    states, rested = layout_of(model).states, disease_free(model, values, t)
    start = pack(uninfected_start(model, values), states)
    return start, rested.jacobian


def _threshold(model: Model, values: Values, t: Time) -> tuple[jax.Array, jax.Array, jax.Array]:
    layout, period = layout_of(model), values[_PERIOD]
    known = jnp.isfinite(period)
    own = {name: value for name, value in values.items() if name not in (_STATE, _PERIOD)}
    cycle = Cycle(model, own, t, jnp.where(known, period, 1))
    return cycle.threshold(layout.unpack(values[_STATE], layout.states))
