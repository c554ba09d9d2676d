"""Fits that descend by optax and reverse gradients."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxseir as js
from jaxseir.inference.optimise import descent

ADAM = optax.adam(1e-2)
DAYS = np.arange(1.0, 61)
GROWTH = js.Model(
    "growth",
    {"I": 50},
    {"beta": 0.2},
    flows={
        "infection": js.Flow(None, "I", lambda t, y, p: p.beta * y.I),
        "recovery": js.Flow("I", None, lambda t, y, p: 0.2 * y.I),
    },
)


def levels(beta, first=50):
    """The closed form, for a rate that is constant on each day."""
    return first * np.exp(np.cumsum(np.broadcast_to(beta, len(DAYS)) - 0.2))


def fit(counts, *estimate, **options):
    data = {"I": js.Counts(DAYS, counts)}
    return js.fit(GROWTH, data, estimate, likelihood="poisson", start=0, **options)


def test_a_users_optimiser_does_the_descent():
    counts = np.random.default_rng(0).poisson(levels(0.26))

    def score(x):
        return np.vander(DAYS, 2).T @ (counts - levels(*x))

    beta, first = optimize.root(score, [0.26, 50]).x
    found = fit(counts, "beta", "I", optimizer=ADAM, starts=2)
    assert found.converged
    assert_allclose([found.estimates["beta"], found.estimates["I"]], [beta, first], rtol=1e-4)
    hasty = {"optimizer": ADAM, "starts": 2, "iterations": 1}
    with pytest.warns(js.ResultWarning, match="not converged"):
        fit(counts, "beta", "I", **hasty)
    with pytest.warns(js.ResultWarning, match="2 fits have not converged"):
        fits = js.fit_many(GROWTH, [{"I": counts}] * 2, "beta,I", likelihood="poisson", **hasty)
    with pytest.warns(js.ResultWarning, match="up to t = 50 has not converged"):
        fits[0].backtest(1, [50], n=20)


def test_many_unknowns_reach_the_optimum_by_optax_and_not_without(monkeypatch):
    counts = np.random.default_rng(1).poisson(levels(0.24 + 0.1 * np.sin(DAYS / 6)))

    def loss(log_beta):
        beta, walk = np.exp(log_beta), np.diff(log_beta) / 0.2
        mean = levels(beta)
        gradient = np.cumsum((mean - counts)[::-1])[::-1] * beta - np.diff([0, *walk, 0]) / 0.2
        return np.sum(mean - counts - counts * np.log(mean / counts)) + walk @ walk / 2, gradient

    best = optimize.minimize(loss, np.full(60, np.log(0.24)), jac=True, tol=1e-10).x
    asked = {"pieces": {"beta": DAYS[:-1]}, "smoothness": 0.2}
    found = fit(counts, **asked)
    assert found.converged
    assert_allclose(found.estimates["beta"], np.exp(best), rtol=1e-3)
    monkeypatch.setattr(descent, "RUNS", 0)
    with pytest.warns(js.ResultWarning, match="not converged"):
        assert fit(counts, **asked, starts=1).point.loss > found.point.loss + 1


def test_what_is_no_optimiser_is_refused():
    with pytest.raises(js.InputError, match="optax optimiser"):
        fit(levels(0.25), "beta", optimizer=optax.adam)
