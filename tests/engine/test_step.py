"""The engine's parts: its contract with diffrax, its hints to XLA, and true peaks."""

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
from jaxseir.integrate.member import Plan, solve_member
from jaxseir.runtime import mapping as blocks
from jaxseir.runtime.backends import xla_hints as fusion


def field(t, y):
    return {"x": jnp.cos(t) * y["x"]}


@pytest.mark.parametrize("name", ["tsit5", "dopri5", "dopri8", "bosh3", "heun"])
def test_the_unrolled_step_is_diffraxs_own(x64, name):
    solver, y, t0, t1 = solvers.as_solver(name), {"x": jnp.array(1.0)}, 0.3, 0.9
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    theirs = solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)
    ours = solvers.attempt(solver, field, t0, t1, y, field(t0, y), (1e-6, 1e-6))
    assert_allclose([ours.y["x"], ours.error["x"]], [theirs[0]["x"], theirs[1]["x"]], atol=1e-14)
    assert_allclose(ours.slope["x"], field(t1, ours.y)["x"], rtol=1e-14)


@pytest.mark.parametrize("name", ["Kvaerno3", "Kvaerno5"])
def test_the_implicit_step_is_diffraxs_own(x64, name):
    y, t0, t1 = {"x": jnp.array(1.0)}, jnp.array(0.3), jnp.array(0.35)
    solver = getattr(diffrax, name)(root_finder=optimistix.Chord(1e-13, 1e-13))
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    theirs = solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)
    ours = solvers.attempt(solver, field, t0, t1, y, field(t0, y), (1e-13, 1e-13))
    assert_allclose([ours.y["x"], ours.error["x"]], [theirs[0]["x"], theirs[1]["x"]], atol=1e-13)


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


def test_results_survive_a_refusal_of_the_hints(monkeypatch):
    def solved():
        blocks._programs.clear()
        return js.simulate("sis", {"beta": [0.2, 0.3]}, times=[0, 50])["I"]

    hinted = solved()
    for options in ("OPTIONS", "ONE_FUNCTION_OPTIONS"):
        monkeypatch.setattr(fusion, options, {"xla_cpu_no_such_option": 1})
    assert_allclose(solved(), hinted, rtol=1e-12)


def test_an_input_that_the_compiler_finds_unused_is_harmless():
    def member(values, unused):
        return jnp.where(values["x"] > 0, values["x"], values["x"] + jnp.where(False, unused, 0))

    assert_allclose(blocks.map_members("unused", member, {"x": np.arange(3.0)}, 1.0), [0, 1, 2])


def test_s15_new_values_and_batch_sizes_share_two_programs():
    compiled = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    model = js.models.sis().with_change("beta", at=3, factor=0.5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for size in range(1, 501):
            values = {("beta", "gamma", "I")[size % 3]: np.linspace(0.1, 1, size)}
            renewed = model.with_parameters(gamma=1 / size) if size % 100 == 0 else model
            js.simulate(renewed, values, times=[0, size], rtol=1e-3 / size)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiled) == 2


def test_s15_many_models_leave_a_bounded_number_of_programs(monkeypatch):
    monkeypatch.setattr(blocks, "PROGRAMS_KEPT", 4)
    monkeypatch.setattr(blocks, "_programs", type(blocks._programs)())
    for shift in range(2 * 4):
        shifted = blocks.map_members(
            ("shift", shift), lambda v, _, s=shift: v["x"] + s, {"x": np.ones(1)}
        )
        assert shifted == 1 + shift
    assert len(blocks._programs) == blocks.PROGRAMS_KEPT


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
