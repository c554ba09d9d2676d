import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.studies.local_sensitivity.result import Sensitivity

TIMES = [0.0, 25.0, 50.0]


def differences(function, point, name, step=1e-5):
    h = step * (abs(point[name]) or 1)
    above, below = (function(point | {name: point[name] + s * h}) for s in (1, -1))
    return (above - below) / (2 * h)


def integrate(field, y, begin, end):
    return solve_ivp(field, (begin, end), y, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@pytest.fixture(scope="module")
def at_defaults():
    return js.sensitivity("seir-intervention", times=TIMES)


def test_the_derivatives_at_the_papers_values(at_defaults):
    assert at_defaults.derivative("I", "beta")[-1] == pytest.approx(6.899466, abs=1e-6)
    assert at_defaults.derivative("I", "alpha")[-1] == pytest.approx(-0.1135982, abs=1e-7)
    assert_allclose(at_defaults.derivative("I", "I")[0], 1)
    assert np.isnan(at_defaults.elasticity("R", "beta")[0])


def test_r0_is_worked_out_when_first_asked_for(at_defaults):
    assert "R0" not in at_defaults.outputs
    expected = {"beta": 1, "A": 1, "q": 0.6, "mu": -2.1, "gamma": -1 / 3, "delta": -1 / 6}
    for name, elasticity in (expected | {"alpha": 0, "I": 0}).items():
        assert at_defaults.elasticity("R0", name) == pytest.approx(elasticity, abs=1e-9)


def test_endemic_derivatives_match_the_closed_form(at_defaults):
    def level(p):
        exits = (p["mu"] + p["q"]) * (p["mu"] + p["delta"] + p["gamma"])
        above = p["mu"] * (p["beta"] * p["A"] * p["q"] / (p["mu"] * exits) - 1)
        return 2 * above / (p["beta"] + np.sqrt(p["beta"] ** 2 + 4 * p["alpha"] * p["mu"] * above))

    point = dict(js.load_model("seir-intervention").parameters)
    assert at_defaults["endemic(I)"] == pytest.approx(0.5808033394, abs=1e-9)
    for name in point:
        derivative = at_defaults.derivative("endemic(I)", name)
        assert derivative == pytest.approx(differences(level, point, name), rel=1e-7)


def test_an_endemic_level_follows_a_conserved_total_and_is_refused_where_there_is_none():
    with pytest.warns(js.ResultWarning, match="1 failed: the infection dies out"):
        result = js.sensitivity("sis", {"beta": [0.4, 0.05]}, measures="endemic(I)")
    assert result.ok.tolist() == [True, False]
    # I* = (S + I)(1 - gamma / beta)
    assert_allclose(result.derivative("endemic(I)", "S"), [0.75, np.nan])
    assert_allclose(result.derivative("endemic(I)", "beta"), [625, np.nan])
    with pytest.raises(js.SolveError, match="dies out"):
        js.sensitivity("sis", {"beta": 0.05}, measures="endemic(I)")


def test_a_weakly_damped_stiff_equilibrium():
    def field(t, y, p):
        new = p.beta * y.S * y.I
        return [0.02 - new - 0.02 * y.S, new - 35.86 * y.E, 35.84 * y.E - 100.02 * y.I]

    model = js.Model.from_vector_field(
        field, {"S": 0.9, "E": 0, "I": 1e-4}, {"beta": 1800}, ["E", "I"]
    )
    result = js.sensitivity(model, measures=["endemic(S)", "endemic(I)"], by="beta")
    assert result["endemic(I)"] == pytest.approx(1.887373743e-4, rel=1e-8)
    assert result.elasticity("endemic(I)", "beta") == pytest.approx(1 / 16.986363687, rel=1e-7)


def test_a_batch_equals_its_members_and_flags_a_failure(at_defaults):
    values = {"beta": np.array([0.2, np.nan, 0.3])[:, None], "q": [0.1, 0.2]}
    with pytest.warns(js.ResultWarning, match="2 failed: 'beta' is NaN"):
        batch = js.sensitivity("seir-intervention", values, times=TIMES)
    assert batch.derivative("I", "mu").shape == (3, 2, 3)
    assert_allclose(batch.elasticity("I", "beta")[0, 0], at_defaults.elasticity("I", "beta"))
    assert np.isnan(batch.derivative("I", "mu")[1]).all()
    assert batch.ok.sum() == 4
    again = Sensitivity.from_dict(json.loads(json.dumps(batch.to_dict(), allow_nan=False)))
    assert again.summary() == batch.summary()
    assert again.to_frame().equals(batch.to_frame())
    assert again.plot().axes


EVENTS = {
    "beta": 0.3,
    "gamma": 0.1,
    "S": 990.0,
    "I": 10.0,
    "change1_at": 12.0,
    "change1_until": 33.0,
    "change1_factor": 0.5,
    "pulse1_at": 7.0,
    "pulse1_amount": 50.0,
    "pulse2_every": 20.0,
    "pulse2_fraction": 0.1,
}


def eventful_by_scipy(p):
    events = [(p["change1_at"], "on"), (p["change1_until"], "off"), (p["pulse1_at"], "doses")]
    events += [(k * p["pulse2_every"], "share") for k in (1, 2)]
    y, now, beta = np.array([p["S"], p["I"], 0]), 0, p["beta"]
    for time, event in [*sorted(events), (50, "end")]:

        def field(t, y, beta=beta):
            new = beta * y[0] * y[1] / y.sum()
            return [-new, new - p["gamma"] * y[1], p["gamma"] * y[1]]

        y, now = integrate(field, y, now, time), time
        beta = {"on": p["beta"] * p["change1_factor"], "off": p["beta"]}.get(event, beta)
        moved = {"doses": p["pulse1_amount"], "share": p["pulse2_fraction"] * y[0]}.get(event, 0)
        y = y + moved * np.array([-1, 0, 1])
    return y[1]


def test_derivatives_across_switches_and_pulses_match_finite_differences():
    model = js.load_model("sir").with_change("beta", at=12, until=33, factor=0.5)
    model = model.with_pulse("S", "R", amount=50, at=7).with_pulse("S", "R", fraction=0.1, every=20)
    result = js.sensitivity(model, times=TIMES)
    assert set(result.values) == {*EVENTS, "R"}
    for name in EVENTS:
        expected = differences(eventful_by_scipy, EVENTS, name)
        assert result.derivative("I", name)[-1] == pytest.approx(expected, rel=1e-6), name


def test_a_model_with_no_r0_that_unpacks_its_parameters():
    def field(t, y, p):
        beta, gamma = p
        return (beta - gamma) * y.I

    model = js.Model.from_vector_field(field, {"I": 1000}, {"beta": 0.4, "gamma": 0.2})
    result = js.sensitivity(model.with_change("beta", at=10, value=0.1), times=[0, 20])
    assert result.derivative("I", "change1_at")[-1] == pytest.approx(815.4845, abs=1e-3)
    assert result.derivative("I", "change1_value")[-1] == pytest.approx(1e4 * np.e)
    with pytest.raises(js.InputError, match="infected"):
        result.derivative("R0", "beta")


def test_values_that_follow_formulas_have_derivatives_and_pass_them_on():
    model = js.Model(
        compartments={"X": lambda p: 2 * p.N},
        parameters={"N": 50, "days": 4, "rate": lambda p: 1 / p.days},
        flows={"decay": js.Flow("X", None, lambda t, y, p: p.rate * y.X)},
    ).with_change("days", at=1, factor=2)
    result = js.sensitivity(model, times=[0, 3], by=["N", "days", "rate", "X"])
    found = {name: result.elasticity("X", name)[-1] for name in result.values}
    assert found == pytest.approx({"N": 1, "X": 1, "days": 0.5, "rate": -0.75})


def test_the_peak_and_its_time():
    def peak(p):
        def field(t, y):
            return [-p["beta"] * y[0] * y[1], (p["beta"] * y[0] - p["gamma"]) * y[1]]

        def turning(t, y):
            return p["beta"] * y[0] - p["gamma"]

        found = solve_ivp(
            field, (0, 99), [0.999, 1e-3], "DOP853", events=turning, rtol=1e-13, atol=1e-16
        )
        return np.array([found.y_events[0][0, 1], found.t_events[0][0]])

    point, names = {"beta": 0.3, "gamma": 0.1}, ["peak(I)", "peak_time(I)"]
    result = js.sensitivity("sir", {"S": 0.999, "I": 1e-3}, times=[0, 99], measures=names, by=point)
    for by in point:
        found = [result.derivative(name, by) for name in names]
        assert_allclose(found, differences(peak, point, by), rtol=1e-6)


def test_many_inputs_and_one_result_go_in_reverse():
    rates = np.random.default_rng(0).uniform(0, 0.1, (9, 9))
    model = js.Model(
        compartments={"X": np.arange(1.0, 10)},
        parameters={"C": rates},
        groups={"age": list("abcdefghi")},
        flows={"decay": js.Flow("X", None, lambda t, y, p: p.C.sum(1) * y.X)},
    )
    result, surviving = (
        js.sensitivity(model, times=[0, 2], measures="final(X)"),
        np.exp(-2 * rates.sum(1)),
    )
    assert result.mode == "reverse"
    assert_allclose(result.derivative("final(X)", "X"), surviving, rtol=1e-7)
    by_row = -2 * np.arange(1, 10) * surviving
    assert_allclose(result.derivative("final(X)", "C"), np.tile(by_row, (9, 1)).T, rtol=1e-7)
    assert "C[a, b]" in set(result.to_frame()["by"])
    assert result.derivative("X", "C").shape == (2, 9, 9, 9)
    assert_allclose(result.derivative("X", "X")[-1], np.diag(surviving), rtol=1e-7)


def test_a_stiff_model():
    def field(t, y, p):
        return [-p.a * y.A, p.a * y.A - p.b * y.B]

    model = js.Model.from_vector_field(field, {"A": 1, "B": 0}, {"a": 0.1, "b": 1e7})
    result = js.sensitivity(model, times=[0, 20], by="a")
    assert result.elasticity("B", "a")[-1] == pytest.approx(1 - 0.1 * 20, rel=1e-5)


def test_one_infinite_derivative_does_not_spoil_the_rest():
    model = js.Model.from_vector_field(
        lambda t, y, p: -(p.a + jnp.sqrt(p.b)) * y.X, {"X": 1}, {"a": 1, "b": 0}
    )
    with pytest.warns(js.ResultWarning, match="by b are NaN or infinite"):
        result = js.sensitivity(model, times=[0, 1], by=["a", "b"])
    assert result.derivative("X", "a")[-1] == pytest.approx(-1 / np.e)


def test_a_jump_at_a_level_of_the_state_moves_with_the_level():
    model = js.Model.from_vector_field(
        lambda t, y, p: jnp.where(p.level > y.X, 1.0, 0.25), {"X": 0}, {"level": 2}
    )
    # X(5) = level + (5 - level) / 4
    result = js.sensitivity(model, times=[0, 5], by="level")
    assert result.derivative("X", "level")[-1] == pytest.approx(0.75, rel=1e-6)


def test_a_jump_that_autodiff_leaves_out_is_not_passed_over_in_silence():
    model = js.Model.from_vector_field(
        lambda t, y, p: 1 - 0.75 * jnp.floor(y.X / p.level), {"X": 0}, {"level": 2}
    )
    with pytest.warns(js.ResultWarning, match="by level are wrong"):
        js.sensitivity(model, times=[0, 5], by="level")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "bta"}, "Did you mean 'beta'"),
        ({"by": []}, "at least one"),
        ({"outputs": "infecton"}, "Did you mean 'infection'"),
        ({"measures": "peek(I)"}, "Did you mean 'peak'"),
        ({"measures": "endemic(J)"}, "unknown output 'J'"),
        ({"measures": "peak(I)", "times": None}, "needs times"),
        ({"mode": "backward"}, "unknown mode"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(js.InputError, match=message) as caught:
        js.sensitivity("sir", **{"times": TIMES} | options)
    assert caught.value.field == list(options)[-1]
