"""Calendar times in float32, infections that underflow, and runs that are resumed."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

SIR = js.load_model("sir")
PULSED = SIR.with_parameters(tau=0).with_pulse("S", "R", fraction=0.5, at="tau")
SEASONAL = js.load_model(
    {
        "extends": "sir",
        "parameters": {"b": 0.3, "year": 20},
        "define": {"beta": "b * (1 + 0.5 * cos(2 * pi * t / year))"},
    }
)


@pytest.mark.parametrize(("zero", "day"), [(2020.3, 1 / 365), (738000, 1), (1.7e9, 86400)])
@pytest.mark.parametrize("model", [SIR, PULSED, SEASONAL])
def test_calendar_times_are_safe_in_float32(model, zero, day):
    values = {
        "beta": 0.3 / day,
        "b": 0.3 / day,
        "gamma": 0.1 / day,
        "tau": zero + 20.4 * day,
        "year": 20 * day,
    }
    values = {name: value for name, value in values.items() if name in model.parameters}
    asked = {"times": zero + day * np.arange(61), "outputs": ["infection", "S"]}
    single, double = (js.simulate(model, values, dtype=d, **asked) for d in ("float32", "float64"))
    for name in single:
        assert single[name].dtype == np.float32
        assert_allclose(single[name], double[name], rtol=3e-4)


def test_a_peak_keeps_its_date_in_float32():
    asked = {"times": 5000 + np.arange(101), "measures": ["peak_time(I)"], "n": 8}
    single, double = (
        js.ensemble(SIR, {"beta": "uniform(0.3, 0.4)"}, dtype=d, **asked)
        for d in ("float32", "float64")
    )
    assert single.mean("peak_time(I)") == pytest.approx(double.mean("peak_time(I)"), abs=0.01)


@pytest.mark.filterwarnings("ignore:js.pure is working in float32")
def test_a_traced_solve_in_float32_counts_from_the_start_or_warns():
    days = np.arange(0, 60, 0.7)
    late = js.pure.solve(SIR, times=738000 + days)["I"]
    assert_allclose(late, js.simulate(SIR, times=days)["I"], rtol=3e-4)
    with pytest.warns(js.ResultWarning, match="cannot resolve times near 738000"):
        js.pure.solve(PULSED, times=738000 + days)


def growing_between(begin, end, rate):
    def growth(t, y, p):
        return [jnp.where((t > begin) & (t < end), rate, -1) * y.I]

    return js.Model.from_vector_field(growth, {"I": 1}, infected="I")


@pytest.mark.parametrize(("dtype", "sunk"), [("float64", 720), ("float32", 80)])
def test_an_infection_that_could_have_come_back_and_gone_again_fails(dtype, sunk):
    times = [0, 2 * sunk, 4 * sunk]  # It is back at 1 by the middle time.
    with pytest.raises(js.SolveError, match="could have come back"):
        js.simulate(growing_between(sunk, 2 * sunk, 1), times=times, dtype=dtype)
    run = js.simulate(growing_between(sunk, 2 * sunk, 0.05), times=times, dtype=dtype)
    assert run["I"].tolist() == [1, 0, 0]


def test_a_later_import_does_not_hide_a_lost_infection():
    model = growing_between(720, 1440, 1).with_pulse(None, "I", amount=1, at=1995)
    with pytest.warns(js.ResultWarning, match="1 failed.*could have come back"):
        run = js.simulate(model, {"I": [1, 0]}, times=[0, 1440, 2000])
    assert run.ok.tolist() == [False, True]


def test_a_resumed_run_is_the_whole_run():
    model = js.load_model(
        {
            "extends": "seir",
            "stages": {"E": 3},
            "parameters": {"doses": "0.1 * S(0)"},
            "pulses": [{"from": "S", "to": "R", "amount": "doses", "every": 10, "start": 0}],
            "changes": [{"name": "beta", "at": 20, "factor": 0.5}],
        }
    )
    asked = {"values": {"beta": [0.4, 0.8]}, "outputs": ["S", "E", "onset"], "rtol": 1e-10}
    whole = js.simulate(model, times=[0, 20, 25, 30, 45], **asked)
    first = js.simulate(model, times=[0], **asked).resume([20])
    second = first.resume([20, 25, 30])
    assert_allclose(second["S"][:, 0], first.final["S"])
    for name in whole:
        parts = first[name], second[name][:, 1:], second.resume(45)[name]
        assert_allclose(np.hstack(parts), whole[name][:, 1:], rtol=1e-8)


def test_a_resumed_run_keeps_its_failures_and_draws_afresh():
    with pytest.warns(js.ResultWarning, match="'beta' is NaN"):
        run = js.simulate(SIR, {"beta": [0.3, np.nan]}, times=[0, 5]).resume([9])
    assert run.ok.tolist() == [True, False]
    arrivals = js.Model("arrivals", {"X": 0}, flows={"in": js.Flow(None, "X", lambda *_: 50)})
    first = js.simulate(arrivals, times=[0, 1], stochastic=True, replicates=500, seed=1, step=1)
    counts = first["X"][:, 1], first.resume([2])["X"][:, 0] - first["X"][:, 1]
    assert_allclose(np.mean(counts, axis=1), 50, atol=1)
    assert abs(np.corrcoef(counts)[0, 1]) < 0.15


def test_what_cannot_be_resumed_says_why():
    run = js.simulate(PULSED, times=[0, 5])
    with pytest.raises(js.InputError, match=r"before the end of the run \(5\)"):
        run.resume([4, 6])
    for stored in (js.Run.from_dict(run.to_dict()), pickle.loads(pickle.dumps(run))):
        with pytest.raises(js.InputError, match="saved"):
            stored.resume([6])
