"""Whether an infection that sank below the smallest float, and was made 0, could have come back."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.model.dynamics import AT_REST, Instant, initial_state
from jaxseir.model.identity import is_autonomous
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Hidden, Pulse, Time, Values
from jaxseir.model.spec import layout_of, unchecked
from jaxseir.model.transforms import derived
from jaxseir.runtime.batches import Batch, map_batch
from jaxseir.runtime.mapping import Arrays

_FINAL, _END = "final.", ".end"
_TRICKLE, _NOTICED = Hidden("the trickle"), Hidden("the level noticed")
# For each precision, the cases that trickle in over a run, and the level that counts as being back.
_LEVELS = {"float64": (1e-280, 1e-140), "float32": (1e-21, 1e-11)}


def at_the_end(
    model: Model, batch: Batch, end: np.ndarray, final: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Which members' lost infection would be growing now, and which are at rest without it."""
    ended = {_FINAL + name: level for name, level in final.items()} | {_END: end}
    if not _watched(model):
        return np.zeros(batch.size, bool), np.ones(batch.size, bool)
    jacobians, reached, still = map_batch(
        _coupling, model, Batch(batch.shape, batch.members | ended)
    )
    for _ in range(reached.shape[1]):
        reached |= np.any((jacobians != 0) & reached[:, None, :], axis=2)
    block = np.nan_to_num(jacobians * reached[:, None, :], posinf=0, neginf=0)
    growth = np.linalg.eigvals(block).real.max(axis=1)
    resting = np.asarray(still) & is_autonomous(model)
    return growth > 1e-9 * np.abs(block).max(axis=(1, 2)), resting


def with_trickle(model: Model, batch: Batch, span: np.ndarray, dtype: str) -> tuple[Model, Batch]:
    """Each member as it was, and then each with a trickle of cases that keeps its infection alive.

    The model's `clocks` count the time for which each infection is large enough to notice.
    """
    cases, noticed = _LEVELS[dtype]
    twice = batch.take(np.tile(np.arange(batch.size), 2))
    added = {_TRICKLE: np.concatenate([0 * span, cases / span]), _NOTICED: np.array([noticed])}
    return derived(model, "trickled", partial(_trickled, model)), Batch(
        twice.shape, twice.members | added
    )


def clocks(model: Model) -> tuple[str, ...]:
    return tuple(f"the time with {name}" for name in _watched(model))


def came_back(times: Arrays) -> np.ndarray:
    """From the `clocks` of both halves of `with_trickle`."""
    plain, trickled = np.split(
        np.hstack([each.reshape(len(each), -1) for each in times.values()]), 2
    )
    return np.any(trickled > 1.01 * plain, axis=1)


def _watched(model: Model) -> list[str]:
    """The compartments that might be infected, but for those that a pulse can empty."""
    emptied = [[p.source] if isinstance(p, Pulse) else p.levels for p in model.pulses]
    signed = {name for name, (low, _) in layout_of(model).bounds.items() if low < 0}
    names = model.infected or [name for name in model.compartments if name not in signed]
    return [name for name in names if not any(name in each for each in emptied)]


def _trickled(model: Model) -> Model:
    flows = dict(model.flows)
    for name, clock in zip(_watched(model), clocks(model), strict=True):
        flows[f"the trickle into {name}"] = Flow(None, name, partial(_trickle, name))
        flows[clock] = Flow(None, None, partial(_noticed, name))
    parameters = {**model.parameters, _TRICKLE: 0.0, _NOTICED: 1.0}
    return unchecked(model, flows=flows, parameters=parameters)


def _trickle(name: str, t: Time, y: Names, p: Names) -> jax.Array:
    return jnp.where(p[f"{name}(0)"] > 0, p[_TRICKLE], 0)


def _noticed(name: str, t: Time, y: Names, p: Names) -> jax.Array:
    return jnp.abs(y[name]) / (jnp.abs(y[name]) + p[_NOTICED])


def _coupling(model: Model, values: Values, _: None) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The Jacobian among the compartments that are empty at the end, which of those began
    occupied, and whether nothing at all is moving."""
    layout = layout_of(model)
    state = initial_state(model, {**values, **{s: values[_FINAL + s] for s in layout.states}})
    names = layout.states_of(_watched(model))

    def derivative(levels: jax.Array) -> jax.Array:
        now = Instant(model, values[_END], state | layout.unpack(levels, names), values, AT_REST)
        return pack(now.derivative, names)

    levels = pack(state, names)
    empty, seeded = levels == 0, pack(initial_state(model, values), names) > 0
    moving = pack(Instant(model, values[_END], state, values, AT_REST).derivative, layout.states)
    jacobian = jnp.where(empty & empty[:, None], jax.jacfwd(derivative)(levels), 0)
    return jacobian, seeded & empty, jnp.all(moving == 0)
