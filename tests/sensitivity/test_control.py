import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseir as js
from jaxseir import jobs

VACCINATION = {
    "compartments": {"S": 1000, "E": 100, "I": 50, "N": 1165},
    "parameters": {"u": 0},
    "equations": {
        "S": "0.525 * N - 0.5 * S - 1e-4 * S * I - u * S",
        "E": "1e-4 * S * I - E",
        "I": "0.5 * E - 0.8 * I",
        "N": "0.025 * N - 0.2 * I",
    },
}
# A queue that fills at the rate a and is drained at the rate u, whose optima are closed forms.
QUEUE = """
parameters = { a = 1, u = 0, harm = 0 }
compartments = { X = 0 }
equations = { X = "a - u" }
bounds = { X = [-inf, inf] }
"""
SCALED = js.models.sir().with_parameters(u=0).with_change("beta", at=0, factor=lambda p: 1 - p.u)
TEN_DAYS = np.arange(11.0)


def drain(values=None, cap=100, budget=100, **options):
    """One program serves every cap and budget."""
    options = {"cost": "harm * X + u^2", "times": TEN_DAYS, "knots": 11} | options
    limits = {"cap": {"X": cap}, "budget": budget}
    return js.optimal_control(js.load_model(QUEUE), {"u": (0, 2)}, values, **limits | options)


@pytest.fixture(scope="module")
def vaccination():
    times = np.arange(21.0)
    return js.optimal_control(VACCINATION, {"u": (0, 0.9)}, cost="0.1 * I + u**2", times=times)


def test_optimal_vaccination_matches_pontryagins_solution(vaccination):
    assert vaccination.converged and vaccination.feasible
    assert vaccination.cost == pytest.approx(13.39672794, rel=1e-7)
    assert vaccination.baseline_cost == pytest.approx(13.45166317, rel=1e-7)
    expected = [0.190017, 0.132995, 0.084976, 0.017615]
    assert_allclose(vaccination.controls["u"][[0, 1, 2, 5]], expected, rtol=1e-3)


def test_the_plan_runs_again_as_a_model_and_in_scipy(vaccination):
    def field(t, y):
        (S, E, I, N, _), u = y, np.interp(t, vaccination.knots, vaccination.levels["u"])
        new = 1e-4 * S * I
        rates = 0.525 * N - 0.5 * S - new - u * S, new - E, 0.5 * E - 0.8 * I, 0.025 * N - 0.2 * I
        return [*rates, 0.1 * I + u * u]

    options = {"t_eval": vaccination.times, "rtol": 1e-10, "atol": 1e-12}
    peer = solve_ivp(field, (0, 20), [1000, 100, 50, 1165, 0], "DOP853", **options).y
    assert vaccination.cost == pytest.approx(peer[4, -1], rel=1e-7)
    again = js.simulate(vaccination.model, times=vaccination.times)
    for at, name in enumerate("SEIN"):
        assert_allclose(vaccination.trajectories[name], peer[at], rtol=1e-6)
        assert_allclose(again[name], peer[at], rtol=1e-6)


def test_a_cap_is_met_at_least_cost():
    plan = drain(cap=4)
    assert_allclose(plan.controls["u"], 0.6, rtol=2e-3)
    assert plan.cost == pytest.approx(3.6, rel=1e-3) and plan.baseline_cost == 0
    cap, budget = plan.constraints
    assert (cap.reached, cap.baseline) == pytest.approx((4, 10), rel=1e-3)
    assert budget.reached == pytest.approx(6, rel=1e-3) and plan.converged and plan.feasible


def test_a_budget_is_spent_where_it_does_most():
    # With the multiplier m, u = (harm (10 - t) - m) / 2 where that is positive.
    plan = drain({"harm": "1 / 5"}, budget=1.8)
    assert_allclose(plan.controls["u"], np.maximum(0.6 - TEN_DAYS / 10, 0), atol=2e-3)
    assert plan.cost == pytest.approx(10 - 0.2 * 1.8 * 8 + 0.72, rel=1e-3)
    assert plan.converged and plan.feasible
    assert plan.model.parameters["harm"] == 0.2


def test_a_cap_holds_for_every_member_of_an_ensemble():
    plan = drain({"a": "uniform(0.8, 1.2)"}, cap=4, n=8, seed=3)
    arrivals = js.ensemble(QUEUE, {"a": "uniform(0.8, 1.2)"}, times=[0, 1], n=8, seed=3)["a"]
    assert_allclose(plan.baseline_trajectories["X"][:, 1], arrivals)
    assert_allclose(plan.controls["u"], arrivals.max() - 0.4, rtol=2e-3)
    assert plan.trajectories["X"].max() == pytest.approx(4, rel=1e-3)
    assert plan.costs.shape == (8,) and "8 members" in repr(plan)


def test_an_ensemble_minimises_the_mean_cost():
    # So many members go in reverse. The mean of 10 u^2 + (10 (a - u))^2 is least at 10/11 of a's.
    arrivals = np.linspace(0.5, 1.7, 48)
    plan = drain({"a": arrivals}, final_cost="X^2", knots=[0, 1, *np.linspace(2, 10, 11)])
    best = arrivals.mean() * 10 / 11
    assert_allclose(plan.controls["u"], best, rtol=1e-3)
    assert plan.cost == pytest.approx(10 * best**2 + 100 * np.mean((arrivals - best) ** 2))


def test_each_group_gets_its_own_control_in_a_model_with_a_change():
    model = js.Model.from_vector_field(
        lambda t, y, p: [p.a - p.u],
        {"X": 100.0},
        {"a": [1.0, 2.0], "u": [0.0, 0.0]},
        groups={"age": ["young", "old"]},
    ).with_change("a", at=4.5, factor=2)
    costs = {"cost": lambda t, y, p: p.u**2, "final_cost": "(X - X(0))^2"}
    asked = {"controls": {"u": (0, [2, 2.5])}, "times": [0, 10], "knots": 3, **costs}
    plan = js.optimal_control(model, **asked)
    # Each group would drain 1/11 of its 15.5 a arrivals a day, but the old reach their bound.
    assert_allclose(plan.controls["u"], [[15.5 / 11, 2.5]] * 2, rtol=1e-5)
    assert list(plan.to_frame()) == ["time", "u[young]", "u[old]", "X"]
    # From an empty queue, that plan would go below zero.
    with pytest.warns(js.ResultWarning, match="better plans nearby cannot be solved"):
        assert not js.optimal_control(model, values={"X": 0}, **asked).converged


def test_a_plan_that_falls_short_says_so():
    with pytest.warns(js.ResultWarning, match="does not meet the cap on X: it reaches"):
        plan = drain({"a": 3}, cap=4)
    assert not plan.feasible and not plan.converged and "NO" in repr(plan)
    assert plan.constraints[0].reached == pytest.approx(10, rel=1e-3)
    with pytest.warns(js.ResultWarning, match="had not converged after 1 iterations"):
        assert not drain({"harm": 0.2}, max_iterations=1).converged


def test_the_least_distancing_that_fits_the_beds_fills_the_box():
    # Do nothing until I meets the cap, then hold it there until herd immunity.
    herd = 1000 / 3
    first = brentq(lambda S: 1000 - S + herd * np.log(S / 990) - 100, herd, 990)
    least = (0.3 * (first - herd) - 100 * np.log(first / herd)) / 10
    options = {"cost": "0.3 - beta", "cap": {"I": 100}, "times": [0, 80], "knots": 41}
    plan = js.optimal_control("sir", {"beta": (0.05, 0.3)}, **options)
    assert plan.converged and plan.feasible
    assert plan.cost == pytest.approx(least, rel=0.01)


def test_a_plan_and_its_trajectories_do_not_depend_on_the_output_times():
    asked = {"cost": "(0.3 - beta)^2", "cap": {"infection": 12}, "knots": 6}
    coarse, fine = (
        js.optimal_control("sir", {"beta": (0.05, 0.3)}, times=times, **asked)
        for times in ([0, 17, 50], np.arange(51.0))
    )
    assert coarse.feasible and coarse.constraints[0].baseline > 20
    assert_allclose(coarse.levels["beta"], fine.levels["beta"], rtol=1e-9)
    for name, curve in coarse.trajectories.items():
        assert_allclose(curve, fine.trajectories[name][[0, 17, 50]], rtol=1e-9)
    assert 11.5 < fine.trajectories["infection"].max() <= 12 * 1.001


def test_the_command_and_its_record(cli, tmp_path):
    (tmp_path / "queue.toml").write_text(QUEUE)
    asked = "control", "queue.toml", "--control", "u=0,2", "--cost", "harm * X + u^2"
    asked += "--cap", "X=8/2", "--budget", 100, "--knots", 11, "--until", 10, "--set", "a=0.9"
    code, out, _ = cli(*asked, "--json", "--out", "plan.csv", "--plot", "plan.png")
    record = json.loads(out)
    assert code == 0 and record["result"]["cost"] == pytest.approx(2.5, rel=1e-3)
    assert (tmp_path / "plan.png").stat().st_size > 10_000
    plan = jobs.parse_job(record["job"]).restore(record["result"], jobs.Context(tmp_path))
    assert plan.to_dict() == record["result"] and plan.model.parameters["a"] == 0.9

    following = QUEUE.replace("u = 0, ", "").replace("a - u", "0.9 - u(t)")
    (tmp_path / "again.toml").write_text(
        following + 'tables.u = { file = "plan.csv", column = "u" }'
    )
    assert js.simulate("again.toml", times=[0, 10])["X"][-1] == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"controls": {"beta": 1}}, "must be a pair"),
        ({"controls": {"beta": (1, 0)}}, "low below high"),
        ({"controls": {"beta": (-1, 1)}}, "negative"),
        ({"controls": ["beta"]}, "must map parameters"),
        ({"cost": "I + gama"}, "in the cost.*Did you mean 'gamma'"),
        ({"model": SCALED, "controls": {"u": (0, 1)}}, "reads 'u' once"),
        ({"cost": 3}, "an expression or a function"),
        ({"cap": 100}, "must map outputs"),
        ({"cap": {"I": -1}}, "above 0"),
        ({"budget": {"J": 1}}, "unknown name 'J' in a budget"),
        ({"knots": 1}, "knots must be a whole number"),
        ({"knots": [5, 20]}, "from 0 to 10"),
        ({"times": [3]}, "span a period"),
        ({"n": 8}, "no value is a distribution"),
        ({"values": {"beta": "uniform(0, 1)"}}, "cannot also differ"),
    ],
)
def test_bad_questions_are_refused(change, message):
    job = {"model": "sir", "controls": {"beta": (0, 1)}, "cost": "I", "times": [0, 10]}
    with pytest.raises(js.InputError, match=message) as caught:
        js.optimal_control(**job | change)
    assert caught.value.field in change
