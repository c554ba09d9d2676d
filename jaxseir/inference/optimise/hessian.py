"""The Hessian of the loss, by central differences of its autodiff gradient.

Forward mode applied twice would be exact, but the solve would take over twice as long to compile,
for the sake of one call. It would also miss the movement of a jump in the state.
"""

import copy
from dataclasses import replace

import numpy as np

from jaxseir.inference.optimise.descent import MANY
from jaxseir.inference.problem.objective import Objective

RTOL = 1e-10
STEP = 5e-4
"""The share by which a step moves the expected rows. The cube root of `RTOL` errs least."""

MISMATCH = 0.02
"""How far the differences on the two sides may disagree. Where the loss is smooth it is `STEP`."""


def hessian_at(objective: Objective, at: int, z: np.ndarray) -> np.ndarray:
    """For one problem. NaN where there is none to trust: on a corner, or if a solve fails.

    It is NaN for many unknowns too, since it costs their square in solves.
    """
    if len(z) > MANY:
        return np.full((len(z), len(z)), np.nan)
    _, _, (means,), (jacobian,), *_ = objective.evaluate(z[None], at, derivatives=True)
    precise = copy.copy(objective)
    precise.options = replace(objective.options, rtol=min(objective.options.rtol, RTOL))
    with np.errstate(all="ignore"):
        steps = STEP / np.abs(jacobian / np.hypot(means, objective.offset[at])).max(1, initial=1)
        points = z + np.concatenate([np.zeros((1, len(z))), np.diag(steps), -np.diag(steps)])
        loss, gradients, *_ = precise.evaluate(points, at, derivatives=True, rows=False)
        ahead, behind = (gradients[1:] - gradients[0]).reshape(2, len(z), -1) / steps[:, None]
        central = (ahead - behind) / 2
        size = np.sqrt(np.abs(np.diag(central)))
        smooth = np.all(np.abs(ahead + behind) <= MISMATCH * size * size[:, None])
    if not smooth or not np.isfinite(loss).all():
        return np.full_like(central, np.nan)
    return (central + central.T) / 2
