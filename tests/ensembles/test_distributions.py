import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxseir as js
from jaxseir.formats.distributions import as_distribution, is_distribution

PEERS = {
    "uniform(0.2, 1/2)": stats.uniform(0.2, 0.3),
    "loguniform(1e-9, 1e-3)": stats.loguniform(1e-9, 1e-3),
    "normal(-1, sd=2)": stats.norm(-1, 2),
    "lognormal(2, 0.5)": stats.lognorm(0.5, scale=2),
    "triangular(1, 2, 5)": stats.triang(0.25, 1, 4),
    "triangular(1, 1, 5)": stats.triang(0, 1, 4),
    "gamma(sd=2, mean=6)": stats.gamma(9, scale=2 / 3),
    "beta(a=2, b=5)": stats.beta(2, 5),
}
LEVELS = np.array([1e-6, 0.01, 0.2, 0.5, 0.77, 0.999])


@pytest.mark.parametrize("text", PEERS)
def test_a_family_matches_scipy(text, x64):
    ours, peer = as_distribution(text, "x"), PEERS[text]
    x = peer.ppf(LEVELS)
    np.testing.assert_allclose(ours.ppf(LEVELS), x, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(ours.log_density)(x), peer.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(ours.support, peer.support())
    assert as_distribution(str(ours), "x") == ours


@pytest.mark.parametrize("peer", [stats.weibull_min(1.5, scale=3), stats.t(4), stats.beta(2, 3)])
def test_a_scipy_object_has_a_traceable_density(peer, x64):
    x = peer.ppf(LEVELS)
    ours = jax.jit(as_distribution(peer, "x").log_density)(x)
    np.testing.assert_allclose(ours, peer.logpdf(x), atol=1e-6)


def test_outside_the_support_the_derivative_is_finite(x64):
    density = as_distribution("lognormal(2, 0.5)", "x").log_density
    assert jax.jit(jax.value_and_grad(density))(-1.0) == (-math.inf, 0)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("gamma(2, 3)", "by keyword"),
        ("unifrom(0, 1)", "Did you mean 'uniform'"),
        ("uniform(0,2, 0,5)", r"write uniform\(a, b\)"),
        ("uniform(1, 0)", "a < b"),
        ("loguniform(0, 1)", "0 < a"),
        ("normal(1, sigma=2)", r"normal\(mean, sd\)"),
        ("uniform(0, 1", "not a distribution"),
        (stats.norm, "its arguments"),
        (stats.norm(0, -1), "valid"),
    ],
)
def test_a_mistake_is_named(spec, message):
    assert is_distribution(spec)
    with pytest.raises(js.InputError, match=f"^rate: .*{message}"):
        as_distribution(spec, "rate")


def test_arithmetic_is_not_a_distribution():
    assert not any(map(is_distribution, ["1/4.1", "log(2) / 3", 0.3, [1, 2]]))
