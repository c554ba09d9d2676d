import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxseir as js
from jaxseir.studies.global_sensitivity.result import Sobol

CUBE = dict.fromkeys("abc", f"uniform({-np.pi}, {np.pi})")
FIRST, TOTAL = [0.31390519, 0.44241114, 0], [0.55758886, 0.44241114, 0.24368366]
RANGES = {"beta": (0.2, 0.5), "gamma": (0.08, 0.18), "I": (1, 20)}
VALUES = {name: f"uniform{ends}" for name, ends in RANGES.items()}
ALL = ["sobol", "prcc", "dgsm"]


def ishigami(a, b, c, xp=np):
    return xp.sin(a) + 7 * xp.sin(b) ** 2 + 0.1 * c**4 * xp.sin(a)


def array(by_name):
    return np.array(list(by_name.values()))


@pytest.fixture(scope="module")
def epidemic():
    return js.sobol(
        "sir", VALUES, ["peak(I)", "final(R)", "I"], times=[0, 10, 30, 200], methods=ALL
    )


def test_ishigami_as_a_model():
    model = js.Model(
        compartments={"x": 0.0},
        parameters=dict.fromkeys("abc", 0.0),
        definitions={"f": lambda t, y, p: ishigami(p.a, p.b, p.c, jnp)},
        bounds=dict.fromkeys("abc", (None, None)),
    )
    study = js.sobol(model, CUBE, "final(f)", times=[0, 1])
    np.testing.assert_allclose(array(study.first), FIRST, atol=0.01)
    np.testing.assert_allclose(array(study.total), TOTAL, atol=0.01)
    assert np.ptp([*study.first_interval.values(), *study.total_interval.values()], 1).max() <= 0.02
    np.testing.assert_allclose(array(study.total), array(js.sobol(ishigami, CUBE).total), atol=1e-9)


def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    covered = []
    for seed in range(100):
        study = js.sobol(ishigami, CUBE, methods="sobol", n=1024, seed=seed)
        low, high = np.concatenate([array(study.first_interval), array(study.total_interval)]).T
        covered.append((low <= FIRST + TOTAL) & (high >= FIRST + TOTAL))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_an_epidemic_agrees_with_salib(epidemic):
    sample = pytest.importorskip("SALib.sample.sobol").sample
    analyze = pytest.importorskip("SALib.analyze.sobol").analyze
    problem = {"num_vars": 3, "names": list(RANGES), "bounds": list(RANGES.values())}
    beta, gamma, i = sample(problem, 2**14, calc_second_order=False, seed=1).T
    threshold = (990 + i) * gamma / beta
    peaks = 990 + i - threshold * (1 + np.log(990 / threshold))
    peer, ours = analyze(problem, peaks, calc_second_order=False, seed=1), epidemic["peak(I)"]
    for kind, key in (("first", "S1"), ("total", "ST")):
        reach = np.ptp(array(getattr(ours, f"{kind}_interval")), axis=1) / 2 + peer[f"{key}_conf"]
        assert (np.abs(array(getattr(ours, kind)) - peer[key]) <= reach).all()
        assert reach.max() < 0.03


def test_indices_over_time(epidemic):
    over_time = epidemic["I"]
    np.testing.assert_allclose(array(over_time.first)[:, 0], [0, 0, 1], atol=0.01)
    assert over_time.total["beta"][1] > 0.3 and over_time.total_interval["I"].shape == (2, 4)
    assert over_time.mean[0] == pytest.approx(10.5, rel=1e-3)
    assert over_time.sd[0] == pytest.approx(19 / 12**0.5, rel=1e-3)
    assert epidemic.total["final(R)"] is epidemic["final(R)"].total


def test_derivatives_bound_the_total_indices(epidemic):
    peak = epidemic["peak(I)"]
    assert (array(peak.bound) > array(peak.total)).all() and epidemic.points["dgsm"] == 512
    beta, gamma = np.meshgrid(np.linspace(0.2, 0.5, 801)[1::2], np.linspace(0.08, 0.18, 801)[1::2])
    threshold = 1000.5 * gamma / beta
    derivative = np.log(990 / threshold) * threshold / beta
    assert peak.dgsm["beta"] == pytest.approx(np.mean(derivative**2), rel=0.02)


def test_r0_and_an_endemic_level_that_is_0_where_the_infection_dies_out():
    def closed_forms(beta, gamma):
        return {"R0": beta / gamma, "endemic(I)": 1000 * np.maximum(1 - gamma / beta, 0)}

    values = {"beta": "uniform(0.1, 0.4)", "gamma": "uniform(0.1, 0.2)"}
    study = js.sobol("sis", values, ["R0", "endemic(I)"], n=256)
    exact = js.sobol(closed_forms, values, n=256)
    assert study.failed == 0
    pd.testing.assert_frame_equal(study.to_frame(), exact.to_frame(), rtol=1e-7)


def test_derivatives_by_draws_for_one_group_and_for_all():
    model = js.Model(
        compartments={"X": 1.0},
        parameters={"k": [1.0, 1.0]},
        groups={"age": ["young", "old"]},
        flows={"arrive": js.Flow(None, "X", lambda t, y, p: p.k)},
    )
    values = {"X": "uniform(0, 1)", "k": {"young": 1, "old": "uniform(0, 1)"}}
    study = js.sobol(model, values, "X", times=[0, 3], methods="dgsm", n=64)
    assert list(study.dgsm) == ["k[old]", "X"]
    np.testing.assert_allclose(array(study.dgsm), [[0, 9], [4, 4]])


def test_the_bounds_are_sharp_where_theory_says_so():
    values = {"x": "uniform(0, 2)", "z": "normal(5, 3)", "w": "lognormal(1, 0.5)"}
    study = js.sobol(
        lambda x, z, w: np.cos(np.pi * x / 2) + z / 3 + np.log(w), values, methods="dgsm", n=2**14
    )
    np.testing.assert_allclose(array(study.bound), np.array([0.5, 1, 0.25]) / 1.75, rtol=0.01)
    with pytest.raises(js.InputError, match="not among `methods`"):
        _ = study.total


def test_partial_rank_correlations_match_regression_on_ranks():
    seen = []

    def response(a, b, c):
        seen.append(np.array([a, b, c, np.exp(a) - 3 * b + np.sin(9 * c)]))
        return seen[-1][3]

    study = js.sobol(response, CUBE, methods="prcc", n=256)
    ranks = stats.rankdata(np.concatenate(seen[2:], axis=1), axis=1)
    for at, name in enumerate("abc"):
        others = np.column_stack([np.ones(256), *np.delete(ranks[:3], at, 0)])
        left = [row - others @ np.linalg.lstsq(others, row)[0] for row in ranks[[at, 3]]]
        r = np.corrcoef(left)[0, 1]
        assert study.prcc[name] == pytest.approx(r, abs=1e-10)
        t = abs(r) * np.sqrt(252 / (1 - r * r))
        assert study.prcc_p[name] == pytest.approx(2 * stats.t.sf(t, 252), rel=1e-6)


def test_the_size_of_the_numbers_does_not_matter():
    plain = array(js.sobol(ishigami, CUBE, n=256).first)
    for scale, shift in ((1e-200, 0), (1e200, 0), (1, 1e9)):
        moved = js.sobol(lambda s=scale, o=shift, **x: o + s * ishigami(**x), CUBE, n=256)
        np.testing.assert_allclose(array(moved.first), plain, atol=1e-6)


def test_failures_and_doubts_are_told():
    job = {"model": "sir", "measures": "peak(I)", "times": [0, 100], "n": 1024}
    with pytest.warns(js.ResultWarning, match="runs failed: 'beta' is .* bias"):
        study = js.sobol(values=VALUES | {"beta": "normal(0.3, 0.2)"}, **job)
    share = stats.norm.cdf(-1.5)
    assert study.failed == pytest.approx(share * study.runs, rel=0.1) and "bias" in repr(study)
    assert np.isfinite(array(study.total)).all()
    with pytest.raises(js.SolveError, match="over half"):
        js.sobol(values=VALUES | {"beta": "uniform(-1, 1)"}, **job, methods="sobol")
    with pytest.warns(js.ResultWarning, match="does not vary"):
        assert np.isnan(js.sobol(lambda a, b, c: a + 1 - a, CUBE, n=64).total["a"])
    with pytest.warns(js.ResultWarning, match="not to 0.01"):
        js.sobol(lambda a, b: a * b, dict.fromkeys("ab", "lognormal(1, 4)"), methods="sobol")


def test_the_answer_does_not_depend_on_the_threads():
    job = {"model": "sir", "values": VALUES, "measures": "peak(I)", "times": [0, 100], "n": 1024}
    assert js.sobol(**job, workers=1).to_dict() == js.sobol(**job, workers=3).to_dict()


def test_a_fresh_seed_is_recorded():
    first, second = (js.sobol(ishigami, CUBE, n=64, seed=None) for _ in range(2))
    assert first.seed != second.seed
    assert js.sobol(ishigami, CUBE, n=64, seed=first.seed).to_dict() == first.to_dict()


def test_a_stored_study_opens_again(epidemic):
    again = Sobol.from_dict(json.loads(json.dumps(epidemic.to_dict(), allow_nan=False)))
    assert again.summary() == epidemic.summary()
    pd.testing.assert_frame_equal(again.to_frame(), epidemic.to_frame())
    assert len(again.to_frame()) == 3 * (2 + 4) and len(again.plot().axes) == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": {"beta": 0.3}}, "nothing varies"),
        ({"values": VALUES | {"S": [1, 2]}}, "not a batch"),
        ({"measures": "peak(J)"}, "unknown output"),
        ({"times": None}, "times"),
        ({"methods": "pcc"}, "Did you mean 'prcc'"),
        ({"methods": "dgsm", "values": {"I": stats.poisson(3)}}, "continuous"),
        ({"n": 10}, "from 64"),
        ({"tolerance": 0}, "tolerance"),
        ({"model": lambda beta, gamma, I: 1.0, "measures": None}, "for each member"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    job = {"model": "sir", "values": VALUES, "measures": "peak(I)", "times": [0, 100]}
    with pytest.raises(js.InputError, match=message):
        js.sobol(**job | change)
