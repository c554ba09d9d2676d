"""How an observation scatters round its expected value: the likelihoods."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import special

from jaxseir.core.errors import in_field, unknown_name
from jaxseir.stats.scales import Array

FLOOR = 1e-60
"""Added to an expected count, so that a case where the model has none is costly but finite."""

SUREST = 1 - 1e-12
"""The greatest chance of a positive, so that a negative is likewise costly but finite."""

POISSON_DISPERSION = 1e12
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Family:
    """A likelihood of `y`, given the expected value `m` and the dispersion `s`.

    `n` is the number of trials, where there are any. Log densities are JAX, and the rest is NumPy.
    """

    name: str
    dispersion: str | None = "sd"
    """What `s` is called, if there is one."""
    counts = False
    signed = False
    trials = False

    def dispersion_key(self, series: str) -> str:
        """What a series' `s` is called among a fit's values."""
        return f"{series}.{self.dispersion}"

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        raise NotImplementedError

    def log_between(
        self, least: Array, most: Array, m: Array, s: Array, n: Array, terms: int
    ) -> jax.Array:
        """The log probability of a censored value. `terms` is the most counts that it may be."""
        raise NotImplementedError

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        raise NotImplementedError

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        """The derivative of the log density by `m`."""
        raise NotImplementedError

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        """Roughly the curvature in `m` and in log `s`, but never negative."""
        raise NotImplementedError

    def residual(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        """The normal score with the same tail probability as `y`."""
        raise NotImplementedError

    def residual_between(self, least: Array, most: Array, m: Array, s: Array, n: Array) -> Array:
        """That of the middle of a censored value's probability."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        raise NotImplementedError

    def first_dispersion(self, y: Array, m: Array) -> Array:
        """A dispersion that suits these residuals, along the last axis."""
        raise NotImplementedError

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        """Exact data would otherwise send the likelihood to infinity."""
        return 1e-6, math.inf


class _Counting(Family):
    counts = True

    def tails(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        """The probabilities of less than `y` and of at least `y`, for `y` above 0."""
        raise NotImplementedError

    def log_between(
        self, least: Array, most: Array, m: Array, s: Array, n: Array, terms: int
    ) -> jax.Array:
        y = least + np.arange(terms).reshape(-1, *[1] * np.ndim(m))
        logs = jnp.where(y <= most, self.log_density(jnp.minimum(y, most), m, s, n), -jnp.inf)
        top = jax.lax.stop_gradient(logs.max(0))
        return top + jnp.log(jnp.exp(logs - top).sum(0))

    def residual(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return self.residual_between(y, y, m, s, n)

    def residual_between(self, least: Array, most: Array, m: Array, s: Array, n: Array) -> Array:
        below, at_least = self.tails(np.where(least > 0, least, 1), m, s, n)
        up_to, above = self.tails(most + 1, m, s, n)
        low, high = np.where(least > 0, below, 0) + up_to, np.where(least > 0, at_least, 1) + above
        return np.sign(high - low) * special.ndtri(np.clip(np.minimum(low, high) / 2, 1e-300, 1))


class _Gaussian(Family):
    """Normal on some scale. A censored value whose least is 0 has no lower limit."""

    def standard(self, y: Array, m: Array, s: Array, xp: ModuleType) -> Array:
        raise NotImplementedError

    def log_between(
        self, least: Array, most: Array, m: Array, s: Array, n: Array, terms: int
    ) -> jax.Array:
        high = self.standard(most, m, s, jnp)
        low = jnp.where(least > 0, self.standard(jnp.where(least > 0, least, 1), m, s, jnp), high)
        # Far up, the two probabilities are both 1 and their difference is lost. So mirror them.
        flip = (least > 0) & (low > 0)
        upper, lower = log_ndtr(jnp.where(flip, -low, high)), log_ndtr(jnp.where(flip, -high, low))
        return upper + jnp.log1p(-jnp.exp(jnp.where(least > 0, lower - upper, -jnp.inf)))

    def residual(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return self.standard(y, m, s, np)

    def residual_between(self, least: Array, most: Array, m: Array, s: Array, n: Array) -> Array:
        low, high = (special.ndtr(self.standard(y, m, s, np)) for y in (least, most))
        return special.ndtri(np.clip((low * (least > 0) + high) / 2, 1e-300, 1 - 1e-16))


class Poisson(_Counting):
    name, dispersion = "poisson", None

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        return y * jnp.log(m) - m - _log_rising(y, 1.0)

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return m

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return y / m - 1

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return 1 / m, 0 * m

    def tails(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return special.gammaincc(y, m), special.gammainc(y, m)

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        return rng.poisson(np.minimum(m, 1e18)).astype(float)


class NegativeBinomial(_Counting):
    name, dispersion = "negbin", "dispersion"

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        return y * jnp.log(m) - (y + s) * jnp.log1p(m / s) + _log_rising(y, s) - _log_rising(y, 1.0)

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return m + m * m / s

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return (y / m - 1) * s / (m + s)

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return s * (y + s) / (m + s) ** 2 / m, 0.5 * (m / (m + s)) ** 2

    def tails(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return special.betaincc(y, s, m / (m + s)), special.betainc(y, s, m / (m + s))

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        return rng.poisson(np.minimum(rng.gamma(s, m / s), 1e18)).astype(float)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return 1 / np.clip(np.nanmean(np.log((y + 0.5) / (m + 0.5)) ** 2, -1), 1e-4, 1)

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        return 0.0, POISSON_DISPERSION


class Binomial(_Counting):
    """The chance of a positive is `m / n`."""

    name, dispersion, trials = "binomial", None, True

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        ways = _log_rising(n, 1.0) - _log_rising(y, 1.0) - _log_rising(n - y, 1.0)
        return ways + y * jnp.log(m / n) + (n - y) * jnp.log1p(-m / n)

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return m * (1 - m / n)

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return (y - m) / self.variance(m, s, n)

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return 1 / self.variance(m, s, n), 0 * m

    def tails(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        shape = y, np.maximum(n - y + 1, 1e-300), m / n
        return special.betaincc(*shape), special.betainc(*shape)

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        return rng.binomial(np.round(n).astype(int), np.clip(m / n, 0, 1)).astype(float)


class BetaBinomial(Binomial):
    """The chance of a row is itself beta, with the mean `m / n` and with a + b = `s`."""

    name, dispersion = "betabinomial", "dispersion"

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        extra = _log_rising(y, s * m / n) + _log_rising(n - y, s * (1 - m / n)) - _log_rising(n, s)
        return super().log_density(y, m, s, n) + extra

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return m * (1 - m / n) * (n + s) / (1 + s)

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        a, b = s * m / n, s * (1 - m / n)
        # Trigamma's differences, to first order.
        of_mean = (s / n) ** 2 * (y / (a * (a + y)) + (n - y) / (b * (b + n - y)))
        return np.maximum(of_mean, 1e-3 / self.variance(m, s, n)), 0.5 * (n / (n + s)) ** 2

    def tails(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        below = np.vectorize(_beta_binomial_below, [float])(y, m / n, np.minimum(s, 1e8), n)
        return below, np.where(y > n, 0, np.maximum(1 - below, 1e-12))

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        chance = np.clip(m / n, FLOOR, SUREST)
        return super().sample(rng, n * rng.beta(s * chance, s * (1 - chance)), s, n)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return np.full(np.shape(m)[:-1], 100.0)

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        return 0.0, POISSON_DISPERSION


class Normal(_Gaussian):
    name, signed = "normal", True

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        return -0.5 * ((y - m) / s) ** 2 - jnp.log(s) - _LOG_ROOT_TAU

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return 0 * m + s**2

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return (y - m) / s**2

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return 0 * m + s**-2, 0 * m + 2

    def standard(self, y: Array, m: Array, s: Array, xp: ModuleType) -> Array:
        return (y - m) / s

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        return rng.normal(m, s)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return np.sqrt(np.nanmean((y - m) ** 2, -1))

    def dispersion_bounds(self, y: np.ndarray) -> tuple[float, float]:
        return 1e-6 * float(np.nanmax(np.abs(y), initial=1e-30)), math.inf


class LogNormal(_Gaussian):
    """`m` is the median, and `s` the standard deviation of the logarithm."""

    name = "lognormal"

    def log_density(self, y: Array, m: Array, s: Array, n: Array = None) -> jax.Array:
        return -0.5 * ((jnp.log(y) - jnp.log(m)) / s) ** 2 - jnp.log(s * y) - _LOG_ROOT_TAU

    def variance(self, m: Array, s: Array, n: Array = None) -> Array:
        return m * m * np.exp(s**2) * np.expm1(s**2)

    def score(self, y: Array, m: Array, s: Array, n: Array = None) -> Array:
        return np.log(y / m) / s**2 / m

    def information(self, y: Array, m: Array, s: Array, n: Array = None) -> tuple[Array, Array]:
        return (m * s) ** -2, 0 * m + 2

    def standard(self, y: Array, m: Array, s: Array, xp: ModuleType) -> Array:
        return (xp.log(y) - xp.log(m)) / s

    def sample(self, rng: np.random.Generator, m: Array, s: Array, n: Array = None) -> Array:
        return rng.lognormal(np.log(m), s)

    def first_dispersion(self, y: Array, m: Array) -> Array:
        return np.sqrt(np.nanmean(np.log(y / m) ** 2, -1))


_ALL = NegativeBinomial(), Poisson(), Normal(), LogNormal(), Binomial(), BetaBinomial()
FAMILIES = {each.name: each for each in _ALL}


@in_field("likelihood")
def as_family(name: object) -> Family:
    tidy = str(name).lower().replace("-", "").replace("_", "").replace(" ", "")
    tidy = {"negativebinomial": "negbin", "gaussian": "normal"}.get(tidy, tidy)
    if tidy not in FAMILIES:
        raise unknown_name("likelihood", name, FAMILIES)
    return FAMILIES[tidy]


def _beta_binomial_below(y: float, chance: float, s: float, n: float) -> float:
    """The probability of less than `y`. Past 20,000 terms, a beta of the same variance gives it."""
    if not y <= n:
        return 1.0
    if y > 20_000:
        s = n * (s + 1) / (s + n) - 1
        return special.betainc(s * chance, s * (1 - chance), (y - 0.5) / n)
    a, b, k = s * chance, s * (1 - chance), np.arange(y - 1)
    ratios = np.log((n - k) * (k + a) / ((k + 1) * (n - k - 1 + b)))
    first = special.betaln(b + n, a) - special.betaln(b, a)
    return min(np.exp(first + np.cumsum(np.append(0, ratios))).sum(), 1.0)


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
