"""What the theory of an incidence βSI/f(I) assumes of f."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from jaxseir.analysis.equilibria.system import STATE, System
from jaxseir.model.dynamics import parameters
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import theorems_of
from jaxseir.model.theorems import Inhibition


@np.errstate(all="ignore")
def hypotheses(system: System) -> tuple[dict[str, bool] | None, float | None]:
    """Checked on a grid. H1: f(0) > 0, and f rises. H2: I/f(I) rises up to some ζ, then falls."""
    found = [each for each in theorems_of(system.model) if isinstance(each, Inhibition)]
    if not found or system.model.groups:
        return None, None

    def curve(levels: np.ndarray) -> np.ndarray:
        """f, f', and f − I f' as a share of f, which has the sign of (I/f)'."""
        f, derivative = system.map(partial(_inhibition, found[0]), levels[:, None])
        return np.stack([f, derivative, 1 - levels * derivative / f])

    grid = system.size * np.append(0, np.geomspace(1e-12, 1e12, 2401))
    f, derivative, rise = curve(grid)
    inside = (grid > 1e-9 * system.size) & (grid <= system.size) & np.isfinite(f)
    first = f[0] > 0 and np.all(derivative[inside] > 0) and not np.any(derivative[1:] < 0)
    resolved = np.flatnonzero(np.abs(rise) > 1e-10)
    flips = np.flatnonzero(np.diff(np.sign(rise[resolved])))
    second, zeta = len(flips) == 1 and rise[resolved[0]] > 0, None
    if second:
        low, high = grid[resolved[flips[0] : flips[0] + 2]].tolist()
        zeta = brentq(lambda x: curve(np.array([x]))[2, 0], low, high, xtol=1e-15 * high)
    return {"H1": bool(first), "H2": bool(second)}, zeta  # pyright: ignore[reportReturnType]


def _inhibition(of: Inhibition, model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    """f and its derivative, in a state whose entries are all I."""
    p = parameters(model, values)
    return jax.value_and_grad(lambda I: jnp.asarray(of.f(I, p), float))(jnp.max(values[STATE]))
