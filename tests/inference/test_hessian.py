"""The differenced Hessian where differences are at risk: at jumps, corners and loose tolerances."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import jaxseir as js
from jaxseir.inference.fitting import as_problem
from jaxseir.inference.optimise.hessian import hessian_at
from jaxseir.inference.problem.objective import Objective
from tests.inference.reference import DAYS, curvature, log_likelihood, noisy

UNKNOWNS = ["beta", "alarm", "tau"]


def infection(t, y, p):
    return p.beta * jnp.where(p.alarm < y.I, 0.7, 1) * y.S * y.I / 1e5


MODEL = js.Model(
    name="wary",
    compartments={"S": 1e5, "I": 20.0},
    parameters={"beta": 0.5, "alarm": 500.0, "tau": 40.0},
    infected=["I"],
    flows={
        "infection": js.Flow("S", "I", infection),
        "recovery": js.Flow("I", None, lambda t, y, p: 0.2 * y.I),
    },
).with_change("beta", at="tau", factor=0.8)


def infections(beta, alarm, tau):
    """By SciPy, in three smooth legs. Once past `alarm`, the infected stay above it."""

    def leg(rate, span, y, **events):
        def field(t, y):
            return np.array([-1, 1]) * rate * y[0] * y[1] / 1e5 - [0, 0.2 * y[1]]

        return integrate.solve_ivp(field, span, y, "DOP853", None, True, rtol=1e-12, **events)

    def alarmed(t, y):
        return y[1] - alarm

    alarmed.terminal = True
    first = leg(beta, (0, tau), [1e5, 20], events=alarmed)
    second = leg(0.7 * beta, (first.t[-1], tau), first.y[:, -1])
    third = leg(0.56 * beta, (tau, DAYS[-1]), second.y[:, -1])
    legs = first, second, third
    return -np.diff([next(x for x in legs if t <= x.t[-1]).sol(t)[0] for t in (0, *DAYS)])


@pytest.fixture(scope="module")
def counts():
    return noisy(infections(0.5, 500, 30.5))


def hessian(counts, x, **options):
    problem = as_problem(MODEL, {"infection": counts}, UNKNOWNS, {"dispersion": 20}, **options)
    return hessian_at(Objective([problem]), 0, problem.scales.point(np.array(x)))


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_it_follows_a_switch_and_a_jump_in_the_state(counts, rtol):
    x = [0.5, 500, 30.5]
    _, expected = curvature(
        lambda *x: -log_likelihood("negbin", counts, infections(*x), 20), x, step=1e-4
    )
    assert hessian(counts, x, rtol=rtol) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("tau", [30, 30.0001])
def test_a_corner_has_none(counts, tau):
    """A switch that crosses the end of a row makes the gradient jump."""
    assert np.isnan(hessian(counts, [0.5, 500, tau])).all()
