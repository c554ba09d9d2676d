"""R0 and the endemic equilibrium, with their derivatives. Neither needs a run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analysis.reproduction import r0 as reproduction
from jaxseir.analysis.reproduction.carriers import with_carriers
from jaxseir.analysis.reproduction.disease_free import Rest, settle
from jaxseir.analysis.reproduction.resting import TROUBLES, in_bounds, r0_and_status
from jaxseir.analysis.structure import accumulators, is_periodic
from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.options import SolveOptions
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections, infected_states
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import nudged
from jaxseir.runtime.batches import Batch, map_batch, resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation import jacobians

_Results = Callable[[Model, Values, Time], tuple[State, jax.Array]]
"""One member's results by name, and its status as a code."""

_ELSEWHERE = "If `analyze` finds an endemic equilibrium, start from its state"
DIES_OUT = f"the infection dies out from these initial values. {_ELSEWHERE}"
_ENDEMIC_TROUBLES = (
    "ok",
    "a value is NaN or out of bounds",
    DIES_OUT,
    f"the model does not settle from these initial values. {_ELSEWHERE}",
    "an endemic level was asked of a compartment that only counts, and so grows for ever",
)


class Found(NamedTuple):
    """Results, `derivatives[of][by]` and a status as text. Each first axis counts members."""

    results: Arrays
    derivatives: dict[str, Arrays]
    status: np.ndarray
    mode: str = "forward"

    def joined(self, other: "Found") -> "Found":
        """With the first failure of each member."""
        status = np.where(self.status == "ok", other.status, self.status)
        derivatives = self.derivatives | other.derivatives
        return Found(self.results | other.results, derivatives, status, other.mode)


class LongRun(NamedTuple):
    """A batch under the rates of the time `at`, and what to differentiate it by."""

    model: Model
    batch: Batch
    by: tuple[str, ...]
    at: float | None
    options: SolveOptions

    def r0(self) -> Found:
        check_infections(self.model)
        reproduction.warn_of_unstated_period(self.model, self.at)
        model = with_carriers(self.model, self.batch, self.at or 0.0, self.by)
        reproduction.warn_of_carriers(self.model, model)
        whole = self._replace(model=model)
        results, derivatives, codes = whole._differentiated(partial(_r0, bool(self.by)))
        if len(index := np.flatnonzero(codes == Rest.UNSTABLE)) and not is_periodic(model):
            part = whole._replace(batch=self.batch.take(index))
            results["R0"][index], codes[index] = part._r0_batch(model, part.batch)
            for name in self.by:
                derivatives["R0"][name][index] = part._r0_differences(name)
        status = np.full(codes.size, "ok", object)
        for code in np.unique(codes[codes > Rest.SETTLED]):
            if code < Rest.RESTLESS:
                warn(TROUBLES[code])
            else:
                status[codes == code] = f"there is no R0: {TROUBLES[code]}"
        return Found(results, derivatives, status)

    def endemic(self, names: tuple[str, ...]) -> Found:
        """Where each member settles from its initial state. `names` are as in `endemic(I)`."""
        if is_periodic(self.model):
            raise InputError(
                f"{self.model.name} has seasons or repeating pulses, so it has no endemic "
                "equilibrium. Ask for a measure of a long run, such as total(I)",
                code=Code.UNSUPPORTED,
            )
        results, derivatives, codes = self._differentiated(partial(_endemic, names))
        return Found(results, derivatives, np.array(_ENDEMIC_TROUBLES, object)[codes])

    def _r0_batch(self, model: Model, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        return reproduction.r0_batch(model, batch, self.at or 0.0, self.options)

    def _r0_differences(self, name: str) -> np.ndarray:
        """R0 on a model's own cycle is found by a search, which autodiff cannot follow."""
        model, nudges = nudged(self.model, self.by)
        levels = resolved(self.model, self.batch, [name])[name]
        shape, count = levels.shape[1:], levels[0].size
        steps = 1e-4 * np.where(levels == 0, 1e-2, np.abs(levels)).reshape(-1, count)
        # One-sided, since a value may be on its bound, and of the second order.
        moves = steps[:, :, None, None] * np.arange(3)[:, None] * np.eye(count)[:, None]
        moves, batch = moves.reshape(-1, *shape), self.batch.repeated(3 * count)
        members = batch.members | {name: batch.members[name] + moves}
        members |= {k: np.zeros((1, *layout_of(model).shapes[k])) for k in nudges.values()}
        members |= {nudges[name]: moves} if name in nudges else {}
        numbers, _ = self._r0_batch(model, Batch(batch.shape, members))
        return (numbers.reshape(-1, count, 3) @ [-1.5, 2, -0.5] / steps).reshape(levels.shape)

    def _differentiated(self, results: _Results) -> tuple[Arrays, dict[str, Arrays], np.ndarray]:
        (model, nudges), entries = nudged(self.model, self.by), dict.fromkeys(self.by)
        shapes = {name: layout_of(model).shapes[name] for name in self.by}
        seeds, column = jacobians.seeds(shapes, entries), partial(_column, results, self.by, nudges)
        batch = jacobians.seeded(self.batch, seeds)
        slices = map_batch(column, model, batch, self.at or 0.0, self.options)
        found, columns, codes = jax.tree.map(np.asarray, slices)
        found, codes = jax.tree.map(lambda array: array[:: len(seeds) or 1].copy(), (found, codes))
        return found, jacobians.assembled(found, columns, shapes, entries, False), codes


def _column(
    results: _Results,
    by: tuple[str, ...],
    nudges: dict[str, str],
    model: Model,
    values: Values,
    t: Time,
) -> tuple[State, State, jax.Array]:
    def moved(moves: State) -> tuple[State, jax.Array]:
        changed = {name: moves[name] + values[name] for name in by}
        changed |= {nudge: moves[name] for name, nudge in nudges.items()}
        return results(model, {**values, **changed}, t)

    zeros = {name: jnp.zeros_like(values[name]) for name in by}
    return jacobians.one_slice(moved, zeros, jnp.asarray(values[jacobians.SEED]), reverse=False)


def _r0(derivatives: bool, model: Model, values: Values, t: Time) -> tuple[State, jax.Array]:
    number, status = r0_and_status(model, values, t, derivatives)
    return {"R0": number}, status


def _endemic(
    names: tuple[str, ...], model: Model, values: Values, t: Time
) -> tuple[State, jax.Array]:
    layout, counters = layout_of(model), accumulators(model)
    states = list(layout.states)
    first = pack(initial_state(model, values), states)
    fixed = lax.stop_gradient(dict(values))
    rested = settle(
        model,
        lambda state: Instant(model, t, state, fixed).derivative,
        layout.unpack(lax.stop_gradient(first), states),
        states,
        64 * float(np.finfo(float).eps),
        derivatives=False,
    )
    y = pack(rested.state, states)
    residual = pack(Instant(model, t, rested.state, values).derivative, states)
    y = _implicit(residual, y, first, rested.jacobian, ~layout.mask(states, counters))
    now = Instant(model, t, layout.unpack(y, states), values)

    outputs = {name: name.removeprefix("endemic(").removesuffix(")") for name in names}
    infected = jnp.sum(pack(now.state, infected_states(model)))
    counting = [jnp.any(now.derivative[name] != 0) for name in outputs.values() if name in counters]
    troubles = (
        ~in_bounds(model, values),
        bool(model.infected) & (infected <= 1e-11 * jnp.sum(jnp.abs(y))),
        (rested.status != Rest.SETTLED) | jnp.any(jnp.isnan(y)),
        jnp.any(jnp.array([False, *counting])),
    )
    status = jnp.select(troubles, list(range(1, 5)), 0)
    levels = {name: jnp.sum(now.output(output)) for name, output in outputs.items()}
    return {k: jnp.where(status == 0, v, jnp.nan) for k, v in levels.items()}, status


def _implicit(
    residual: jax.Array, y: jax.Array, first: jax.Array, jacobian: jax.Array, moving: np.ndarray
) -> jax.Array:
    """`y`, with the derivative that the implicit function theorem gives it.

    With J the Jacobian, J dy = -df. Where totals are conserved J is singular, and for each left
    null vector w the missing equation is w·dy = w·d(first).
    """
    block = jnp.nan_to_num(jacobian[moving][:, moving])
    size = jnp.abs(y[moving])
    size = jnp.maximum(size, 1e-9 * jnp.max(size))
    rows = jnp.max(jnp.abs(block * size), axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    left, singular, _ = jnp.linalg.svd(block * size / rows[:, None])
    totals = left.T * (singular < 1e-11 * singular[0])[:, None] / rows
    largest = jnp.max(jnp.abs(totals * size), axis=1, keepdims=True)
    totals /= jnp.where(largest > 0, largest, 1)
    system = jnp.concatenate([block / rows[:, None], totals]) * size
    sides = jnp.concatenate([-residual[moving] / rows, totals @ (first - y)[moving]])
    move = size * (jnp.linalg.pinv(system) @ sides)
    return jnp.where(moving, y, first).at[moving].add(move - lax.stop_gradient(move))
