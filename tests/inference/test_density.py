"""The one log density, as optimisers and samplers see it, against closed forms."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxseir as js
from jaxseir.inference.fitting import as_problem
from jaxseir.inference.problem.objective import Objective

DAYS = np.arange(1.0, 9)
COUNTS = np.array([12, 16, 17, 24, 25, 35, 39, 52])
GROWTH = js.Model.from_vector_field(lambda t, y, p: p.r * y.I, {"I": 10}, {"r": 0.3})


def log_likelihood(r, reporting=1.0):
    return stats.poisson.logpmf(COUNTS, reporting * 10 * np.exp(r * DAYS)).sum()


def test_priors_are_a_term_for_optimisers_and_for_samplers(x64):
    problem = as_problem(GROWTH, {"I": COUNTS}, ["r", "reporting"], {}, likelihood="poisson")
    problem = problem.with_priors({"r": "lognormal(0.3, 0.1)", "reporting": "beta(a=8, b=2)"})

    def loss(z):
        r, reporting = problem.scales.value(z)
        prior = stats.lognorm.logpdf(r, 0.1, scale=0.3) + stats.beta.logpdf(reporting, 8, 2)
        return -log_likelihood(r, reporting) - prior

    z, objective = problem.scales.point(np.array([0.25, 0.7])), Objective([problem])
    local = objective.local(z[None])
    assert local.loss[0] == approx(loss(z), rel=1e-7)
    assert local.gradient[0] == approx(optimize.approx_fprime(z, loss), rel=1e-4)
    asked = problem.model, objective.options, problem.fixed, problem.data
    assert jax.jit(lambda z: problem.density(*asked, z))(z) == approx(-loss(z), rel=1e-7)


@pytest.mark.filterwarnings("ignore::jaxseir.ResultWarning")
def test_two_histograms_as_priors_give_two_posteriors():
    fit = js.fit(GROWTH, {"I": COUNTS}, "r", likelihood="poisson")
    edges = np.linspace(0.1, 0.3, 101)
    for centre in (0.17, 0.23):
        prior = stats.rv_histogram((stats.norm.pdf(edges[1:], centre, 0.02), edges), density=True)()
        r = np.linspace(0.1001, 0.2999, 2000)
        weights = np.exp([log_likelihood(each) for each in r]) * prior.pdf(r)
        posterior = fit.posterior({"r": prior}, chains=2, draws=500, warmup=200)
        assert posterior.mean["r"] == approx(np.average(r, weights=weights), abs=0.002)


def test_an_optimum_whose_infection_underflows_is_refused():
    def field(t, y, p):
        return [-p.decay * y.X, (jax.numpy.tanh(t - 30) * 30) * y.I]

    model = js.Model.from_vector_field(field, {"X": 100, "I": 1}, {"decay": 0.1})
    levels = 100 * np.exp(-0.05 * np.arange(1.0, 41))
    with pytest.raises(js.SolveError, match="smallest float"):
        js.simulate(model, times=[0, 40])
    with pytest.raises(js.SolveError, match="smallest float"):
        js.fit(model, {"X": levels}, "decay", likelihood="poisson")


def test_a_stiff_model_turns_the_search_implicit():
    def field(t, y, p):
        return [-p.decay * y.X, 1e7 * (y.X - y.Y)]

    model = js.Model.from_vector_field(field, {"X": 100, "Y": 100}, {"decay": 0.1})
    fit = js.fit(model, {"Y": 100 * np.exp(-0.2 * DAYS)}, "decay", likelihood="poisson", starts=4)
    assert fit.point.implicit and fit.estimates["decay"] == approx(0.2, rel=1e-4)
    assert fit.forecast(1, n=50)["Y"].mean == approx(100 * np.exp(-1.8), rel=0.1)
