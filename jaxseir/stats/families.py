"""How an observation scatters round its expected value: the four likelihoods."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxseir.core.errors import in_field, unknown_name
from jaxseir.stats.scales import Array

FLOOR = 1e-60
"""Added to an expected count, so that a case where the model has none is costly but finite."""

POISSON_DISPERSION = 1e12
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Family:
    """A likelihood of `y`, given the expected value `m` and the dispersion `s`.

    `log_density` is JAX, and the rest is NumPy.
    """

    name: str
    dispersion: str | None = "sd"
    """What `s` is called, if there is one."""
    counts = False
    signed = False

    def dispersion_key(self, series: str) -> str:
        """What a series' `s` is called among a fit's values."""
        return f"{series}.{self.dispersion}"

    def log_density(self, y: Array, m: Array, s: Array) -> jax.Array:
        raise NotImplementedError

    def score(self, y: Array, m: Array, s: Array) -> Array:
        """The derivative of the log density by `m`."""
        raise NotImplementedError

    def information(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        """Roughly the curvature in `m` and in log `s`, but never negative."""
        raise NotImplementedError

    def residual(self, y: Array, m: Array, s: Array) -> Array:
        """The normal score with the same tail probability as `y`."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, m: Array, s: Array) -> Array:
        raise NotImplementedError

    def first_dispersion(self, y: Array, m: Array) -> Array:
        """A dispersion that suits these residuals, along the last axis."""
        raise NotImplementedError

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        """Exact data would otherwise send the likelihood to infinity."""
        return 1e-6, math.inf


class _Counting(Family):
    counts = True

    def tails(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        """The probabilities of less than `y` and of at least `y`, for `y` above 0."""
        raise NotImplementedError

    def residual(self, y: Array, m: Array, s: Array) -> Array:
        below, at_least = self.tails(np.where(y > 0, y, 1), m, s)
        up_to, above = self.tails(y + 1, m, s)
        low, high = np.where(y > 0, below, 0) + up_to, np.where(y > 0, at_least, 1) + above
        return np.sign(high - low) * special.ndtri(np.clip(np.minimum(low, high) / 2, 1e-300, 1))


class Poisson(_Counting):
    name, dispersion = "poisson", None

    def log_density(self, y: Array, m: Array, s: Array) -> jax.Array:
        return y * jnp.log(m) - m - _log_rising(y, 1.0)

    def score(self, y: Array, m: Array, s: Array) -> Array:
        return y / m - 1

    def information(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return 1 / m, 0 * m

    def tails(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return special.gammaincc(y, m), special.gammainc(y, m)

    def sample(self, rng: np.random.Generator, m: Array, s: Array) -> Array:
        return rng.poisson(np.minimum(m, 1e18)).astype(float)


class NegativeBinomial(_Counting):
    name, dispersion = "negbin", "dispersion"

    def log_density(self, y: Array, m: Array, s: Array) -> jax.Array:
        return y * jnp.log(m) - (y + s) * jnp.log1p(m / s) + _log_rising(y, s) - _log_rising(y, 1.0)

    def score(self, y: Array, m: Array, s: Array) -> Array:
        return (y / m - 1) * s / (m + s)

    def information(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return s * (y + s) / (m + s) ** 2 / m, 0.5 * (m / (m + s)) ** 2

    def tails(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return special.betaincc(y, s, m / (m + s)), special.betainc(y, s, m / (m + s))

    def sample(self, rng: np.random.Generator, m: Array, s: Array) -> Array:
        return rng.poisson(np.minimum(rng.gamma(s, m / s), 1e18)).astype(float)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return 1 / np.clip(np.nanmean(np.log((y + 0.5) / (m + 0.5)) ** 2, -1), 1e-4, 1)

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        return 0.0, POISSON_DISPERSION


class Normal(Family):
    name, signed = "normal", True

    def log_density(self, y: Array, m: Array, s: Array) -> jax.Array:
        return -0.5 * ((y - m) / s) ** 2 - jnp.log(s) - _LOG_ROOT_TAU

    def score(self, y: Array, m: Array, s: Array) -> Array:
        return (y - m) / s**2

    def information(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return 0 * m + s**-2, 0 * m + 2

    def residual(self, y: Array, m: Array, s: Array) -> Array:
        return (y - m) / s

    def sample(self, rng: np.random.Generator, m: Array, s: Array) -> Array:
        return rng.normal(m, s)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return np.sqrt(np.nanmean((y - m) ** 2, -1))

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        return 1e-6 * float(np.nanmax(np.abs(y), initial=1e-30)), math.inf


class LogNormal(Family):
    """`m` is the median, and `s` the standard deviation of the logarithm."""

    name = "lognormal"

    def log_density(self, y: Array, m: Array, s: Array) -> jax.Array:
        return -0.5 * ((jnp.log(y) - jnp.log(m)) / s) ** 2 - jnp.log(s * y) - _LOG_ROOT_TAU

    def score(self, y: Array, m: Array, s: Array) -> Array:
        return np.log(y / m) / s**2 / m

    def information(self, y: Array, m: Array, s: Array) -> tuple[Array, Array]:
        return (m * s) ** -2, 0 * m + 2

    def residual(self, y: Array, m: Array, s: Array) -> Array:
        return np.log(y / m) / s

    def sample(self, rng: np.random.Generator, m: Array, s: Array) -> Array:
        return rng.lognormal(np.log(m), s)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return np.sqrt(np.nanmean(np.log(y / m) ** 2, -1))


FAMILIES = {each.name: each for each in (NegativeBinomial(), Poisson(), Normal(), LogNormal())}


@in_field("likelihood")
def as_family(name: object) -> Family:
    tidy = str(name).lower().replace("-", "").replace("_", "").replace(" ", "")
    tidy = {"negativebinomial": "negbin", "gaussian": "normal"}.get(tidy, tidy)
    if tidy not in FAMILIES:
        raise unknown_name("likelihood", name, FAMILIES)
    return FAMILIES[tidy]


def _log_rising(y: Array, k: Array) -> jax.Array:
    """log Γ(y + k) − log Γ(k) − y log k, by Stirling's series at k + 6.

    The plain difference loses every digit as k grows, and its derivatives are slow to compile.
    """

    def correction(x: Array) -> Array:
        r = 1 / (x * x)
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x

    far = k + 6
    shift = jnp.log(math.prod(1 + y * (1 / (k + step)) for step in range(6)))
    stirling = (y + far - 0.5) * jnp.log1p(y / far) - y + correction(y + far) - correction(far)
    return stirling + y * jnp.log1p(6 / k) - shift
