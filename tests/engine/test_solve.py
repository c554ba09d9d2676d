"""`solve`: dense output, derivatives and the stiff fallback."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp

import jaxseir as js
from jaxseir.core.options import SolveOptions
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.saving import Reduced, Save
from jaxseir.simulation.solve import SHIFT, START, solve

TIGHT = SolveOptions.checked(1e-10)


def decay(**parameters):
    flows = {"out": js.Flow("I", None, lambda t, y, p: p.k * y.I)}
    return js.Model("decay", {"I": 100}, {"k": 0.1} | parameters, flows=flows)


@pytest.mark.parametrize("solver", ["auto", "implicit"])
def test_values_do_not_depend_on_the_output_grid(solver):
    model = js.models.sir().with_change("beta", at=33.3, factor=0.5)
    model = model.with_pulse("S", "R", fraction=0.1, every=20)
    fine = np.linspace(0, 100, 401)
    coarse = fine[[0, 80, 133, 134, 400]]
    many, few = (
        js.simulate(model, times=times, outputs=["I", "S", "infection"], solver=solver, rtol=1e-4)
        for times in (fine, coarse)
    )
    for name in "IS":
        assert_allclose(many[name][[0, 80, 133, 134, 400]], few[name], rtol=1e-13)
    assert_allclose(
        many["infection"].cumsum()[[80, 133, 134, 400]], few["infection"].cumsum()[1:], rtol=1e-13
    )


def test_outputs_cost_no_steps():
    run = js.simulate(decay(), times=np.linspace(0, 10, 5001), max_steps=40, solver="tsit5")
    assert_allclose(run["I"], 100 * np.exp(-0.1 * run.times), rtol=1e-7)


class OwnStep(diffrax.Tsit5):
    def step(self, *arguments):
        return super().step(*arguments)


@pytest.mark.parametrize("solver", ["auto", "implicit", "dopri8", OwnStep])
def test_each_days_count_is_accurate_from_the_first_case_to_the_far_tail(solver):
    def logs(t, u):
        S, I = np.exp(u) / (3e8 + 10)
        return [-0.4 * I, 0.4 * S - 0.2]

    curve = solve_ivp(
        logs, [0, 600], np.log([3e8, 10]), "DOP853", dense_output=True, rtol=1e-13, atol=1e-13
    ).sol
    nodes, weights = np.polynomial.legendre.leggauss(8)
    rates = [0.4 * np.exp(curve(day + (1 + nodes) / 2).sum(0)) / (3e8 + 10) for day in range(600)]
    values = {"S": 3e8, "I": 10, "beta": 0.4, "gamma": 0.2}
    run = js.simulate("sir", values, times=np.arange(601), outputs="infection", solver=solver)
    assert run["infection"][0] == 0
    assert_allclose(run["infection"][1:], np.array(rates) @ weights / 2, rtol=1e-6)


def test_a_stiff_component_is_accurate_between_steps():
    def follow(t, y, p):
        return [1e7 * (2 + jnp.sin(t) - y.x) + jnp.cos(t)]

    times = np.linspace(0, 20, 1001)
    run = js.simulate(js.Model.from_vector_field(follow, {"x": 2}), times=times, solver="implicit")
    assert_allclose(run["x"], 2 + np.sin(times), rtol=3e-7)


def test_a_brief_smooth_surge_is_not_stepped_over():
    surge = js.Flow(None, "I", lambda t, y, p: jnp.exp(-(((t - 203) / 0.4) ** 2)))
    run = js.simulate(js.Model("surge", {"I": 1}, flows={"in": surge}), times=[0, 365])
    assert run["I"][-1] == pytest.approx(1 + 0.4 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_jump_inside_a_users_own_jit_has_its_derivative(x64, wrap):
    damping = wrap(lambda I, cap: jnp.where(cap < I, 0.7, 1))
    model = js.Model.from_vector_field(
        lambda t, y, p: [damping(y.I, p.cap) * y.I], {"I": 1}, {"cap": 5}
    )

    def last(cap):
        return js.pure.solve(model, {"cap": cap}, times=[0, 4], rtol=1e-11)["I"][-1]

    found = jax.grad(last)(5.0)
    assert_allclose(found, 0.3 * 5**-0.7 * np.exp(2.8), rtol=1e-6)


def test_a_users_jit_may_have_the_name_of_one_of_jaxs():
    @jax.jit
    def floor(t):
        return 2 * t

    model = js.Model.from_vector_field(lambda t, y, p: [floor(t)], {"x": 0})
    assert js.simulate(model, times=[0, 3])["x"][-1] == pytest.approx(9)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_by_values_and_by_times(mode):
    model, k, times = decay(), np.array([[0.1], [0.3]]), np.array([1.0, 2, 5])
    batch, save = as_batch(model, {"k": k[:, 0]}), Save(times, 1.0, ("I",))
    solved = solve(model, batch, save, replace(TIGHT, mode=mode), ["k", "I", START, SHIFT])
    I, by = 100 * np.exp(-k * (times - 1)), solved.jacobian["I"]
    assert_allclose(solved.outputs["I"], I, rtol=1e-9)
    assert_allclose([by["k"], by["I"]], [-(times - 1) * I, I / 100], rtol=1e-7, atol=1e-12)
    assert_allclose(
        [by[START], by[SHIFT]], np.array([k * I, -k * I]) * (times > 1), rtol=1e-6, atol=1e-12
    )


def test_chosen_entries_a_formula_and_a_reduction():
    def last(solution, values, times):
        return Reduced({"last": solution.outputs["I"][-1]}, {"end": times[-1]})

    model = decay(rates=[0.1, 0.2, 0.3], k=lambda p: p.rates @ jnp.array([1.0, 2, 3]))
    save = Save(np.array([[1.0], [2.0]]), 0.0, ("I",), reduce=last)
    batch = as_batch(model, {"I": [100, 100]})
    solved = solve(model, batch, save, TIGHT, {"rates": [2, 0], "k": None})
    by_k = -np.array([1, 2]) * 100 * np.exp([-1.4, -2.8])
    assert_allclose(solved.jacobian["last"]["k"], by_k, rtol=1e-7)
    assert_allclose(solved.jacobian["last"]["rates"], np.outer(by_k, [3, 1]), rtol=1e-7)
    assert_array_equal(solved.extra["end"], [1, 2])
    assert solve(model, batch, save, TIGHT, {"rates": [], "k": []}).jacobian["last"]["k"].shape == (
        2,
        0,
    )


@pytest.mark.parametrize(
    ("fallback", "rates", "stiff"),
    [
        ("each", [1, 1e7], [0, 1]),
        ("all", [1, 1e7], [0, 0]),
        ("all", [1e7, 1e8], [1, 1]),
        ("never", [1e7, 1e8], [0, 0]),
    ],
)
def test_which_stiff_members_are_solved_again(fallback, rates, stiff):
    model = js.Model.from_vector_field(
        lambda t, y, p: [p.k * (2 + jnp.sin(t) - y.x)], {"x": 2}, {"k": 1}
    )
    save, options = Save(np.array([9.0]), 0.0, ("x",)), SolveOptions(fallback=fallback)
    solved = solve(model, as_batch(model, {"k": rates}), save, options)
    assert_array_equal(solved.stiff, stiff)
    assert_array_equal(solved.status == 0, (np.array(rates) == 1) | solved.stiff)
    assert_allclose(solved.outputs["x"][solved.stiff], 2 + np.sin(9), rtol=1e-6)
    assert solved.options.solver == ("implicit" if any(stiff) else "auto")


def test_each_days_count_is_accurate_under_seasonal_forcing():
    def forced(t, y, p):
        return 0.3 * (1 + 0.5 * jnp.cos(t / 3)) * y.I

    flows = {
        "infection": js.Flow(None, "I", forced),
        "out": js.Flow("I", None, lambda t, y, p: 0.3 * y.I),
    }
    days = np.arange(61)
    run = js.simulate(
        js.Model("m", {"I": 10}, infected="I", flows=flows), times=days, outputs="infection"
    )

    def rate(t):
        return 3 * (1 + 0.5 * np.cos(t / 3)) * np.exp(0.45 * np.sin(t / 3))

    assert_allclose(
        run["infection"][1:], [quad(rate, day, day + 1)[0] for day in days[:-1]], rtol=3e-7
    )


@pytest.mark.parametrize("outputs", [["I"], ["onset", "E"], ["Rt", "onset", "S"]])
def test_a_batch_saves_what_its_members_do_alone_even_when_they_fail(outputs):
    leak = js.Flow("S", None, lambda t, y, p: p.leak)
    model = (
        js.models.seir().with_parameters(leak=0).with_pulse("S", "R", fraction=0.2, at=[0, 20, 60])
    )
    model = replace(model, flows={**model.flows, "leaking": leak}, stages={"E": 2})
    batch = as_batch(model, {"beta": np.linspace(0.3, 2, 11), "leak": [0] * 10 + [5]})
    save = Save(np.array([0.0, 0, 1, 2, 3, 20, 20, 21, 59, 60, 60]), 0.0, tuple(outputs))
    together, alone = (
        solve(model, each, save, TIGHT) for each in (batch, replace(batch, separate=True))
    )
    assert together.status.nonzero()[0].tolist() == [10]
    for name in outputs:
        assert (
            np.isnan(together.outputs[name][10]).tolist()
            == (save.times > together.reached[10]).tolist()
        )
        assert_allclose(together.outputs[name], alone.outputs[name], rtol=1e-9, atol=1e-12)
