"""Distributions, for ensembles, delays and priors."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from numpy.typing import ArrayLike
from scipy import special

from jaxseir.core.errors import InputError
from jaxseir.stats.scales import Array

# Each family's arguments, the test that they must pass, and that test in words.
FAMILIES = {
    "uniform": (("a", "b"), lambda a, b: a < b, "a < b"),
    "loguniform": (("a", "b"), lambda a, b: 0 < a < b, "0 < a < b"),
    "normal": (("mean", "sd"), lambda _, sd: sd > 0, "sd > 0"),
    "lognormal": (("median", "sigma"), lambda *both: min(both) > 0, "median > 0 and sigma > 0"),
    "triangular": (("a", "mode", "b"), lambda a, c, b: a <= c <= b > a, "a <= mode <= b and a < b"),
    "gamma": (("mean", "sd"), lambda *both: min(both) > 0, "mean > 0 and sd > 0"),
    "beta": (("a", "b"), lambda *both: min(both) > 0, "a > 0 and b > 0"),
}
# Libraries disagree on what the positions of these mean.
BY_KEYWORD = ("gamma", "beta")


@dataclass(frozen=True)
class Distribution:
    """One of the named families. `str()` gives text that reads back as the same."""

    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        keywords = [f"{k}=" * (self.family in BY_KEYWORD) for k in FAMILIES[self.family][0]]
        listed = (
            f"{k}{x!r}".removesuffix(".0") for k, x in zip(keywords, self.arguments, strict=True)
        )
        return f"{self.family}({', '.join(listed)})"

    @property
    def continuous(self) -> bool:
        return True

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value."""
        ends = {"normal": (-math.inf, math.inf), "beta": (0.0, 1.0)}
        ends |= dict.fromkeys(("lognormal", "gamma"), (0.0, math.inf))
        return ends.get(self.family, (self.arguments[0], self.arguments[-1]))

    def ppf(self, u: ArrayLike) -> np.ndarray:
        """The quantiles at the levels `u`."""
        u, a, b = np.asarray(u, float), self.arguments[0], self.arguments[-1]
        match self.family:
            case "uniform":
                return np.minimum(a + (b - a) * u, b)
            case "loguniform":
                return np.clip(np.exp(math.log(a) + (math.log(b) - math.log(a)) * u), a, b)
            case "normal":
                return a + b * special.ndtri(u)
            case "lognormal":
                return a * np.exp(b * special.ndtri(u))
            case "triangular":
                rise, fall = self.arguments[1] - a, b - self.arguments[1]
                left, right = np.sqrt(u * (b - a) * rise), np.sqrt((1 - u) * (b - a) * fall)
                return np.where(u * (b - a) < rise, a + left, b - right)
            case "gamma":
                return special.gammaincinv((a / b) ** 2, u) * b * b / a
            case _:
                return special.betaincinv(a, b, u)

    def log_density(self, x: Array) -> jax.Array:
        """Traceable. Outside the support it is -inf, with a derivative of 0."""
        x, (low, high) = jnp.asarray(x, float), self.support
        inside = (x > low if self.family == "lognormal" else x >= low) & (x <= high)
        return jnp.where(inside, self._log_inside(jnp.where(inside, x, self.ppf(0.5))), -jnp.inf)

    def _log_inside(self, x: jax.Array) -> Array:
        a, b = self.arguments[0], self.arguments[-1]
        match self.family:
            case "uniform":
                return -math.log(b - a)
            case "loguniform":
                return -jnp.log(x) - math.log(math.log(b) - math.log(a))
            case "normal":
                return -(((x - a) / b) ** 2) / 2 - math.log(b * math.sqrt(math.tau))
            case "lognormal":
                return -((jnp.log(x / a) / b) ** 2) / 2 - jnp.log(x * b * math.sqrt(math.tau))
            case "triangular":
                mode = self.arguments[1]
                drop = jnp.where(
                    x < mode, (mode - x) / (mode - a or 1), (x - mode) / (b - mode or 1)
                )
                return jnp.log1p(-drop) + math.log(2 / (b - a))
            case "gamma":
                shape, rate = (a / b) ** 2, a / b / b
                return xlogy(shape - 1, x) - rate * x + shape * math.log(rate) - math.lgamma(shape)
            case _:
                return xlogy(a - 1, x) + xlog1py(b - 1, -x) - special.betaln(a, b)


@dataclass(frozen=True)
class _FromScipy(Distribution):
    frozen: Any = field(repr=False)

    def __str__(self) -> str:
        listed = [repr(float(x)) for x in self.frozen.args]
        listed += [f"{key}={float(x)!r}" for key, x in self.frozen.kwds.items()]
        return f"{self.family}({', '.join(listed)})"

    @property
    def continuous(self) -> bool:
        return hasattr(self.frozen.dist, "pdf")

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    def ppf(self, u: ArrayLike) -> np.ndarray:
        return np.asarray(self.frozen.ppf(u), float)

    def _cache_key(self) -> object:
        """All that `log_density` reads. Its text is not enough: all histograms have the same."""
        return self.support, float(self.ppf(0.5)), *(part.tobytes() for part in self._spline)

    def _log_inside(self, x: jax.Array) -> Array:
        """JAX cannot trace SciPy, so this is a spline through its log density."""
        knots, cubics = map(jnp.asarray, self._spline)
        z = self._unbounded(x, jnp)
        piece = jnp.clip(jnp.searchsorted(knots, z) - 1, 0, len(knots) - 2)
        # Past the last knot the curve goes on along its tangent.
        within = jnp.clip(z, knots[0], knots[-1])
        h, (c3, c2, c1, c0) = within - knots[piece], cubics[:, piece]
        beyond = jnp.clip(z - within, -1e3, 1e3) * (c1 + h * (2 * c2 + 3 * h * c3))
        return c0 + h * (c1 + h * (c2 + h * c3)) + beyond

    def _unbounded(self, x: Array, xp: ModuleType) -> Array:
        low, high = self.support
        if math.isinf(low) and math.isinf(high):
            return x
        above = xp.log(x - low) if math.isfinite(low) else 0
        return above - xp.log(high - x) if math.isfinite(high) else above

    @cached_property
    def _spline(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.interpolate import CubicSpline

        if not self.continuous:
            raise InputError(f"{self} is discrete, so it has no density")
        tails = special.ndtr(-np.sinh(np.linspace(1e-3, 3.7, 1500)))
        with np.errstate(all="ignore"):
            x = np.concatenate([self.frozen.ppf(tails), self.frozen.isf(tails)])
            z, first = np.unique(self._unbounded(x, np), return_index=True)
            heights = self.frozen.logpdf(x[first])
        usable = np.isfinite(z) & np.isfinite(heights)
        return z[usable], CubicSpline(z[usable], heights[usable]).c


def from_scipy(frozen: Any, name: str) -> Distribution:
    if not hasattr(frozen, "dist"):
        raise InputError(
            f"{name}: give the distribution its arguments, as in scipy.stats.norm(1, 2)"
        )
    quartiles = frozen.ppf(0.25), frozen.ppf(0.75)
    if np.ndim(quartiles[0]) or not np.isfinite(quartiles).all():
        raise InputError(f"{name}: scipy.stats.{frozen.dist.name} needs valid, single arguments")
    return _FromScipy(f"scipy.stats.{frozen.dist.name}", tuple(map(float, quartiles)), frozen)
