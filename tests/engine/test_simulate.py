"""`js.simulate` against closed forms, published values and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxseir as js

SHARES = {"S": 0.999, "I": 0.001}
FIGURE_2 = {"mu": 0.2, "S": 2, "E": 1, "I": 0.5}
SEIS_1 = {"A": 0.35, "d": 0.7, "beta": 0.01, "epsilon": 0.4, "alpha": 0.24, "gamma": 0.13}


@pytest.mark.parametrize(
    ("model", "values", "time", "state"),
    [
        ("seir-intervention", {}, 25, [5.6973054346, 0.5692738778, 0.1562019282, 0.0737454663]),
        ("seir-intervention", {}, 100, [3.7616671711, 1.7431970928, 0.5811335995, 0.3871113798]),
        ("seir-intervention", FIGURE_2, 25, [4.41526912, 0.3618374188, 0.1123585384, 0.0669520015]),
        ("seir-intervention", FIGURE_2, 100, [4.84486083, 0.1010847068, 0.0299794972, 0.016049975]),
        ("seis-saturated", SEIS_1, 10, [0.50033689, 4.6678058e-6, 2.0414652e-5]),
        ("seis-saturated", {}, 10, [0.84552687, 0.74767145, 1.86405593]),
        ("seir-ratio", {}, 25, [0.9213707837, 3.8588996776, 1.0848353769, 0.445529068]),
    ],
)
def test_the_papers_trajectories(model, values, time, state):
    run = js.simulate(model, values, times=[0, time], rtol=1e-10)
    assert_allclose([run[name][-1] for name in run], state, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "slopes"),
    [
        ("sis", lambda S, I: [-0.3e-3 * S * I + 0.1 * I, 0.3e-3 * S * I - 0.1 * I]),
        (
            "seirs",
            lambda S, E, I, R: [
                0.01 * R - 0.3e-3 * S * I,
                0.3e-3 * S * I - 0.2 * E,
                0.2 * E - 0.1 * I,
                0.1 * I - 0.01 * R,
            ],
        ),
    ],
)
def test_textbook_models_match_scipy(name, slopes):
    initial = list(js.load_model(name).compartments.values())
    expected = solve_ivp(lambda t, y: slopes(*y), (0, 200), initial, rtol=1e-11, atol=1e-11).y
    assert_allclose(list(js.simulate(name, times=[0, 200]).final.values()), expected[:, -1], 1e-6)


def test_s1_final_size_and_peak():
    run = js.simulate("sir", SHARES, times=[38.3553077, 1000], start=0)
    assert_allclose([run["I"][0], run["S"][1]], [0.3007960706, 0.0594477683], rtol=1e-6)


def test_s2_loose_tolerances_give_no_negative_and_no_failure():
    values = SHARES | {"beta": 0.6, "gamma": 0.2}
    run = js.simulate("sir", values, times=np.linspace(0, 2000, 21), rtol=1e-3, atol=1e-6)
    assert min(run[name].min() for name in run) >= 0
    assert run["S"][-1] == pytest.approx(0.05945, rel=1e-2)


def test_s2_a_constant_outflow_fails_by_name_and_keeps_what_came_before():
    leak = js.Model(
        "leak", {"R": 0, "S": 1}, {"v": 0.3}, [], {"out": js.Flow("S", "R", lambda t, y, p: p.v)}
    )
    with pytest.raises(js.SolveError, match=r"t = 3\.33.*'S' went below zero"):
        js.simulate(leak, times=range(6))
    with pytest.warns(js.ResultWarning, match="1 failed"):
        run = js.simulate(leak, {"v": [0.3, 0.2]}, times=range(6))
    assert_allclose(
        run["S"], [[1, 0.7, 0.4, 0.1, np.nan, np.nan], [1, 0.8, 0.6, 0.4, 0.2, 0]], atol=1e-12
    )


@pytest.mark.parametrize(("seed", "peak_time"), [(1e-9, 102.9326), (1e-6, 68.3937)])
def test_s3_default_tolerances_follow_a_tiny_seed(seed, peak_time):
    values = {"beta": 0.4, "gamma": 0.2, "S": 1 - seed, "I": seed}
    run = js.simulate("sir", values, times=[peak_time, 1000], start=0)
    # At the peak S is 1/R0 and falls by 0.03 a day, so this holds its time to 1e-4.
    assert run["S"][0] == pytest.approx(0.5, abs=3e-6)
    assert run["R"][1] == pytest.approx(0.796812, abs=1e-6)


@pytest.mark.parametrize(("infected", "atol"), [(["I"], None), (["I"], 1e-6), ([], None)])
def test_s4_an_infection_that_sinks_to_1e_124_comes_back_on_time(infected, atol):
    def slopes(t, y, p):
        return [(1 - y.S) / 21900 - 0.9 * y.S * y.I, (0.9 * y.S - 0.15 - 1 / 21900) * y.I]

    model = js.Model.from_vector_field(slopes, {"S": 1 - 1e-4, "I": 1e-4}, infected=infected)
    times = np.r_[0, 4000, 8100:8250:0.1, 36500]
    I = js.simulate(model, times=times, atol=atol)["I"]
    assert I[1] < 1e-120
    assert times[2 + I[2:-1].argmax()] == pytest.approx(8165, abs=0.5)
    assert I[2:-1].max() == pytest.approx(0.04070, abs=1e-5)


def test_an_infection_too_small_for_a_float_is_flagged_only_if_it_would_return():
    def slopes(t, y, p):
        return [p.mu * (1 - y.S) - 6 * y.S * y.I, (6 * y.S - 1) * y.I]

    model = js.Model.from_vector_field(slopes, {"S": 1, "I": 1e-4}, {"mu": 0}, ["I"])
    with pytest.warns(js.ResultWarning, match="1 failed: the infection sank below"):
        run = js.simulate(model, {"mu": [0, 1 / 21900]}, times=[0, 36500])
    assert run.ok.tolist() == [True, False]
    assert run["I"][0, -1] == 0


def test_s5_incidence_is_exact_in_a_huge_population():
    values = {"S": 3e8 - 10, "I": 10, "beta": 0.4, "gamma": 0.2}
    run = js.simulate("sir", values, times=[0, 1], outputs="infection")
    assert_allclose(run["infection"], [0, 4.428055], rtol=2e-7)
    with pytest.warns(js.ResultWarning, match="float32 would lose the seed"):
        single = js.simulate("sir", values, times=[0, 1], outputs="infection", dtype="float32")
    assert single["infection"].dtype == np.float32


def test_s6_stiff_and_nan_members_leave_the_others_alone():
    rng = np.random.default_rng(0)
    values = {"beta": rng.uniform(0.2, 0.6, 1000), "sigma": rng.uniform(0.1, 0.5, 1000)}
    times = np.linspace(0, 200, 11)
    clean = js.simulate("seir", values, times=times)
    values["sigma"][7], values["beta"][8] = 1e6, np.nan
    with pytest.warns(js.ResultWarning, match="1 failed: 'beta' is NaN") as caught:
        run = js.simulate("seir", values, times=times)
    assert len(caught) == 1
    assert (np.flatnonzero(run.stiff), np.flatnonzero(~run.ok)) == ([7], [8])
    assert "implicit" in run.status[7]
    assert np.isnan(run["I"][8]).all()
    without_latency = js.simulate("sir", {"beta": values["beta"][7]}, times=times)
    assert_allclose(run["I"][7], without_latency["I"], rtol=1e-4)
    assert np.array_equal(np.delete(run["I"], [7, 8], 0), np.delete(clean["I"], [7, 8], 0))
    for member in (0, 6, 9, 999):
        solo = js.simulate("seir", {k: v[member] for k, v in values.items()}, times=times)
        assert_allclose(run["I"][member], solo["I"], rtol=1e-9)


def test_s14_robertsons_stiff_system():
    def slopes(t, y, p):
        a, b, c = y
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    model = js.Model.from_vector_field(slopes, {"a": 1, "b": 0, "c": 0})
    run = js.simulate(model, times=[0, 40], rtol=1e-9, atol=1e-14)
    assert_allclose(list(run.final.values()), [0.71582706872, 9.1855347646e-6, 0.28416374575], 1e-7)
    assert js.simulate(model, times=[0, 4e5], atol=1e-12).stiff


@pytest.mark.parametrize(
    ("solver", "rtol"),
    [("dopri8", 1e-8), (diffrax.Bosh3, 1e-8), (diffrax.Heun(), 1e-8), (diffrax.Euler(), 1e-10)],
)
def test_any_diffrax_solver(solver, rtol):
    run = js.simulate("sir", SHARES, times=[0, 38.3553077], solver=solver, rtol=rtol)
    assert run["I"][-1] == pytest.approx(0.3007960706, rel=1e-4 if rtol < 1e-8 else 1e-6)


@pytest.mark.parametrize(
    ("slope", "cause"),
    [(lambda t, y, p: y.X**2, "blow up"), (lambda t, y, p: jnp.sqrt(1 - t * t), "NaN or infinite")],
)
def test_a_solution_that_ends_fails_with_its_cause(slope, cause):
    with pytest.raises(js.SolveError, match=f"t = (1|0.9999).*{cause}"):
        js.simulate(js.Model.from_vector_field(slope, {"X": 1}), times=[0, 2], solver="tsit5")


def test_values_broadcast_and_people_are_conserved():
    rng = np.random.default_rng(1)
    values = {"beta": rng.uniform(0, 5, (40, 1)), "I": 10 ** rng.uniform(-6, 3, 25)}
    run = js.simulate("seir", values, times=np.linspace(0, 200, 11))
    assert run["I"].shape == (40, 25, 11)
    assert_allclose(sum(run[name] for name in run) / (990 + values["I"][:, None]), 1, rtol=1e-12)
    assert min(run[name].min() for name in run) >= 0


def test_a_run_continues_from_its_final_state():
    first = js.simulate("sir", times=[0, 30])
    second = js.simulate("sir", first.final, times=[30, 60])
    assert second["I"][-1] == pytest.approx(js.simulate("sir", times=[0, 60])["I"][-1], rel=1e-6)


def test_the_callers_precision_is_left_alone():
    assert js.simulate("sir", times=[0, 1])["I"].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": {"betta": 1}}, "unknown parameter or compartment 'betta'. Did you mean 'beta'"),
        ({"values": {"gamma": [0.1, -0.1]}}, "'gamma' must not be negative, but is -0.1"),
        ({"values": {"beta": np.nan}}, "'beta' must be finite"),
        ({"values": {"beta": "fast"}}, "'beta' must be a number"),
        ({"values": {"beta": []}}, "the batch is empty"),
        ({"values": {"beta": [1, 2], "I": [1, 2, 3]}}, r"do not broadcast: beta \(2,\), I \(3,\)"),
        ({"values": {"beta": np.ones((10**6, 1)), "I": np.ones(10**6)}}, "GB of memory"),
        ({"values": {"beta": np.ones(10**6)}, "times": np.arange(10**6)}, "GB of memory"),
        ({"times": 100}, r"such as \[0, 100\]"),
        ({"times": [0, 2, 1]}, "times must be increasing, but 1 follows 2"),
        ({"start": 1}, "no later than the first time"),
        ({"outputs": ["recovry"]}, "Did you mean 'recovery'"),
        ({"solver": "tsit"}, "Did you mean 'tsit5'"),
        ({"rtol": -1}, "rtol must be"),
        ({"device": "tpu"}, "no 'tpu' device"),
        ({"stochastic": True, "step": 1e-9}, "more than max_steps"),
        ({"replicates": 5}, "stochastic=True"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.simulate("sir", **{"times": [0, 1]} | arguments)
