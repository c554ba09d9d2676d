"""Corrected intervals against the exact ones of a straight line, and the chains that draw."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxseir as js
from jaxseir.inference.uncertainty.chains import run_chains

GROWTH = js.Model.from_vector_field(lambda t, y, p: p.r * y.I, {"I": 10}, {"r": 0.3})
TIMES = np.arange(1.0, 8)
LOGS = np.log(30) + 0.3 * TIMES + np.random.default_rng(1).normal(0, 0.2, 7)
LINE, T = stats.linregress(TIMES, LOGS), stats.t(5)
SIDES = np.array([0.025, 0.975])


@pytest.fixture(scope="module")
def line():
    """Lognormal noise round exponential growth is a linear regression of the logarithms."""
    return js.fit(GROWTH, {"I": np.exp(LOGS)}, ["r", "I"], likelihood="lognormal")


def test_intervals_are_students_and_chi_squared(line):
    seed = np.exp(LINE.intercept + T.ppf(SIDES) * LINE.intercept_stderr)
    squares = np.sum((LOGS - LINE.intercept - LINE.slope * TIMES) ** 2)
    assert line.intervals["I"] == approx(seed, rel=1e-3)
    assert line.derived("I").interval == approx(seed, rel=1e-3)
    assert line.intervals["sd"] == approx(np.sqrt(squares / stats.chi2.isf(SIDES, 5)), rel=1e-3)


def test_profiles_and_tests_are_plain_unless_asked(line):
    exact = LINE.slope + T.ppf(SIDES) * LINE.stderr
    assert line.profile("r", corrected=True).interval == approx(exact, rel=2e-3)
    assert line.profile("sd", corrected=True).interval == approx(line.intervals["sd"], rel=5e-3)
    t = (LINE.slope - 0.2) / LINE.stderr
    assert line.test("r", 0.2, corrected=True).p_value == approx(2 * T.sf(abs(t)), rel=0.01)
    assert line.test("r", 0.2).p_value == approx(stats.chi2.sf(7 * np.log1p(t**2 / 5), 1), rel=0.01)


def ridge(bend):
    """The first entry is standard normal, and the second is round `bend` times its square."""
    return lambda w: -0.5 * (w[:, 0] ** 2 + (w[:, 1] - bend * w[:, 0] ** 2) ** 2)


def test_chains_follow_a_curved_ridge():
    points, trouble = run_chains(ridge(1), 2, 2000, np.random.default_rng(0))
    assert not trouble
    assert points.mean(0) == approx([0, 1], abs=0.15)
    assert points.var(0) == approx([1, 3], rel=0.25)


def test_chains_say_when_the_ridge_is_too_sharp():
    assert "still spreading" in run_chains(ridge(20), 2, 1000, np.random.default_rng(0))[1]


def test_chains_say_when_they_are_stuck():
    def islands(w):
        return -0.5 * np.sum((w / 0.3 - np.round(w / 0.3)) ** 2 * 400 + w**2, 1) + 60

    assert "autocorrelation" in run_chains(islands, 6, 400, np.random.default_rng(0))[1]
