"""Forward or reverse mode for a batch's Jacobians, by their columns and their rows."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.integrate.member import Solution
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.programs import precision
from jaxseir.simulation import jacobians
from jaxseir.simulation.members import SHIFT, START
from jaxseir.simulation.saving import Save

ROW_COST = 4
"""A row in reverse costs about as much as this many columns."""
FEWEST_IN_REVERSE = 64
"""Fewer columns than this are solved sooner than reverse mode is compiled."""


def shapes_of(batch: Batch, entries: jacobians.Entries) -> dict[str, Shape]:
    return {k: () if k in (START, SHIFT) else batch.members[k].shape[1:] for k in entries}


def mode_for(
    model: Model, batch: Batch, save: Save, options: SolveOptions, entries: jacobians.Entries
) -> str:
    if options.mode != "auto":
        return options.mode
    columns = len(jacobians.seeds(shapes_of(batch, entries), entries))
    pays = columns > FEWEST_IN_REVERSE and columns > ROW_COST * (count_rows(model, batch, save) + 1)
    return "reverse" if pays else "forward"


def count_rows(model: Model, batch: Batch, save: Save) -> int:
    """The numbers in one member's results."""
    layout, count = layout_of(model), np.shape(save.times)[-1]

    def results() -> State:
        outputs = {name: jnp.zeros((count, *output_shape(model, name))) for name in save.outputs}
        if save.reduce is None:
            return outputs
        values = {name: jnp.zeros(array.shape[1:]) for name, array in batch.members.items()}
        zero, final = jnp.zeros(()), {name: values[name] for name in layout.states}
        peaks = dict.fromkeys(save.peaks, zero)
        solution = Solution(outputs, final, peaks, peaks, zero, zero, zero, zero)
        return save.reduce(solution, values, jnp.zeros(count)).results

    with precision():
        return sum(math.prod(each.shape) for each in jax.eval_shape(results).values())
