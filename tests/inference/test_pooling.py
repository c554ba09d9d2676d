"""Shared and pooled values, on growth whose solution is known, against SciPy and NumPyro."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

import jaxseir as js
from jaxseir.inference.extras import Extras
from jaxseir.inference.problem.objective import Objective
from tests.surface.test_stored_formats import holds_all_of

GROWTH = """
name = "growth"
parameters = { r = 0.3 }
compartments = { I = 10 }
flows.growth = { to = "I", rate = "r * I" }
"""
DAYS = np.arange(1.0, 9)
RATES = np.array([0.16, 0.19, 0.2, 0.22, 0.25, 0.23])
COUNTS = np.random.default_rng(0).poisson(5 * np.exp(RATES[:, None] * DAYS))
DATA = {name: {"I": row} for name, row in zip("abcdef", COUNTS, strict=True)}
PRIORS = {"r": "lognormal(0.2, 0.5)", "I": "lognormal(10, 0.3)", "reporting": "beta(a=5, b=5)"}
PRIORS |= {"sd(r)": "normal(0, 0.3)"}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (file := tmp_path_factory.mktemp("pooling") / "growth.toml").write_text(GROWTH)
    return file


@pytest.fixture(scope="module")
def fit_many(model):
    def fit(data=DATA, estimate=("r", "I"), **options):
        return js.fit_many(model, data, estimate, **{"likelihood": "poisson"} | options)

    return fit


@pytest.fixture(scope="module")
def fits(fit_many):
    return fit_many(estimate="r,I,reporting", shared="reporting", pooled="r", priors=PRIORS)


def test_a_shared_value_is_at_the_joint_optimum_with_its_curvature(fit_many):
    def loss(z):
        return -stats.poisson.logpmf(COUNTS, np.exp(z[0] + np.exp(z[1:, None]) * DAYS)).sum()

    best, fits = optimize.minimize(loss, np.log([5, *RATES])).x, fit_many(shared="I")
    found = [fits.shared["I"].estimate, *(fit.estimates["r"] for fit in fits.values())]
    assert found == approx(np.exp(best), rel=1e-4)
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [sum(a * b * loss(best + a * u + b * v) for a in (1, -1) for b in (1, -1)) for v in steps]
        for u in steps
    ]
    errors = np.exp(best) * np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    assert fits.shared["I"].error == approx(errors[0], rel=0.01)
    assert [fit.table[0].error for fit in fits.values()] == approx(errors[1:], rel=0.01)


def test_the_spread_is_where_the_marginal_likelihood_is_greatest(fit_many):
    logs = np.linspace(-3, -0.5, 600)
    own = stats.poisson.logpmf(COUNTS[:, None], 5 * np.exp(np.exp(logs)[:, None] * DAYS)).sum(-1)

    def marginal(sd):
        """Each place's rate is integrated out, and then their median."""
        each = np.exp(own - own.max(1)[:, None]) @ stats.norm.pdf(logs[:, None], logs, sd)
        return special.logsumexp(np.log(each + 1e-300).sum(0))

    best = optimize.minimize_scalar(lambda sd: -marginal(sd), bounds=(0.01, 1))
    pooled = fit_many(estimate="r", values={"I": 5}, pooled="r").pooled["r"]
    assert pooled.sd == approx(best.x, rel=0.05)
    end = optimize.brentq(lambda sd: 2 * (-best.fun - marginal(sd)) - 3.841, best.x, 1)
    assert pooled.sd_interval[1] == approx(end, rel=0.05)
    assert pooled.median_interval[0] < stats.gmean(RATES) < pooled.median_interval[1]


def test_a_place_with_no_cases_is_kept(fit_many):
    each = {name: {"I": 5} for name in DATA} | {"none": {"I": 0.05}}
    fits = fit_many(DATA | {"none": {"I": np.zeros(8)}}, "r", each=each, pooled="r")
    assert 0.9 < fits["none"].estimates["r"] / fits.pooled["r"].median < 1 and not fits.failed


def test_the_work_grows_in_proportion_to_the_places(fit_many, monkeypatch):
    solve, work = Objective.solve, []

    def counted(self, z, *more, **options):
        work[-1] += z.size
        return solve(self, z, *more, **options)

    monkeypatch.setattr(Objective, "solve", counted)
    for copies in (1, 4):
        work.append(0)
        fit_many([*DATA.values()] * copies, shared="I", pooled="r")
    assert 3 < work[1] / work[0] < 5


@pytest.fixture(scope="module")
def posterior(fits):
    return fits.posterior(chains=2, draws=1000, warmup=300)


def test_the_posterior_is_numpyros(posterior, x64):
    numpyro = pytest.importorskip("numpyro")
    d, infer = numpyro.distributions, pytest.importorskip("numpyro.infer")

    def hierarchy():
        median = numpyro.sample("median(r)", d.LogNormal(np.log(0.2), 0.5))
        sd = numpyro.sample("sd(r)", d.HalfNormal(0.3))
        reporting = numpyro.sample("reporting", d.Beta(5, 5))
        with numpyro.plate("place", len(COUNTS)):
            r = median * jax.numpy.exp(sd * numpyro.sample("noise", d.Normal()))
            seed = numpyro.sample("I", d.LogNormal(np.log(10), 0.3))
        growth = jax.numpy.exp(numpyro.deterministic("r", r)[:, None] * DAYS)
        numpyro.sample("y", d.Poisson(reporting * seed[:, None] * growth), obs=COUNTS)

    @jax.jit
    def sampled(key):
        kernel = infer.NUTS(hierarchy, target_accept_prob=0.9)
        sampler = infer.MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    theirs, levels = sampled(jax.random.key(0)), [0.1, 0.5, 0.9]
    for name in ("median(r)", "sd(r)", "reporting", "r", "I"):
        below = np.asarray(theirs[name])[:, None] < np.quantile(posterior[name], levels, 0)
        # The shares have a standard error of up to 0.017.
        assert np.abs(below.mean(0).T - levels).max() < 0.06, name
    assert not posterior.warnings


def test_arviz_gets_each_rows_log_likelihood_from_a_jobs_saved_draws(fits, posterior, tmp_path):
    each = {k: replace(fit, extras=Extras(posterior=posterior.each[k])) for k, fit in fits.items()}
    replace(fits, fits=each, sampled=posterior).save(tmp_path / "fits.json")
    found = js.load_fit(tmp_path / "fits.json").sampled.to_arviz()
    means = posterior["I"][..., None] * np.exp(posterior["r"][..., None] * DAYS)
    known = stats.poisson.logpmf(COUNTS, posterior["reporting"][:, None, None] * means)
    np.testing.assert_allclose(found.log_likelihood["y"], known.reshape(2, 1000, -1), atol=1e-5)
    assert found.observed_data["y"].sel(row="b I t = 3") == COUNTS[1, 2]


def test_predictive_checks(fits, posterior):
    rng, n = np.random.default_rng(1), 100_000
    for check, means in (
        (posterior.each["a"].predictive(3000), posterior["reporting"] * posterior["I"][:, 0]),
        (fits["a"].prior_predictive(n=3000), rng.beta(5, 5, n) * rng.lognormal(np.log(10), 0.3, n)),
    ):
        prior = check.source == "prior"
        spread = np.hypot(0.5, rng.normal(0, 0.3, n))
        rates = 0.2 * np.exp(spread * rng.normal(size=n)) if prior else posterior["r"][:, 0]
        known = np.quantile(
            rng.poisson((means * np.exp(rates * 4)).clip(0, 1e9)), [0.25, 0.5, 0.75]
        )
        assert check["I"].quantiles[1:4, 3] == approx(known, abs=1, rel=0.1)
        assert check.source in check.plot().get_suptitle().lower()


def test_from_the_command_line_to_a_saved_file(cli, model, fits, tmp_path):
    rows = [(name, *row) for name in DATA for row in zip(DAYS, DATA[name]["I"], strict=True)]
    table = pd.DataFrame(rows, columns=["town", "day", "ill"])
    table.to_csv(tmp_path / "towns.csv", index=False)
    flags = "--value ill --observe I --estimate r,I,reporting --likelihood poisson --by town --map"
    (tmp_path / "own.csv").write_text("town,noise\n" + "".join(f"{name},0\n" for name in DATA))
    flags += " --each own.csv:background=noise"
    flags += " --shared reporting --pooled r --predictive prior --out fits.json --plot fits.png"
    priors = [word for pair in PRIORS.items() for word in ("--prior", "=".join(pair))]
    code, out, err = cli("fit", model, "towns.csv", *flags.split(), *priors)
    assert code == 0 and "sd(r)" in out and "Prior predictive" in out, err
    opened = js.load_fit(tmp_path / "fits.json")
    assert opened.pooled["r"].sd == approx(fits.pooled["r"].sd, rel=0.01)
    assert opened.priors == fits.priors
    assert opened.to_dict()["fits"]["f"]["asked"]["values"] == {"background": 0}
    assert opened["c"].profile("r").interval == approx(fits["c"].profile("r").interval, rel=1e-3)
    assert json.loads(json.dumps(opened.to_dict())) == opened.to_dict()


def test_a_stored_sample_opens():
    file = Path(__file__).with_name("pooled_format_1.json")
    stored, opened = json.loads(file.read_text("utf-8")), js.load_fit(file)
    assert holds_all_of(opened.to_dict(), stored) and opened.priors["sd(r)"] == PRIORS["sd(r)"]
    loss = opened["a"]._optimum.objective.evaluate(opened["a"].point.z[None]).loss
    assert loss == approx(stored["fits"]["a"]["point"]["loss"], abs=1e-6)
    with pytest.raises(js.InputError, match="format 1, not 2"):
        type(opened).from_dict(stored | {"format": 2})


@pytest.mark.parametrize(
    ("options", "field", "words"),
    [
        ({"pooled": "reporting"}, "pooled", "'reporting' is pooled, but is not estimated"),
        ({"shared": "rr"}, "shared", "Did you mean 'r'"),
        ({"shared": "r", "pooled": "r"}, "pooled", "both shared and pooled"),
        ({"pooled": {"r": 1}}, "pooled", "must list"),
        ({"pooled": "r", "pieces": {"r": 4}}, "pooled", "in pieces"),
        ({"pooled": "r", "data": {"a": DATA["a"]}}, "pooled", "two data sets"),
        ({"pooled": "r", "priors": {"sd(I)": "normal(0, 1)"}}, "priors", "'I' is not pooled"),
        ({"pooled": "r", "priors": {"sd(r)": "uniform(-2, -1)"}}, "priors", "no density"),
    ],
)
def test_mistakes_are_refused_before_any_solve(fit_many, monkeypatch, options, field, words):
    monkeypatch.delattr(Objective, "solve")
    with pytest.raises(js.InputError, match=words) as refusal:
        fit_many(**options)
    assert refusal.value.field == field


def test_what_one_place_cannot_refit_is_refused(fits):
    for ask in (lambda: fits["a"].backtest(2, 1), fits["a"].bootstrap):
        with pytest.raises(js.InputError, match="shared or pooled"):
            ask()


def test_a_backtest_pools_only_what_was_known(fit_many):
    asked = {"shared": "I", "pooled": "r", "priors": {"r": "lognormal(0.1, 0.1)"}}
    changed = {name: {"I": np.append(own["I"][:6], [900, 2000])} for name, own in DATA.items()}
    scores = fit_many(changed, **asked).backtest(2, [6], n=2000)
    then = fit_many({name: {"I": own["I"][:6]} for name, own in DATA.items()}, **asked)
    ahead = [fit.forecast(2).quantile("I", 0.5) for fit in then.values()]
    assert scores.rows["median"] == approx(np.concatenate(ahead), abs=1)
