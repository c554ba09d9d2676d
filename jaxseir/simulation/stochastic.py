"""A batch made ready for a stochastic run."""

import numpy as np

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.options import SolveOptions
from jaxseir.model.dynamics import as_values, initial_state
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.runtime.batches import Batch, map_batch
from jaxseir.simulation.saving import Save

INDEX = ".index"
"""A member's place in its batch. With the seed, that alone decides its path."""


def as_counts(model: Model, batch: Batch, save: Save, options: SolveOptions) -> Batch:
    """The batch with whole numbers as its initial values, and each member's `INDEX`."""
    _check(model, save, options)
    initial = map_batch(_initial, model, batch)
    whole = {name: np.where(level < 0, level, np.rint(level)) for name, level in initial.items()}
    for name, level in initial.items():
        groups = tuple(range(1, level.ndim))
        if np.any((level.sum(groups) > 0) & (whole[name].sum(groups) == 0)):
            raise InputError(
                f"a stochastic run counts individuals, and {name!r} would round to nobody. "
                "Give initial values as numbers of people, not as shares",
                code=Code.OUT_OF_RANGE,
                field="values",
            )
    if rounded := [name for name in whole if np.any(np.abs(whole[name] - initial[name]) > 1e-6)]:
        warn(f"the initial values of {', '.join(rounded)} were rounded to whole numbers")
    index = {INDEX: np.arange(batch.size)}
    return Batch(batch.shape, batch.members | as_values(model, whole) | index)


def _initial(model: Model, values: Values, _: None) -> State:
    return initial_state(model, values)


def _check(model: Model, save: Save, options: SolveOptions) -> None:
    if model.equations is not None:
        message = "a stochastic run needs flows: equations do not say who moves where"
        raise InputError(message, code=Code.UNSUPPORTED, field="stochastic")
    if options.dtype != "float64":
        message = "a stochastic run needs float64, to count large populations exactly"
        raise InputError(message, code=Code.CONFLICT, field="dtype")
    step = options.stochastic and options.stochastic.step
    if step and np.max(save.times[..., -1] - save.start) / step > options.max_steps:
        message = f"step={step:g} would take more than max_steps ({options.max_steps:,}) steps"
        raise InputError(message, code=Code.TOO_LARGE, field="step")
