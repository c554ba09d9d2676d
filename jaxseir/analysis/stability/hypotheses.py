"""What the theory of an incidence βSI/f(I) assumes of f."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from jaxseir.analysis.equilibria.system import System
from jaxseir.model.dynamics import parameters
from jaxseir.model.identity import cache_key
from jaxseir.model.spec import theorems_of
from jaxseir.model.theorems import Inhibition
from jaxseir.runtime.keyed import remembered
from jaxseir.runtime.programs import precision


def hypotheses(system: System) -> dict[str, Any]:
    """Checked on a grid. H1: f(0) > 0, and f rises. H2: I/f(I) rises up to some ζ, then falls."""
    model = system.model
    found = [each for each in theorems_of(model) if isinstance(each, Inhibition)]
    if not found or model.groups:
        return {}

    def curve(levels: jax.Array, values: Any) -> Any:
        def f(level: jax.Array) -> jax.Array:
            return jnp.asarray(found[0].f(level, parameters(model, values)), float)

        return jax.vmap(jax.value_and_grad(f))(levels)

    program = remembered(("inhibition", found[0], cache_key(model)), lambda: jax.jit(curve))

    def turn(levels: np.ndarray) -> np.ndarray:
        """f − I f', which has the sign of (I/f)', as a share of f."""
        f, slope = map(np.asarray, program(levels, system.values))
        return np.stack([f, slope, 1 - levels * slope / f])

    grid = system.size * np.append(0, np.geomspace(1e-12, 1e12, 2401))
    with precision(), np.errstate(all="ignore"):
        f, slope, rise = turn(grid)
        inside = (grid > 1e-9 * system.size) & (grid <= system.size) & np.isfinite(f)
        first = f[0] > 0 and np.all(slope[inside] > 0) and not np.any(slope[1:] < 0)
        told = np.flatnonzero(np.abs(rise) > 1e-10)
        flips = np.flatnonzero(np.diff(np.sign(rise[told])))
        second, zeta = len(flips) == 1 and rise[told[0]] > 0, None
        if second:
            low, high = grid[told[flips[0] : flips[0] + 2]].tolist()
            zeta = brentq(lambda x: turn(np.full_like(grid, x))[2, 0], low, high, xtol=1e-15 * high)
    return {"hypotheses": {"H1": bool(first), "H2": bool(second)}, "zeta": zeta}
