"""A batch made ready for a stochastic run."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.options import SolveOptions
from jaxseir.integrate.stochastic import paces
from jaxseir.model.dynamics import AT_REST, Instant, as_values, initial_state
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.runtime.batches import Batch, map_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import Save

INDEX = ".index"
"""A member's place in its batch. With the seed, that alone decides its path."""
_TIME = ".time"


def as_counts(model: Model, batch: Batch, save: Save, options: SolveOptions) -> Batch:
    """The batch with whole numbers as its initial values, and each member's `INDEX`.

    A batch that brings its own `INDEX` has been checked, and its numbers are whole.
    """
    if INDEX in batch.members:
        return batch
    check_stochastic(model, save, options)
    index = {INDEX: np.arange(batch.size)}
    if save.resumed:
        return Batch(batch.shape, batch.members | index)
    initial = initial_levels(model, batch)
    check_people(initial)
    whole = {name: np.where(level < 0, level, np.rint(level)) for name, level in initial.items()}
    if rounded := [name for name in whole if np.any(np.abs(whole[name] - initial[name]) > 1e-6)]:
        warn(f"the initial values of {', '.join(rounded)} were rounded to whole numbers")
    return Batch(batch.shape, batch.members | as_values(model, whole) | index)


def initial_levels(model: Model, batch: Batch) -> Arrays:
    """Each member's initial state, with formulas worked out."""
    return {name: np.asarray(a) for name, a in map_batch(_initial, model, batch).items()}


def check_people(initial: Arrays) -> None:
    """Refuse initial values that are shares."""
    for name, level in initial.items():
        groups = tuple(range(1, level.ndim))
        if np.any((level.sum(groups) > 0) & (level.max(groups) <= 0.5)):
            raise InputError(
                f"a stochastic run counts individuals, and {name!r} would round to nobody. "
                "Give initial values as numbers of people, not as shares",
                code=Code.OUT_OF_RANGE,
                field="values",
            )


def rounded_at_random(initial: Arrays, uniform: np.ndarray) -> Arrays:
    """Whole numbers whose means are the `initial` ones, from one uniform number a member.

    Each member's running total is rounded, so a whole population stays as it is.
    """
    whole, owed = {}, uniform[:, None]
    for name, level in initial.items():
        exact = np.where(np.abs(level - np.rint(level)) < 1e-6, np.rint(level), level)
        below = np.floor(exact)
        parts = np.hstack([owed, (exact - below).reshape(len(level), -1)]).cumsum(1)
        whole[name], owed = below + np.diff(np.floor(parts)).reshape(level.shape), parts[:, -1:]
    return whole


def _initial(model: Model, values: Values, _: None) -> State:
    return initial_state(model, values)


def check_stochastic(model: Model, save: Save, options: SolveOptions) -> None:
    """Refuse what cannot be run as discrete counts."""
    if model.equations is not None:
        message = "a stochastic run needs flows: equations do not say who moves where"
        raise InputError(message, code=Code.UNSUPPORTED, field="stochastic")
    if names := delayed(model):
        message = (
            f"a stochastic run cannot take delay({names[0]}, ...), since counts keep no past. "
            "Put the delay in a compartment with stages"
        )
        raise InputError(message, code=Code.UNSUPPORTED, field="stochastic")
    if options.dtype != "float64":
        message = "a stochastic run needs float64, to count large populations exactly"
        raise InputError(message, code=Code.CONFLICT, field="dtype")
    step = options.stochastic and options.stochastic.step
    if step and np.max(save.times[..., -1] - save.start) / step > options.max_steps:
        message = f"step={step:g} would take more than max_steps ({options.max_steps:,}) steps"
        raise InputError(message, code=Code.TOO_LARGE, field="step")


def fastest_exit(model: Model, batch: Batch, start: np.ndarray) -> float:
    """The greatest per capita rate of leaving any compartment, at the start of any member."""
    timed = Batch(batch.shape, batch.members | {_TIME: start})
    rates = map_batch(_fastest_exit, model, timed)
    return float(np.max(rates, initial=0, where=np.isfinite(rates)))


def _fastest_exit(model: Model, values: Values, _: None) -> jax.Array:
    state = {name: jnp.maximum(level, 1) for name, level in initial_state(model, values).items()}
    return paces(Instant(model, jnp.asarray(values[_TIME]), state, values, AT_REST).moves, state)[0]
