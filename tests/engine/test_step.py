"""The engine's parts: its contract with diffrax, its error control, and true peaks."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.integrate import controller as control
from jaxseir.integrate import solvers
from jaxseir.integrate.interpolant import TSIT5_WEIGHTS, Interpolant, sampled_weights
from jaxseir.integrate.member import Plan, solve_member


def field(t, y):
    return jnp.cos(t) * y


@pytest.mark.parametrize("name", ["tsit5", "dopri5", "dopri8", "bosh3", "heun"])
def test_the_unrolled_step_and_its_interpolant_are_diffraxs_own(x64, name):
    solver, y, t0, t1 = solvers.as_solver(name), jnp.ones(1), 0.3, 0.9
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    theirs = solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)
    ours = solvers.attempt(solver, field, t0, t1, y, field(t0, y), (1e-6, 1e-6))
    assert_allclose(ours.y, theirs[0], atol=1e-14)
    if name != "dopri8":  # Whose error also answers for its interpolant.
        assert_allclose(ours.error, theirs[1], atol=1e-14)
    assert abs(ours.error) >= abs(theirs[1]) - 1e-14
    assert_allclose(ours.derivative, field(t1, ours.y), rtol=1e-14)
    curve, their_curve = (
        Interpolant(t0, t1 - t0, y, ours.change, ours.q),
        solver.interpolation_cls(t0=t0, t1=t1, **theirs[2]),
    )
    for t in (0.3, 0.41, 0.77, 0.9):
        level = curve.level(curve.fraction(t))
        assert_allclose(level, their_curve.evaluate(t), rtol=1e-11)


def test_the_stored_weights_are_those_of_diffraxs_interpolant():
    assert_allclose(TSIT5_WEIGHTS, sampled_weights(diffrax.Tsit5), atol=1e-11)


@pytest.mark.parametrize("name", ["Kvaerno3", "Kvaerno5"])
def test_the_implicit_step_is_diffraxs_own(x64, name):
    y, t0, t1 = jnp.ones(1), jnp.array(0.3), jnp.array(0.35)
    solver = getattr(diffrax, name)(root_finder=optimistix.Chord(1e-13, 1e-13))
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    theirs = solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)
    ours = solvers.attempt(solver, field, t0, t1, y, field(t0, y), (1e-13, 1e-13))
    last = abs(ours.q[-1]) / 300
    error = theirs[1] if abs(theirs[1]) > last else ours.q[-1] / 300
    assert_allclose([ours.y, ours.error], [theirs[0], error], atol=1e-13)


def test_a_very_fast_rate_allows_a_tight_tolerance():
    model = js.Model.from_vector_field(lambda t, y, p: [y.x, 1e6 * (y.x - y.z)], {"x": 1, "z": 1})
    run = js.simulate(model, times=[0, 5], solver="implicit", rtol=1e-11, max_steps=1000)
    assert run["z"][-1] == pytest.approx(np.exp(5) / (1 + 1e-6), rel=1e-9)


def test_the_error_follows_the_tolerance():
    for rtol in (1e-4, 1e-6, 1e-8):
        run = js.simulate("sir", {"S": 0.999, "I": 0.001}, times=[0, 1000], rtol=rtol)
        assert run["S"][-1] == pytest.approx(0.0594477683, rel=3 * rtol)


def test_step_growth_is_close_to_the_power_law(x64):
    ratios = np.logspace(-4, 2.5, 200)
    assert_allclose(control.growth(jnp.asarray(ratios), 5), 0.9 * ratios**-0.2, rtol=0.06)
    assert_allclose(control.growth(jnp.array([0, np.inf, np.nan]), 5), [10, 0.2, 0.2])


def test_a_peak_is_the_curves_own_and_has_derivatives(x64):
    plan = Plan(js.load_model("sir"), ("I",), peaks=("I", "S", "R"))

    @jax.jit
    def peak(beta):
        values = {"S": 0.999, "I": 0.001, "beta": beta}
        solution = solve_member(plan, values, [0.0, 100.0], 0.0, control.Accuracy(1e-10))
        return jnp.array([[solution.peaks[name], solution.peak_times[name]] for name in "ISR"])

    tops = peak(0.3)
    assert_allclose(tops[0], [0.3007960706, 38.3553077], rtol=1e-8)
    assert_allclose(tops[1:, 1], [0, 100])
    differences = (peak(0.3 + 1e-5) - peak(0.3 - 1e-5)) / 2e-5
    assert_allclose(jax.jacfwd(peak)(0.3), differences, rtol=1e-5, atol=1e-9)


def test_a_peak_at_a_switch_moves_with_it(x64):
    model = js.models.sir().with_parameters(tau=10).with_change("beta", at="tau", factor=0)
    plan = Plan(model, ("I",), peaks=("infection",))

    def peak_time(tau):
        solution = solve_member(plan, {"tau": tau}, [0.0, 100.0], 0.0, control.Accuracy())
        return solution.peak_times["infection"]

    assert_allclose(jax.jvp(jax.jit(peak_time), (10.0,), (1.0,)), [10, 1])
