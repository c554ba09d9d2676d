"""The two filters against exact ones, and on each kind of model and of data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxseir as js
from jaxseir.inference.filtering import kalman

DECAY = """
parameters.gamma = 0.1
compartments.I = 40
flows.recovery = { from = "I", rate = "gamma * I" }
"""


def holds(curve, true):
    return np.mean((curve.low <= true) & (true <= curve.high))


def test_the_kalman_filter_gives_the_conjugate_posterior(monkeypatch):
    monkeypatch.setattr(kalman, "SHOCK", 0)
    monkeypatch.setattr(kalman, "OUTLIER", 0)
    days, sd = np.arange(1, 9), 0.2
    logs = np.log(5e4) + sd * np.random.default_rng(1).normal(size=8)
    options = {"priors": {"I": "lognormal(4e4, 0.3)"}, "drift": {}, "likelihood": "lognormal"}
    track = js.track(DECAY, {"I": np.exp(logs - 0.1 * days)}, {"sd": sd}, **options)
    variance = 1 / (1 / 0.3**2 + days / sd**2)
    mean = variance * (np.log(4e4) / 0.3**2 + logs.cumsum() / sd**2) - 0.1 * days
    curve = track.curve("I")
    assert track.method == "kalman"
    assert_allclose(np.log(curve.estimate), mean, atol=0.003)
    assert_allclose(np.log(curve.high / curve.low) / 3.92, np.sqrt(variance), rtol=0.03)
    joint = stats.multivariate_normal(np.full(8, np.log(4e4)), 0.3**2 + sd**2 * np.eye(8))
    assert track.log_likelihood == approx(joint.logpdf(logs) - np.sum(logs - 0.1 * days), abs=0.02)


def test_the_particle_filter_gives_the_forward_algorithms_answer():
    seen, alive = np.array([38, 30, 25, np.nan, 24, 15, 17, 12]), np.arange(41)
    options = {"drift": {}, "likelihood": "poisson", "members": 4000}
    track = js.track(DECAY, {"I": seen}, **options)
    moves, chances = stats.binom.pmf(alive, alive[:, None], np.exp(-0.1)), 1.0 * (alive == 40)
    for y in seen:
        chances = chances @ moves * (1 if np.isnan(y) else stats.poisson.pmf(y, alive))
    mean = chances @ alive / chances.sum()
    assert track.method == "particle"
    assert track.log_likelihood == approx(np.log(chances.sum()), abs=0.1)
    assert track.series["I"].expected[-1] == approx(mean, abs=0.2)
    ahead = track.forecast(3)["I"]
    assert_allclose(ahead.mean, mean * np.exp(-0.1 * np.arange(1, 4)), rtol=0.02)
    updated = js.track(DECAY, {"I": seen[:5]}, **options).update(seen[5:])
    assert_allclose(updated.forecast(3)["I"].quantiles, ahead.quantiles)


def test_hidden_states_and_rt_follow_a_change_that_the_model_lacks(track, truth):
    rt, settled = track.curve("Rt"), [*range(10, 29), *range(36, 50)]
    assert_allclose(rt.estimate[settled], truth["Rt"][settled], rtol=0.15)
    assert holds(rt.iloc[settled], truth["Rt"][settled]) > 0.9
    assert_allclose(track.curve("S").estimate, truth["S"][:50], rtol=0.01)
    assert track.curve("beta").estimate[49] == approx(0.22, rel=0.1)
    assert_allclose(track.curve("admission").estimate[40:], truth["admission"][40:50], rtol=0.15)
    low, high = track.forecast(10).quantile("infection", [0.025, 0.975])
    assert np.all((low < truth["infection"][50:]) & (truth["infection"][50:] < high))
    assert track.backtest(5, [15, 20, 25, 40, 45]).relative_wis < 0.5


def test_the_data_choose_more_drift_where_the_rate_has_changed(town, cases):
    steady, changed = (js.track(town, {"infection": cases[:n]}, drift="beta") for n in (30, 50))
    assert steady.drift["beta"]["sd"] <= 0.03 < changed.drift["beta"]["sd"]
    assert "which the data favour" in changed.summary()
    with pytest.warns(js.ResultWarning, match="allow more drift"):
        still = js.track(town, {"infection": cases[:50]}, drift={})
    assert changed.log_likelihood > still.log_likelihood + 10


@pytest.mark.filterwarnings("ignore:.*look cumulative")
def test_several_series_with_gaps_a_delay_and_weekdays(town, truth):
    days, rng = pd.date_range("2024-01-01", periods=28), np.random.default_rng(2)
    effects = np.array([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6])
    late = np.convolve(truth["infection"], [0.2, 0.5, 0.3])[:28] * np.tile(effects, 4)
    daily = pd.Series(rng.poisson(late), days).drop(days[10:14])
    weekly = pd.Series(rng.poisson(truth["admission"][:28].reshape(4, 7).sum(1)), days[6::7])
    data = {"infection": js.Series(daily, delay=[0.2, 0.5, 0.3]), "admission": weekly}
    priors = {"severe": "lognormal(0.2, 0.7)"}
    track = js.track(town, data, priors=priors, likelihood="poisson", drift={})
    assert track.curve("severe").estimate.iloc[-1] == approx(0.1, rel=0.1)
    infections = track.curve("infection")
    assert holds(infections[10:14], truth["infection"][10:14]) == 1
    assert_allclose(infections.estimate[14:], truth["infection"][14:28], rtol=0.1)
    ahead = track.forecast(7, {"beta": 0.4})
    going_on = js.simulate(town, times=np.arange(1, 36), start=0, outputs=["infection"])
    coming = np.convolve(going_on["infection"], [0.2, 0.5, 0.3])[28:35] * effects
    assert_allclose(ahead["infection"].mean, coming, rtol=0.1)
    assert [str(time) for time in ahead["admission"].times] == ["2024-02-04"]


def test_incomplete_last_rows_are_not_taken_for_a_fall(town, truth):
    full, shares = truth["infection"][:25], [0.2, 0.3, 0.3, 0.2]
    so_far = np.round(full * np.append(np.ones(21), np.cumsum(shares)[::-1]))
    track = js.track(town, {"infection": js.Series(so_far, delay=shares, as_of=25)})
    assert_allclose(track.forecast(3)["infection"].mean, truth["infection"][25:28], rtol=0.1)
    assert_allclose(track.series["infection"].expected[-4:], so_far[-4:], rtol=0.1)


def test_one_wild_row_hardly_moves_the_track(town, cases):
    wild = np.where(np.arange(25) == 24, 0, cases[:25])
    with_it, without = (js.track(town, {"infection": y}) for y in (wild, cases[:24]))
    means = with_it.forecast(1)["infection"].mean[-1], without.forecast(2)["infection"].mean[-1]
    assert means[0] == approx(means[1], rel=0.25)


def test_axes_dates_and_triggers_are_followed():
    model = js.load_model("""
        start_date = 2024-03-01
        infected = ["I"]
        groups.age = ["young", "old"]
        parameters = { beta = 0.4, gamma = 0.2, risk = { young = 1, old = 0.5 } }
        compartments = { S = [6e5, 4e5], I = [300, 100], R = { value = 0, by = [] } }
        flows.infection = { from = "S", to = "I", rate = "beta * risk * S * sum(I) / 1e6" }
        flows.recovery = { from = "I", to = "R", rate = "gamma * I" }
        changes = [{ name = "beta", factor = 0.3, when = "sum(I) > 3000", lasts = 10 }]
        pulses = [{ from = "S", to = "R", fraction = 0.1, at = 2024-03-25 }]
    """)
    run = js.simulate(model, times=np.arange(1, 41), start=0, outputs=["infection"])
    dates = pd.date_range("2024-03-02", periods=22)
    seen = pd.DataFrame(run["infection"][:22].round(), dates, ["young", "old"])
    options = {"priors": {"gamma": "lognormal(0.22, 0.1)", "weekday": None}, "drift": {}}
    track = js.track(model, {"infection": seen}, likelihood="poisson", **options)
    # The origin is inside the ten days of the change, and their end is inside the horizon.
    assert 12 < run.events.time[0] < 22
    median = track.forecast(18).quantile("infection", 0.5)
    assert_allclose(np.median(median / run["infection"][22:], axis=1)[[0, 3, -1]], 1, rtol=0.15)
    assert_allclose(track.curve("gamma").estimate.iloc[-1], 0.2, rtol=0.03)


def test_a_delay_equation_is_refused_by_name():
    model = DECAY.replace("gamma * I", "gamma * delay(I, 2)")
    with pytest.raises(js.InputError, match="cannot follow the delay of I"):
        js.track(model, {"I": [30, 20]}, drift={})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "betta"}, "Did you mean 'beta'"),
        ({"drift": 0.1}, "drift must be a name"),
        ({"priors": {"severe": "uniform(-2, -1)"}}, "next to no density"),
        ({"priors": {"beta": "lognormal(1, 1)"}, "values": {"beta": 1}}, "Give only one"),
        ({"values": {"N": [1e6, 2e6]}}, "track_many"),
        ({"variants": {"gamma": 0.2}}, "variants must list"),
        ({"method": "kalman", "step": 0.1}, "discrete counts"),
        ({"members": 5}, "members"),
        ({"start": -1e6}, "periods from the start"),
        ({"delay": "gamma(mean=lag, sd=1)"}, "give 'lag'"),
    ],
)
def test_mistakes_are_named(town, cases, options, message):
    with pytest.raises(js.InputError, match=message):
        js.track(town, {"infection": cases}, **options)


def test_a_model_that_cannot_give_the_rows_says_so(town, cases):
    with pytest.warns(js.ResultWarning, match="lost the last rows"):
        js.track(town, {"infection": cases[:30]}, {"N": 5000})


def test_with_no_priors_a_rate_may_pull_back_to_slow_growth(cases):
    known = {"S": 1e6, "I": 200, "gamma": 0.25}
    rising = js.track("sir", {"infection": cases[:28]}, known)
    assert rising.curve("beta").estimate.iloc[-1] == approx(0.4, rel=0.1)
    assert not any("pull back" in note for note in rising.notes)
    # Waves round a reproduction number of 1, with a guess of beta that is far from it.
    growth = 0.1 * np.sin(np.arange(80) / 2)
    waves = np.round(500 * (1 + growth / 0.25) * np.exp(growth.cumsum()))
    track = js.track("sir", {"infection": waves}, {"S": 1e8, "I": 2000, "gamma": 0.25, "beta": 2})
    assert "first Rt would be 1.1" in track.notes[-1]


def test_positives_of_those_tested(town, truth):
    positives = np.random.default_rng(3).binomial(5000, truth["I"][:30] / 1e6)
    track = js.track(town, {"I": js.Series(positives, trials=5000, of="N")})
    assert holds(track.curve("I")[15:], truth["I"][15:30]) > 0.9
    assert track.plot(3, []).axes[0].get_ylabel() == "I"


def test_a_seed_hardly_moves_a_forecast(town, cases):
    tracks = (js.track(town, {"infection": cases[:25]}, seed=seed) for seed in range(4))
    medians = [track.forecast(7, n=2000).quantile("infection", 0.5)[-1] for track in tracks]
    assert np.ptp(medians) < 0.04 * np.mean(medians)
