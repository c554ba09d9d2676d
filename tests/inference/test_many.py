import numpy as np
import pytest
from pytest import approx

import jaxseir as js
from experiments.coverage import coverage
from tests.inference.reference import (
    DAYS,
    FIXED,
    assert_is_the_optimum,
    infections,
    log_likelihood,
    noisy,
)

TOWNS = {"a": (0.5, 1e5, 50), "b": (0.35, 2e4, 45), "c": (0.7, 3e6, 36)}
DATA = {
    name: {"infection": noisy(infections(DAYS[:days], beta, S=size))}
    for name, (beta, size, days) in TOWNS.items()
}
EACH = {name: {"S": size} for name, (_, size, _) in TOWNS.items()}


@pytest.fixture(scope="module")
def fits():
    return js.fit_many("sir", DATA, ["beta", "I"], FIXED, each=EACH)


def test_a_batch_equals_its_members(fits, fit_sir):
    for name, (beta, *_) in TOWNS.items():
        alone = fit_sir(DATA[name]["infection"], values=EACH[name])
        assert fits[name].estimates == approx(alone.estimates, rel=1e-3)
        assert fits[name].intervals["beta"] == approx(alone.intervals["beta"], rel=1e-4)
        assert fits[name].estimates["beta"] == approx(beta, rel=0.05)
    assert fits.to_frame().query("name == 'beta'").data.tolist() == list(TOWNS)
    assert [axes.get_ylabel() for axes in fits.plot().axes] == list(TOWNS)


def test_a_short_series_beside_a_long_one():
    y = DATA["c"]["infection"][:25]
    short = js.fit_many("sir", [DATA["c"], {"infection": y}], ["beta", "I"], FIXED | EACH["c"])[1]
    assert_is_the_optimum(
        short, lambda b, I, k: log_likelihood("negbin", y, infections(DAYS[:25], b, I, 3e6), k)
    )


def test_one_bad_data_set_harms_no_other(fits):
    data = {"a": DATA["a"], "empty": {"infection": np.zeros(50)}}
    with pytest.warns(js.ResultWarning, match="empty: every observed value is 0"):
        some = js.fit_many("sir", data, ["beta", "I"], FIXED)
    assert list(some) == ["a"] and some["a"].log_likelihood == approx(fits["a"].log_likelihood)


def test_fits_over_dask(fits):
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **local) as client:
        spread = js.fit_many("sir", DATA, ["beta", "I"], FIXED, each=EACH, client=client)
    for name, fit in fits.items():
        assert spread[name].estimates == approx(fit.estimates, rel=1e-6)
    assert spread["b"].values["S"] == 2e4


def test_intervals_cover_the_truth():
    # Three standard errors below 95%, for 40 outbreaks.
    assert min(coverage(40).values()) > 0.846
