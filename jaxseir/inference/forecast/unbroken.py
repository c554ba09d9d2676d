"""New values from the last row on, within one run. A model with a delay needs its own past."""

from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.inference.problem.pieces import in_pieces
from jaxseir.inference.problem.problem import Problem
from jaxseir.model.model import Model
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import Batch, resolved
from jaxseir.runtime.mapping import Arrays


class Unbroken(NamedTuple):
    """A model in which each value that changes is in pieces, and its members.

    Only rates read pieces. A rule, a lag or a history reads the value's own, which is the old one
    in `batch`. So `probe` has the last member twice, with the old and the new: they must agree.
    """

    model: Model
    batch: Batch
    probe: Batch

    @classmethod
    def of(cls, problem: Problem, before: Arrays, after: Arrays, now: np.ndarray) -> "Unbroken":
        model = lifted(problem.plain_model, problem.model_keys)
        size = max(map(len, (*before.values(), *after.values())))
        old, new = (
            resolved(problem.model, Batch((size,), problem.batch(each).members), problem.model_keys)
            for each in (before, after)
        )
        members = {key: old[key] for key in (*model.parameters, *model.compartments)}
        now, renewed = np.broadcast_to(now, size)[:, None], {}
        for name in [*model.parameters]:
            if name in problem.breaks:
                pieces, times = f"{name}_pieces", f"{name}_times"
                levels = old[pieces], new[pieces]
                breaks = np.hstack([np.minimum(old[times], now), now, np.maximum(new[times], now)])
            elif not np.array_equal(old[name], new[name], equal_nan=True):
                levels, breaks = (old[name][:, None], new[name][:, None]), now
                renewed[name] = new[name]
            else:
                continue
            model = in_pieces(model, name, np.arange(breaks.shape[1], dtype=float))
            members |= {f"{name}_pieces": np.concatenate(levels, 1), f"{name}_times": breaks}
        twice = {k: np.array([a[-1], renewed.get(k, a)[-1]]) for k, a in members.items()}
        return cls(model, Batch((size,), members), Batch((2,), twice))


def refused() -> InputError:
    return InputError(
        "in a model with a delay, a forecast can change only values that rates alone read: no "
        "compartment, lag, or number of a change or a pulse",
        code=Code.UNSUPPORTED,
        field="values",
    )
