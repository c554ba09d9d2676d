"""Reverse derivatives, which replay recorded steps, against forward ones and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.integrate import replay

SPRING = js.Model.from_vector_field(
    lambda t, y, p: {"x": y.v, "v": -(p.omega**2) * y.x},
    {"x": 1, "v": 0},
    {"omega": 1},
    bounds={"x": (None, None), "v": (None, None)},
)


def test_a_run_of_many_tapes_has_the_exact_gradient(x64):
    times = np.linspace(0, 1, 7)

    def total(omega, end):
        run = js.pure.solve(SPRING, {"omega": omega}, times=end * times, rtol=1e-10, reverse=True)
        return run["x"].sum()

    # From under one tape to about forty, in the lanes of one block.
    omega, end = np.array([1.1, 0.9, 1.3, 1.0, 2.0]), np.array([3.0, 40, 77, 200, 400])
    by_omega, by_end = jax.jit(jax.vmap(jax.grad(total, (0, 1))))(omega, end)
    slopes = -(np.sin(np.outer(omega * end, times)) * times).sum(1)
    assert_allclose(by_omega, slopes * end, rtol=1e-6)
    assert_allclose(by_end, slopes * omega, rtol=1e-6)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_flows_levels_and_a_table_agree_with_forward_mode(backend, monkeypatch):
    monkeypatch.setattr(replay, "TAPE_TURNS", (8, 8))
    weeks = np.arange(7.0, 140, 7)

    def infection(t, y, p):
        return p.beta[jnp.searchsorted(weeks, t, "right")] * y.S * y.I / 1e4

    model = js.Model(
        "weekly",
        {"S": 1e4, "I": 5},
        {"beta": 0.3 + 0.1 * np.sin(np.arange(20))},
        flows={
            "infection": js.Flow("S", "I", infection),
            "recovery": js.Flow("I", None, lambda t, y, p: 0.2 * y.I),
        },
    )
    asked = {"times": [0, 0.1, 0.2, 7, 8, 9, 10, 90, 140], "outputs": ["infection", "I"]}
    asked |= {"values": {"I": [5, 500]}, "by": ["beta", "I"]}
    theirs = js.sensitivity(model, **asked, mode="forward")
    monkeypatch.setenv("JAXSEIR_BACKEND", backend)
    ours = js.sensitivity(model, **asked, mode="reverse")
    for of in asked["outputs"]:
        for by in asked["by"]:
            assert_allclose(ours.derivative(of, by), theirs.derivative(of, by), 1e-8, 1e-9)


def test_a_rejected_step_that_overflows_leaves_no_nan_in_either_derivative(x64):
    model = js.Model.from_vector_field(lambda t, y, p: [-p.k * y.x**5], {"x": 30}, {"k": 1})

    def last(k):
        return js.pure.solve(model, {"k": k}, times=[0, 1e3], reverse=True, rtol=1e-9)["x"][-1]

    assert_allclose(jax.grad(last)(1.0), -1e3 * (30.0**-4 + 4e3) ** -1.25, rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(last))(1.0), 5e6 * (30.0**-4 + 4e3) ** -2.25, rtol=1e-6)
