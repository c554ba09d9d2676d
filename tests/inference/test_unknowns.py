"""What can be estimated: bounds, the start, pieces of time and values by group."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import jaxseir as js
from tests.inference.reference import (
    DAYS,
    FIXED,
    assert_is_the_optimum,
    curvature,
    infections,
    log_likelihood,
    noisy,
)


def test_a_bound_that_binds(fit_sir, cases):
    fit = fit_sir(cases, "reporting", bounds={"beta": (None, 0.45)})
    assert fit.estimates["beta"] == 0.45 == fit.intervals["beta"][1] > fit.intervals["beta"][0]
    assert any("beta is on its upper bound" in warning for warning in fit.warnings)


def test_a_bound_that_does_not_bind_changes_nothing(fit_sir, cases, fit):
    bounded = fit_sir(cases, "reporting", bounds={"beta": (0.1, 3), "I": (1, None)})
    assert bounded.estimates == approx(fit.estimates, rel=1e-4)
    for name, ends in fit.intervals.items():
        assert bounded.intervals[name] == approx(ends, rel=1e-3)


def test_blank_rows_at_the_top_do_not_move_the_start_unsaid(fit_sir, cases):
    fit = fit_sir(np.where(DAYS < 4, np.nan, cases), "reporting")
    assert fit.start == 3 and any("starts at t = 3" in note for note in fit.notes)


def test_given_starts(fit_sir, cases, fit):
    own = fit_sir(cases, "reporting", starts=[{"beta": 0.3, "I": 1}, {"beta": 1.0}])
    assert own.starts == approx([fit.log_likelihood] * 2, abs=1e-5)


def test_the_start_is_estimated_as_a_date():
    dates = np.datetime64("2024-03-01") + np.arange(40)
    exact = infections(np.arange(11.25, 52))[1:]
    data, values = {"infection": js.Counts(dates, exact)}, FIXED | {"I": 20}
    fit = js.fit("sir", data, ["beta", "start"], values, likelihood="poisson")
    assert fit.estimates == approx({"beta": 0.5, "start": -12.25}, rel=1e-5)
    assert fit.start == np.datetime64("2024-02-18")
    assert fit.forecast(3)["infection"].mean == approx(
        infections([51.25, 52.25, 53.25, 54.25])[1:], rel=0.01
    )


def test_beta_by_pieces():
    def beta(t):
        return 0.5 if t < 15 else 0.15 if t < 30 else 0.35

    data = {"infection": infections(DAYS, beta)}
    options = {"pieces": {"beta": [15, 30]}, "likelihood": "poisson"}
    fit = js.fit("sir", data, ["I"], FIXED, smoothness=100, **options)
    assert fit.estimates["beta"] == approx([0.5, 0.15, 0.35], rel=1e-4)
    assert (fit.r0, fit.degrees) == approx((2.5, 4), rel=1e-3)
    rt = fit.curve("Rt").set_index("time")
    susceptible = (FIXED["S"] - data["infection"].cumsum()) / (FIXED["S"] + 20)
    assert rt.estimate[[10, 20, 40]].tolist() == approx(
        [beta(t) / 0.2 * susceptible[t - 1] for t in (10, 20, 40)], rel=1e-3
    )
    assert ((rt.low < rt.estimate) & (rt.estimate < rt.high)).all()
    stiff = js.fit("sir", data, ["I"], FIXED, smoothness=1e-4, **options)
    assert np.ptp(np.log(stiff.estimates["beta"])) < 0.01 and stiff.degrees < 2.1


def test_pieces_of_one_length_go_on_changing_in_forecasts_and_backtests():
    y = noisy(infections(DAYS, lambda t: 0.4 if t < 17 else 0.25 if t < 34 else 0.35), 200)
    fit = js.fit("sir", {"infection": y}, ["I"], FIXED, pieces={"beta": 17})
    last, step = (
        fit.estimates["beta"][-1],
        np.sqrt(np.mean(np.diff(np.log(fit.estimates["beta"])) ** 2)),
    )
    drifting = fit.forecast(3, n=4000).quantile("infection", [0.1, 0.5, 0.9])[:, -1]
    held = [fit.forecast(3, {"beta": last * np.exp(z * step)}) for z in (-1.2816, 0, 1.2816)]
    assert drifting == approx([each["infection"].mean[-1] for each in held], rel=0.06)
    assert js.Fit.from_dict(fit.to_dict()).forecast(3).to_frame().equals(fit.forecast(3).to_frame())

    scored = fit.backtest(3, [38], n=4000).rows
    then = js.fit("sir", {"infection": y[:38]}, ["I"], FIXED, pieces={"beta": 17})
    bands = then.forecast(3, n=4000).quantile("infection", [0.025, 0.975])
    assert np.array([scored["low"], scored["high"]]) == approx(bands, rel=0.1)


@pytest.mark.parametrize("bounds", [(0, None), (0.3, 0.9), (0.2, None), (None, 0.6)])
def test_smoothness_is_of_logarithms_whatever_the_bounds(bounds):
    def pieces(*betas):
        return infections(DAYS, lambda t: betas[int(t >= 17) + int(t >= 34)], betas[3])

    def penalised(*values):
        roughness = np.sum(np.diff(np.log(values[:3])) ** 2) / (2 * 0.05**2)
        return log_likelihood("negbin", y, pieces(*values), 20) - roughness

    y, known = noisy(pieces(0.5, 0.4, 0.45, 20)), FIXED | {"dispersion": 20}
    options = {"pieces": {"beta": 17}, "smoothness": 0.05, "bounds": {"beta": bounds}}
    fit = js.fit("sir", {"infection": y}, ["I"], known, **options)
    x = np.append(fit.estimates["beta"], fit.estimates["I"])
    gradient, hessian = curvature(penalised, x)
    sd = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert np.all(np.abs(gradient * sd) < 0.01)
    assert np.log(fit.intervals["beta"] / x[:3]) == approx(
        np.outer([-1.96, 1.96], sd[:3]), rel=0.01
    )


def test_a_piece_on_its_bound():
    data = {"infection": infections(DAYS, lambda t: 0.5 if t < 17 else 0.3)}
    options = {"pieces": {"beta": 17}, "bounds": {"beta": (0.1, 0.45)}, "likelihood": "poisson"}
    fit = js.fit("sir", data, ["I"], FIXED, **options)
    assert fit.estimates["beta"][0] == 0.45 and "beta[0] is on its upper" in fit.warnings[0]
    assert np.isfinite([fit.aic, *fit.forecast(3)["infection"].mean]).all()


AGES = """
infected = ["I"]
[groups]
age = ["young", "old"]
[parameters]
C = [[8, 4], [1, 5]]
N = [20000, 80000]
q = [0.01, 0.01]
[compartments]
S = "N"
I = 10
[flows]
infection = { from = "S", to = "I", rate = "q * S * (C @ (I / N))" }
recovery = { from = "I", rate = "0.25 * I" }
"""


def by_age(*q):
    N, C = np.array([2e4, 8e4]), np.array([[8, 4], [1, 5]])

    def slope(y, _):
        infection = q * y[:2] * (C @ (y[2:] / N))
        return [*-infection, *(infection - 0.25 * y[2:])]

    y = integrate.odeint(slope, [*N, 10, 10], np.append(0, DAYS), rtol=1e-12, atol=1e-10)
    return -np.diff(y[:, :2], axis=0)


@pytest.fixture(scope="module")
def ages():
    return js.load_model(AGES), noisy(by_age(0.05, 0.08))


def test_age_groups_are_matched_by_label(ages):
    model, y = ages
    counts = js.Counts(DAYS, y[:, ::-1], groups=["old", "young"])
    fit = js.fit(model, {"infection": counts}, ["q"])
    assert [row.name for row in fit.table] == ["q[young]", "q[old]", "dispersion"]
    assert_is_the_optimum(fit, lambda a, b, k: log_likelihood("negbin", y, by_age(a, b), k))


def test_one_group_beside_the_total(ages):
    model, y = ages
    data = {"infection": y.sum(1), "old": js.Series(y[:, 1], output="infection", group="old")}
    fit = js.fit(model, data, ["q"], {"dispersion": 20})
    assert_is_the_optimum(
        fit,
        lambda *q: (
            log_likelihood("negbin", y.sum(1), by_age(*q).sum(1), 20)
            + log_likelihood("negbin", y[:, 1], by_age(*q)[:, 1], 20)
        ),
    )
