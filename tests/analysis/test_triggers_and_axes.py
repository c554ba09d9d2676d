"""R0 and equilibria where compartments differ in their axes, or a rule follows the state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

NAMED = """
infected = ["I", "W"]
groups = { age = ["young", "old"], dose = ["none", "one"] }
parameters = { risk = { young = 1, old = 2 }, leak = { none = 1, one = 0.3 } }
compartments.S = [[3000, 0], [1000, 0]]
compartments.I = { value = [10, 0], by = "age" }
compartments.W = { value = 0, by = [] }
[flows]
birth = { to = "S[young, none]", rate = "40" }
ageing = { from = "S[young]", to = "S[old]", rate = "0.03 * S[young]" }
death = { from = "S", rate = "0.01 * S" }
vaccination = { from = "S[none]", to = "S[one]", rate = "0.02 * S[none]" }
infection = { from = "S", to = "I", rate = "1e-4 * W * risk * leak * S" }
removal = { from = "I", rate = "0.2 * I" }
shedding = { to = "W", rate = "I", infection = false }
decay = { from = "W", rate = "W" }
"""
FLAT = """
infected = ["Iy", "Io", "W"]
compartments = { Sy = 3000, Vy = 0, So = 1000, Vo = 0, Iy = 10, Io = 0, W = 0 }
new_infections = { Iy = "young", Io = "old" }
define = { young = "1e-4 * W * (Sy + 0.3 * Vy)", old = "2e-4 * W * (So + 0.3 * Vo)" }
[equations]
Sy = "40 - 0.06 * Sy - 1e-4 * W * Sy"
Vy = "0.02 * Sy - 0.04 * Vy - 0.3e-4 * W * Vy"
So = "0.03 * Sy - 0.03 * So - 2e-4 * W * So"
Vo = "0.03 * Vy + 0.02 * So - 0.01 * Vo - 0.6e-4 * W * Vo"
Iy = "young - 0.2 * Iy"
Io = "old - 0.2 * Io"
W = "Iy + Io - W"
"""
# Xiao, Xu and Tang (2012): contacts fall by 80% while I is above a threshold.
THRESHOLD_POLICY = """
infected = ["I"]
parameters = { mu = 0.02, beta = 0.5, gamma = 0.1 }
compartments = { S = 0.99, I = 0.01 }
changes = [{ name = "beta", factor = 0.2, when = "I > 0.05" }]
[flows]
birth = { to = "S", rate = "mu" }
infection = { from = "S", to = "I", rate = "beta * S * I" }
death = { from = "S", rate = "mu * S" }
removal = { from = "I", rate = "(mu + gamma) * I" }
"""


def test_named_axes_agree_with_the_flat_model():
    named, flat = (js.analyze(text, starts=0) for text in (NAMED, FLAT))
    Sy, Vy, So, Vo = np.array([2, 1, 2, 7]) * 1000 / 3
    r0 = 1e-4 * (Sy + 0.3 * Vy + 2 * So + 0.6 * Vo) / 0.2
    assert_allclose([js.r0(NAMED), named.r0, flat.r0], r0, rtol=1e-9)
    assert [point.kind for point in named.equilibria] == ["disease-free", "endemic"]
    assert named.variables[1] == "S[young, one]" and named.variables[-2:] == ("I[old]", "W")
    for ours, theirs in zip(named.equilibria, flat.equilibria, strict=True):
        levels = np.concatenate([np.ravel(level) for level in ours.state.values()])
        assert_allclose(levels, [*theirs.state.values()], rtol=1e-8)
        assert_allclose(ours.jacobian, theirs.jacobian, rtol=1e-7, atol=1e-12)


def test_the_time_of_an_analysis_may_be_a_date():
    halved = 'start_date = 2021-01-01\nchanges = [{ name = "risk", at = 2021-02-01, factor = 0.5 }]'
    before, after = (js.r0(halved + NAMED, at=day) for day in ("2021-01-31", "2021-02-01"))
    assert_allclose(after, before / 2)


def test_an_equilibrium_on_a_threshold_is_listed():
    report = js.analyze(THRESHOLD_POLICY, starts=8)
    _, held = report.equilibria
    assert_allclose([held.state["S"], held.state["I"]], [0.7, 0.05], rtol=1e-8)
    # Along I = 0.05, S' = mu - mu S - (mu + gamma) 0.05.
    assert_allclose(held.eigenvalues, [-0.02], rtol=1e-4)
    assert (held.stable, held.global_stability) == (True, "supported")
    assert "lies on a threshold" in report.notes[-1]

    _, above = js.analyze(THRESHOLD_POLICY, {"beta": 1.5}, starts=0).equilibria
    assert_allclose([above.state["S"], above.state["I"]], [0.4, 0.1])
    found = js.parameter_map(
        THRESHOLD_POLICY, {"beta": [0.1, 0.5, 1.5], "mu": [0.01, 0.02, 0.03]}, output="endemic"
    )
    assert_allclose(found.values[:, 1], [0, np.nan, 0.1])


def test_r0_is_that_before_a_trigger_unless_a_first_case_sets_it_off():
    model = js.load_model("sir").with_parameters(level=5)
    model = model.with_change("beta", factor=0.5, when="I > level", lasts=14)
    with pytest.warns(js.ResultWarning, match="1 of 2 members, a first case already sets off"):
        assert_allclose(js.r0(model, {"level": [5, 0]}), [3, np.nan])
    with pytest.raises(js.InputError, match="a trigger and seasons or repeating pulses"):
        js.r0(model.with_pulse("S", "R", fraction=0.1, every=30))


def test_stages_are_not_taken_for_a_threshold():
    staged = js.load_model({"extends": "sis", "stages": {"I": 2}})
    assert js.bifurcation(staged, "beta", (0.05, 0.5)).notes == ()
