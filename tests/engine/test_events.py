"""Switches and pulses, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

TIGHT = {"rtol": 1e-10}


def inflow(rate, /, **parameters):
    flows = {"arrival": js.Flow(None, "X", lambda t, y, p: rate(t, p))}
    return js.Model("inflow", {"X": 0}, parameters, flows=flows)


def vaccination(S):
    flows = {
        "infection": js.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
        "vaccination": js.Flow("S", "R", lambda t, y, p: p.v * y.S),
    }
    return js.Model("vaccination", {"S": S, "I": 0, "R": 0}, {"beta": 1e-6, "v": 0}, ["I"], flows)


GROWTH = js.Model.from_vector_field(
    lambda t, y, p: [(p.beta - 0.2) * y.I], {"I": 1000}, {"beta": 0.4, "T": 10}, ["I"]
).with_change("beta", at="T", value=0.1)


def test_s7_a_short_window_between_outputs_is_not_missed():
    model = vaccination(1e6).with_change("v", at=200, until=200.5, value=0.6)
    assert js.simulate(model, times=[0, 365])["S"][-1] == pytest.approx(740_818.22, rel=1e-7)


def test_s8_output_at_a_pulse_is_after_it_at_both_ends():
    model = vaccination(80_000).with_pulse("S", "R", fraction=0.25, at=[0, 30, 60])
    run = js.simulate(model, times=[0, 30, 60], outputs=["S", "infection"])
    assert_allclose(run["S"], [60_000, 45_000, 33_750], rtol=1e-14)
    assert not run["infection"].any()


def test_s9_a_pulse_moves_no_more_than_there_is():
    model = vaccination(100_000).with_pulse("S", "R", amount=3000, every=1)
    run = js.simulate(model, times=np.arange(41))
    assert_allclose(run["S"], np.maximum(100_000 - 3000 * np.arange(41), 0), atol=1e-8)
    assert run["S"][34] == 0
    assert_allclose(run["S"] + run["R"], 100_000)


@pytest.mark.parametrize("times", [[0, 20], np.arange(21)], ids=["between", "on an output"])
def test_s10_a_switch_time_has_its_derivative(x64, times):
    def last(T):
        return js.pure.solve(GROWTH, {"T": T}, times=times, **TIGHT)["I"][-1]

    assert_allclose(jax.value_and_grad(last)(10.0), [2718.2818285, 815.4845485], rtol=1e-8)


def test_a_switch_time_has_its_second_derivative(x64):
    def last(T):
        return js.pure.solve(GROWTH, {"T": T}, times=[0, 20], **TIGHT)["I"][-1]

    assert jax.hessian(last)(10.0) == pytest.approx(0.09 * 1000 * np.e, rel=1e-6)


def test_switch_times_may_be_integers_and_differ_between_members():
    T = np.array([0, 3, 10, 20, 30])
    before = np.clip(T, 0, 20)
    expected = 1000 * np.exp(0.2 * before - 0.1 * (20 - before))
    assert_allclose(js.simulate(GROWTH, {"T": T}, times=[0, 20])["I"][:, -1], expected, rtol=1e-6)


def test_s11_an_inflow_that_starts_on_an_output_time():
    run = js.simulate(inflow(lambda t, p: jnp.where(t < 1, 0, 60)), times=[0, 1, 2])
    assert_allclose(run["X"], [0, 0, 60], atol=1e-12)


KNOTS = np.array([0, 50, 50.1, 50.2, 365])


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, p: jnp.abs(t - 200) < 0.25, 0.5),
        (lambda t, p: t % 7 < 0.1, 5.3),
        (lambda t, p: (t - 400) % 7 >= 6.9, 5.3),
        (lambda t, p: t // 100, 100 + 200 + 3 * 65),
        (lambda t, p: jnp.floor(t / 0.7) == 100, 0.7),
        (lambda t, p: jnp.maximum(0, 1 - jnp.abs(t - 99) * 10), 0.1),
        (lambda t, p: jnp.interp(t, KNOTS, jnp.array([0, 0, 30.0, 0, 0])), 3),
        (lambda t, p: jnp.array([0, 0, 30.0, 0, 0, 0])[jnp.searchsorted(KNOTS, t)], 3),
        (lambda t, p: jnp.zeros(366).at[70].set(4)[t.astype(int)], 4),
        (lambda t, p: jax.lax.cond((t > 9) & (t <= 9.1), lambda: 20.0, lambda: 0.0), 2),
    ],
)
def test_conditions_on_t_in_python_are_found_unasked(rate, total):
    assert js.simulate(inflow(rate), times=[0, 365])["X"][-1] == pytest.approx(total, rel=1e-9)


def test_a_jump_that_cannot_be_foreseen_is_still_crossed():
    model = inflow(lambda t, p: jnp.where(t * t > 1e4, 1e3, 0))
    assert js.simulate(model, times=[0, 365])["X"][-1] == pytest.approx(265e3, rel=1e-6)


def test_overlapping_factors_multiply():
    model = inflow(lambda t, p: p.rate, rate=8)
    model = model.with_change("rate", at=1, until=3, factor=0.5).with_change(
        "rate", at=2, factor=0.25
    )
    run = js.simulate(model, times=range(5), outputs="arrival")
    assert_allclose(run["arrival"], [0, 8, 4, 1, 2])


def test_a_change_reaches_the_parameters_derived_from_it():
    model = inflow(lambda t, p: p.rate, wait=2, rate=lambda p: 1 / p.wait)
    run = js.simulate(model.with_change("wait", at=1, value=4), times=range(3))
    assert_allclose(run["X"], [0, 0.5, 0.75])


def test_periodic_pulses_meet_output_times_despite_rounding():
    model = vaccination(1).with_pulse("S", "R", fraction=0.5, every=0.1, until=0.7)
    run = js.simulate(model, times=np.arange(2, 10) / 10)
    assert_allclose(run["S"], 0.5 ** np.array([1, 2, 3, 4, 5, 6, 6, 6]))


def test_a_pulse_out_of_range_fails_its_member_alone():
    model = vaccination(1).with_parameters(f=0.5, T=1).with_pulse("S", "R", fraction="f", every="T")
    with pytest.warns(js.ResultWarning, match="2 failed: a pulse"):
        run = js.simulate(model, {"f": [0.5, 1.5, 0.5], "T": [1, 1, 0]}, times=[0, 2])
    assert run.ok.tolist() == [True, False, False]
    assert run["S"][0, -1] == 0.25


@pytest.mark.parametrize("reverse", [False, True])
def test_derivatives_across_coinciding_switches_and_pulses(x64, reverse):
    values = {"tau": 30.0, "cut": 0.5, "share": 0.2, "gap": 15.0, "doses": 40.0, "when": 12.0}
    model = (
        js.models.sir()
        .with_parameters(**values)
        .with_change("beta", at="tau", factor="cut")
        .with_change("gamma", at=30, factor=1.2)
        .with_pulse("S", "R", fraction="share", every="gap")
        .with_pulse("S", "R", amount="doses", at=["when", 5])
    )

    def last(values):
        return js.pure.solve(model, values, times=[0, 12, 50], reverse=reverse, **TIGHT)["I"][-1]

    gradient = jax.grad(last)(values)
    for name, value in values.items():
        # Where events coincide the curve bends, so each side has its own derivative.
        sides = [(last(values | {name: value + h}) - last(values)) / h for h in (1e-6, -1e-6)]
        assert any(np.isclose(gradient[name], side, rtol=1e-4, atol=0) for side in sides), name


def test_a_rule_of_the_state_has_the_second_derivative_of_its_moving_jump(x64):
    def field(t, y, p):
        return [jnp.where(p.limit < y.I, 0.1, 0.4) * y.I]

    model = js.Model.from_vector_field(field, {"I": 2}, {"limit": 100})

    def solved(limit):
        return js.pure.solve(model, {"limit": limit}, times=[0, 20], **TIGHT)["I"][-1]

    # It is proportional to limit ** (3 / 4).
    exact = 100 * np.exp(0.1 * (20 - np.log(50) / 0.4))
    found = jax.jvp(jax.grad(solved), (100.0,), (1.0,))
    assert_allclose(found, [0.75 * exact / 100, -0.75 * 0.25 * exact / 100**2], rtol=1e-6)


def test_a_mere_bend_in_the_state_adds_nothing_to_the_derivative(x64):
    def slope(rate):
        model = js.Model.from_vector_field(lambda t, y, p: [rate(y.I, p.cap)], {"I": 1}, {"cap": 5})
        return jax.grad(lambda c: js.pure.solve(model, {"cap": c}, times=[0, 4])["I"][-1])(5.0)

    compared = slope(lambda I, cap: jnp.where(cap > I, I, cap))
    assert_allclose(compared, slope(jnp.minimum), rtol=1e-8)
