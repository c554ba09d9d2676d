import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.analysis.continuation.arclength import End

MODEL = Path(__file__).parents[2] / "examples" / "quadratic_incidence.toml"


def near(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.fixture(scope="module")
def diagram():
    return js.bifurcation(MODEL, "A", (16, 18), cycles=True)


def test_a_hopf_point_and_its_fold_of_cycles(diagram):
    fold, hopf = diagram.points
    assert (hopf.kind, hopf.value, hopf.frequency) == ("hopf", near(16.83456761), near(4.01781746))
    assert hopf.lyapunov_coefficient < 0
    assert fold.kind == "fold-of-cycles"
    assert (fold.value, fold.period) == (near(16.80059467), near(1.742210016))
    (branch,) = diagram.cycles
    assert branch.ends == (End.HOPF, End.HOMOCLINIC)
    saddle = min(np.roots([9.2, -branch.values[-1], 4]))
    assert branch.low["I"][-1] == near(saddle, 1e-2)
    assert np.array_equal(branch.stable[1:], branch.periods[1:] < fold.period)
    assert diagram.to_frame().query("point == 'fold-of-cycles'").A.item() == fold.value


def test_the_cycles_at_one_value(diagram):
    assert diagram.cycles_at(16.8) == []
    inner, outer = diagram.cycles_at(16.818)
    assert (inner.period, outer.period) == (near(1.610341849), near(1.903129960))
    assert_allclose([*inner.multipliers, *outer.multipliers], [0.989612, 1.088622], 1e-6)
    assert (inner.stable, outer.stable) == (True, False)

    def field(t, y):
        return y[0] ** 2 * (16.818 - y.sum()) / (1 + 0.05 * y[0] ** 2) - 4 * y[0], 8 * y[0] - y[1]

    start, times = [*outer.state.values()], np.linspace(0, outer.period, 20_001)
    I = solve_ivp(field, times[[0, -1]], start, "DOP853", times, rtol=1e-12, atol=0).y[0]
    assert_allclose([outer.low["I"], outer.high["I"], start[0]], [I.min(), I.max(), I[-1]], 1e-6)
    assert_allclose(outer.states["I"], np.interp(outer.times, times, I), 1e-6)
    with pytest.raises(js.InputError, match="A must be a number between 16 and 18"):
        diagram.cycles_at(19)


def test_without_its_model_a_diagram_interpolates_and_says_so(diagram):
    stored = type(diagram).from_dict(json.loads(json.dumps(diagram.to_dict())))
    for other in (stored, pickle.loads(pickle.dumps(diagram))):
        assert other.summary() == diagram.summary()
        with pytest.warns(js.ResultWarning, match="interpolated"):
            periods = [cycle.period for cycle in other.cycles_at(16.818)]
        assert_allclose(periods, [1.610341849, 1.903129960], 1e-3)


def test_the_figure_has_the_least_and_the_most_of_each_cycle(diagram):
    (axes,) = diagram.plot().axes
    fold = next(line for line in axes.lines if "fold of cycles" in line.get_label())
    assert_allclose(fold.get_ydata(), diagram.points[0].ranges["I"])
    assert {"stable cycle", "unstable cycle"} <= {line.get_label() for line in axes.lines}
    with pytest.raises(js.InputError, match="R0 is 0 all along"):
        diagram.plot(against="r0")


def test_a_saved_diagram_solves_its_cycles_again(cli):
    code, text, _ = cli("bifurcation", MODEL, "A", 16.81, 16.83, "--cycles", "--json")
    Path("saved.json").write_text(text)
    # No Hopf point is in this span, so a run finds the cycle.
    (cycle,) = js.load_result("saved.json").cycles_at(16.818)
    assert (code, cycle.period) == (0, near(1.610341849))


def test_the_annual_orbit_doubles(monkeypatch):
    # The rest of the cascade would take three times as long.
    for module in ("continuation.cycle_set", "orbits.search"):
        monkeypatch.setattr(f"jaxseir.analysis.{module}.MAX_TURNS", 2)

    def new(t, y, p):
        return 1241 * (1 + p.b * jnp.cos(2 * jnp.pi * t)) * y.S * y.I

    model = js.Model.from_vector_field(
        lambda t, y, p: [0.02 * (1 - y.S) - new(t, y, p), new(t, y, p) - 73.02 * y.I],
        {"S": 0.06, "I": 1e-4},
        {"b": 0.1},
        period=1,
    )
    diagram = js.bifurcation(model, "b", (0.07, 0.11), cycles=True)
    (point,) = [point for point in diagram.points if point.period == 1]
    assert (point.kind, point.value) == ("period-doubling", near(0.07403070))
    doubled = next(branch for branch in diagram.cycles if branch.values[0] == point.value)
    assert (doubled.ends[0], {*doubled.periods}) == (End.HALVED, {2})
    assert "Cycles of more than 2 turns are not followed." in diagram.notes
    (cycle,) = [cycle for cycle in diagram.cycles_at(0.11) if cycle.period == 2]
    assert_allclose(cycle.multipliers, [-2.799519, -0.1769621], 1e-6)
    years = np.array([np.interp([0, 1], cycle.times, cycle.states[name]) for name in "SI"])
    assert_allclose(years[:, years[0].argmax()], [0.07369857, 6.511920e-5], 1e-6)


def test_a_torus_point_under_pulses_and_a_switch():
    def field(t, y, p):
        growth = p.a - jnp.where(t % 1 < 0.3, 2, 0)
        return [growth * y.x - y.y, growth * y.y + y.x]

    signed = dict.fromkeys("xy", (None, None))
    model = js.Model.from_vector_field(
        field, {"x": 1.0, "y": 0.0}, {"a": 0.0}, bounds=signed, period=1
    )
    diagram = js.bifurcation(
        model.with_pulse(None, "x", amount=1, every=1), "a", (0.5, 0.7), cycles=True
    )
    (point,) = diagram.points
    assert (point.kind, point.value, point.frequency) == ("torus", near(0.6), near(1))
    (cycle,) = diagram.cycles_at(0.55)
    multiplier = np.exp(-0.05 + 1j)
    assert_allclose(cycle.multipliers, [multiplier, multiplier.conj()], 1e-8)
    assert complex(*cycle.state.values()) == near(1 / (1 - multiplier))


def test_a_hopf_point_of_a_delay_model():
    model = js.load_model("""
        infected = ["I"]
        parameters.tau = 10
        compartments = { S = 0.9, I = 0.1 }
        define.h = "exp(-3 * delay(I, tau)) * S * I"
        equations = { S = "0.2 - h - 0.2 * S", I = "h - 0.3 * I" }
        new_infections.I = "h"
    """)
    (point,) = js.bifurcation(model, "tau", (1, 15)).points
    assert (point.kind, point.lyapunov_coefficient) == ("hopf", None)
    assert (point.value, point.frequency) == (near(11.75748697), near(0.1954716916))
    with pytest.raises(js.InputError, match="cycles are not followed for a model with a delay"):
        js.bifurcation(model, "tau", (1, 15), cycles=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('[[changes]]\nname = "beta"\nfactor = 0.5\nwhen = "I > 9"', "with a trigger"),
        ("compartments.I = { value = 1, stages = 80 }", "at most 64"),
    ],
)
def test_cycles_and_curves_refuse_by_name(change, message):
    model = js.load_model(f'extends = "sis"\n{change}')
    with pytest.raises(js.InputError, match=message):
        js.bifurcation(model, "beta", (0, 1), cycles=True)
    with pytest.raises(js.InputError, match=message):
        js.bifurcation_curves(model, {"beta": (0, 1), "gamma": (0, 1)})
