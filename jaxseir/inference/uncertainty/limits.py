"""Estimates that have no best value, because the likelihood rises all the way to a limit."""

import numpy as np

from jaxseir.inference.optimise.optimiser import minimise
from jaxseir.inference.optimise.search import AGREE
from jaxseir.inference.uncertainty.optimum import FARTHEST, Curvature, Optimum

FAR = 2.0
"""How far from the centre of its range, on its scale, an estimate must be to have run off."""


def running_off(optimum: Optimum, curvature: Curvature) -> np.ndarray:
    """-1 or 1 for each unknown that fits no worse further out, but worse further in. Else 0."""
    z, centre, loss = optimum.point.z, optimum.point.centre, optimum.point.loss
    side, found = np.sign(z - centre), np.zeros(len(z))
    suspects = np.flatnonzero(
        np.isfinite(z) & (np.abs(z - centre) > FAR) & (curvature.sd > FARTHEST)
    )
    if not suspects.size:
        return found
    held = np.tile(np.eye(len(z), dtype=bool)[suspects], (2, 1))
    further_out = np.repeat([True, False], len(suspects))[:, None]
    points = np.where(held, np.where(further_out, z + side, centre), z)
    which, options = np.zeros(len(points), int), {"rounds": 40, "tolerance": 1e-5}
    tried = minimise(optimum.objective.local, points, which, ~held, optimum.scaling, **options)
    outer, inner = tried.loss.reshape(2, -1)
    # A rate that runs off turns stiff, so the solve may fail before the likelihood levels out.
    onward = (outer < loss + AGREE / 10) | np.isinf(outer)
    found[suspects] = side[suspects] * (onward & (inner > loss + AGREE))
    return found
