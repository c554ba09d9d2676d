"""Fits by particle filter, against the exact Markov chain of an outbreak among 30 people."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import jaxseir as js
from jaxseir.inference.stochastic.profiles import ridges
from jaxseir.inference.stochastic.surface import Cloud
from jaxseir.jobs import parse_job
from tests.inference import chain

REPORTS = [0, 0, 0, 1, 0, 1, 3, 2, 4, 3, 2, 1, 2, 0, 1, 0, 0, 0]
CASES = {"infection": REPORTS}
KNOWN = {"S": 29, "I": 1, "gamma": 0.25, "reporting": 0.8, "background": 0.05}
FILTER = {"likelihood": "poisson", "stochastic": True}
ROUGH = FILTER | {"particles": 100, "step": 0.25}
BEST, TOP, INTERVAL = 0.70627, -23.05013, (0.36998, 1.20634)
STORED = Path(__file__).parents[1] / "surface" / "stored" / "1" / "stochastic_fit.json"


@pytest.fixture(scope="module")
def fit():
    return js.fit("sir", CASES, "beta", KNOWN, **FILTER, particles=1500, step=0.025)


@pytest.fixture(scope="module")
def exact():
    """Values of β, evenly spaced in their logarithm, with each one's day and its filter."""
    betas = np.geomspace(0.15, 2.6, 15)
    return betas, [(day, *chain.forward(day, REPORTS)) for day in map(chain.one_day, betas)]


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) <= 3 * stats.sem(sample)


def test_the_likelihood_is_the_chains_and_a_seed_gives_one_answer():
    assert chain.forward(chain.one_day(0.6), REPORTS)[0] == approx(-23.19217, abs=1e-5)

    def filtered(seed, beta=0.6):
        options = FILTER | {"particles": 1000, "step": 0.02, "seed": seed}
        return js.log_likelihood("sir", CASES, KNOWN | {"beta": beta}, **options)

    found = np.array([filtered(seed) for seed in range(8)])
    assert_mean(np.exp(found + 23.19217), 1)
    assert len(set(found)) == 8 and filtered(0, [0.3, 0.6])[1] == found[0]


def test_the_estimate_and_its_profile_are_the_chains(fit):
    """Over seeds the estimate's sd is 1.7%, and those of the ends are less."""
    assert fit.estimates["beta"] == approx(BEST, rel=0.05)
    assert fit.intervals["beta"] == approx(INTERVAL, rel=0.05)
    assert fit.r0_interval == approx(4 * np.array(fit.intervals["beta"]))
    assert fit.derived("beta / gamma").interval == approx(fit.r0_interval)
    assert fit.derived("(beta - 0.5)**2").interval[0] < 1e-4
    assert abs(fit.log_likelihood - TOP) < 3 * fit.log_likelihood_error < 0.2
    assert fit.converged and not fit.warnings


def test_filtered_states_are_the_chains(fit):
    _, chances = chain.forward(chain.one_day(fit.estimates["beta"]), REPORTS)
    curve = fit.curve("I", n=20_000)
    assert curve.estimate.to_numpy() == approx(chances @ chain.I, abs=0.2)
    below = np.stack([chances @ (count >= chain.I) for count in range(31)], 1)
    assert curve.high.to_numpy() == approx((below < 0.975).sum(1), abs=1)


def test_the_posterior_and_its_forecast_are_the_chains(fit, exact):
    betas, filters = exact
    prior = stats.norm.logpdf(np.log(betas), np.log(0.5), 0.5)
    weights = special.softmax(prior + [total for _, total, _ in filters])
    mean = weights @ betas
    posterior = fit.posterior({"beta": "lognormal(0.5, 0.5)"}, draws=250, warmup=40)
    drawn, sd = posterior.samples["beta"], np.sqrt(weights @ (betas - mean) ** 2)
    assert abs(drawn.mean() - mean) < 3 * sd / np.sqrt(posterior.ess["beta"])
    assert abs(drawn.std() - sd) < 3 * sd / np.sqrt(posterior.ess["beta"])
    new = weights @ [chances[-1] @ (day * chain.NEW).sum(1) for day, _, chances in filters]
    ahead = posterior.forecast(1, n=4000)["infection"].mean
    assert ahead == approx([0.8 * new + 0.05], rel=0.15)
    assert posterior.forecast(2, {"beta": 0})["infection"].mean == approx([0.05] * 2, rel=1e-6)


def test_an_interval_ends_at_a_steep_wall_and_is_open_on_a_plateau():
    """A dispersion's profile is like this. A smoother rounds off the wall."""
    rng, cloud = np.random.default_rng(0), Cloud(np.zeros(2), np.diag([4, 1.0]))

    def surface(z):
        wall = np.exp(-(z[..., 0] + 3))
        return rng.normal(-wall - (z[..., 1] - z[..., 0] / 10) ** 2 / 2, 0.3)

    found = ridges(surface, cloud, [np.array([1.0, 0])] * 20, 1.92, 0.3)
    assert all(np.isfinite(each.ends[0]) and each.ends[1] == np.inf for each in found)
    lows = np.array([each.at(each.ends[0])[0] for each in found])
    assert lows == approx(-3 - np.log(1.92), abs=0.4)


def test_particles_remember_their_triggers_from_row_to_row():
    """The rows are independent: each is a Poisson count whose mean is a Poisson count."""
    model = js.load_model("""
        parameters.arrival = 1
        compartments.A = 2
        flows.arrive = { to = "A", rate = "arrival" }
        changes = [{ name = "arrival", factor = 6, when = "A > 0", lasts = 2 }]
    """)
    reports, counts = np.array([5, 7, 1, 0, 1]), np.arange(40)[:, None]
    chances = stats.poisson.pmf(counts, [6, 6, 1, 1, 1]) * stats.poisson.pmf(reports, counts)
    found = [js.log_likelihood(model, {"arrive": reports}, **FILTER, seed=s) for s in range(8)]
    assert_mean(np.exp(found) / chances.sum(0).prod(), 1)


def test_a_collapsed_filter_names_the_row():
    ended = KNOWN | {"beta": 0.6, "S": 0, "I": 2, "background": 0}
    with pytest.warns(js.ResultWarning, match=r"collapsed at row 4 of 'infection' \(1 at t = 4\)"):
        assert js.log_likelihood("sir", CASES, ended, **ROUGH) == -np.inf
    del ended["beta"]
    with pytest.raises(js.SolveError, match="collapsed at row 4 of 'infection'"):
        js.fit("sir", CASES, "beta", ended, **ROUGH)


def test_an_ode_fit_warns_of_a_small_outbreak_alone(fit_sir, cases):
    small = js.fit("sir", CASES, "beta", KNOWN, likelihood="poisson")
    assert "stochastic=True" in small.warnings[-1]
    # Few reports of a large outbreak.
    sparse = fit_sir(np.round(cases / 300), values={"reporting": 0.001})
    assert not any("stochastic" in each for each in sparse.warnings)


def test_the_command_gives_the_same_fit_which_opens_and_forecasts(cli, tmp_path):
    rows = (f"{day},{count}" for day, count in enumerate(REPORTS, 1))
    (tmp_path / "cases.csv").write_text("\n".join(["day,cases", *rows]))
    command = "fit sir cases.csv --observe infection --estimate beta --likelihood poisson"
    command += " --stochastic --particles 100 --step 0.25 --out fit.json --plot fit.svg"
    code, out, err = cli(*command.split(), *(f"--set={k}={v}" for k, v in KNOWN.items()))
    assert code == 0 and "100 particles" in out, err
    fit, opened = js.fit("sir", CASES, "beta", KNOWN, **ROUGH), js.load_fit("fit.json")
    assert opened.summary() == fit.summary()
    assert opened.curve("Rt").equals(fit.curve("Rt"))
    code, out, err = cli("forecast", "fit.json", "--horizon", 3, "--json")
    assert code == 0, err
    assert json.loads(out)["result"]["series"] == fit.forecast(3).to_dict()["series"]
    with pytest.raises(js.InputError, match="not the model that was fitted"):
        js.load_fit("fit.json", js.models.sir(R=300))


def test_a_stored_fit_opens():
    """As the format was first written. Never edit or remake the file."""
    fit = js.load_fit(STORED)
    assert (fit.particles, fit.step) == (100, 0.25)
    assert fit.profile("beta").interval == approx(fit.intervals["beta"])
    assert fit.forecast(1, {"beta": 0})["infection"].mean == approx([0.05], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stochastic": False}, "particles needs stochastic=True"),
        ({"particles": 10**7}, "particles"),
        ({"step": 1e-9}, "more than max_steps"),
        ({"pieces": {"beta": 9}}, "cannot take pieces"),
        ({"values": {"S": 0.99, "I": 0.01}}, "not as shares"),
    ],
)
def test_mistakes_are_refused_before_any_work(monkeypatch, options, message):
    monkeypatch.delattr("jaxseir.inference.optimise.search.Search.run")
    with pytest.raises(js.InputError, match=message):
        js.fit("sir", CASES, "beta", **{"values": KNOWN} | ROUGH | options)


def test_what_needs_the_ode_is_refused_by_name(fit):
    for verb in ("test", "bootstrap", "backtest"):
        with pytest.raises(js.InputError, match=f"{verb}: a stochastic fit cannot"):
            getattr(fit, verb)(7)
    with pytest.raises(js.InputError, match="cannot be one of many"):
        js.fit_many("sir", [CASES], "beta", KNOWN, **ROUGH)
    job = {"task": "fit", "model": "sir", "data": {"infection": {"file": "cases.csv"}}}
    with pytest.raises(js.InputError, match="by: a stochastic fit cannot be one of many"):
        parse_job(job | {"stochastic": True, "by": "town"})
