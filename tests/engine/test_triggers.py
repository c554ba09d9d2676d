"""Changes and pulses that the state sets off, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.core.options import SolveOptions
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import solve

# The second change has the thresholds of the first, which turns the state back from them.
LOCKDOWNS = """
parameters = { beta = 0.3, theta = 0.05, closed = 0 }
compartments = { S = 0.999, I = 0.001, days = 0 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I" }
flows.recovery = { from = "I", rate = "0.1 * I" }
flows.counting = { to = "days", rate = "closed" }
changes = [
    { name = "beta", value = 0.05, when = "I > theta", release = "I < 0.01" },
    { name = "closed", value = 1, when = "I > theta", release = "I < 0.01" },
]
"""
# From SciPy's solve_ivp with events.
STARTS = [20.13642281, 59.54963872, 98.81166720, 139.5689837, 185.6642606]
ENDS = [49.47919602, 86.55575728, 123.8192909, 162.7770347, 207.0932661]

# X is sin(t), and is above `level` for 2 acos(level) in each turn.
WAVE = """
parameters = { level = 0.5, wait = 0.25, a = 0, b = 0, c = 0 }
compartments = { X = 0, V = 1, A = 0, B = 0, C = 0, P = 0 }
bounds = { X = [-inf, inf], V = [-inf, inf], level = [-1, 2] }
equations = { X = "V", V = "-X", A = "a", B = "b", C = "c", P = "0" }
changes = [
    { name = "a", value = 1, when = "X > level" },
    { name = "b", value = 1, when = "X > level", after = "wait", lasts = 7 },
    { name = "c", value = 1, when = "V < 0", lasts = 1, once = true },
]
pulses = [{ to = "P", amount = "2 + X", when = "X > level", after = "wait" }]
"""


def times_of(run, name, kind):
    events = run.events
    return events.time[(events.name == name) & (events.kind == kind)].to_numpy()


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_lockdowns_start_and_end_where_scipy_finds(backend):
    run = js.simulate(LOCKDOWNS, times=[0, 400], rtol=1e-10, backend=backend)
    assert run.backend == backend
    for name in ("beta", "closed"):
        assert_allclose(times_of(run, name, "start"), STARTS, rtol=1e-9)
        assert_allclose(times_of(run, name, "end"), ENDS, rtol=1e-9)
    assert_allclose([run["S"][-1], run["days"][-1]], [0.1971859977, 125.9935719], rtol=1e-9)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_by_a_threshold(mode):
    model, save = js.load_model(LOCKDOWNS), Save(np.array([400.0]), 0.0, ("S", "days"))
    options = SolveOptions.checked(1e-10, None, "auto", None, mode=mode)
    by = solve(model, as_batch(model, {}), save, options, ["theta"]).jacobian
    assert_allclose(by["S"]["theta"], [[7.629143]], rtol=1e-7)
    assert_allclose(by["days"]["theta"], [[883.0181]], rtol=1e-7)


def test_each_kind_of_rule_in_a_batch_however_brief_the_crossing():
    levels = np.array([0.5, 1 - 1e-6, 1.01, -0.5])
    run = js.simulate(WAVE, {"level": levels}, times=[0, 18], rtol=1e-11)
    end = {name: run[name][:, -1] for name in "ABCP"}
    first, width = np.arcsin(levels[:2]), 2 * np.arccos(levels[:2])
    assert_allclose(end["A"][:2], 3 * width, rtol=1e-4)
    # The second crossing comes while the rule is on, so it is the third that starts it again.
    assert_allclose(end["B"][:2], 7 + 18 - (first + 4 * np.pi + 0.25), rtol=1e-6)
    assert_allclose(end["P"][:2], 3 * (2 + np.sin(first + 0.25)), rtol=1e-6)
    assert_allclose(end["C"], 1)
    assert end["A"][2] == end["B"][2] == end["P"][2] == 0
    assert run.events.time[run.events.member == 3].iloc[0] == 0


def test_a_member_with_many_events_has_them_all_listed():
    run = js.simulate(LOCKDOWNS, {"theta": [0.05, 0.011]}, times=[0, 595])
    starts, ends = (times_of(run, "closed", kind) for kind in ("start", "end"))
    assert len(starts) == len(ends) > 100
    assert_allclose(np.sum(ends - starts), run["days"][:, -1].sum())


def test_a_resumed_run_is_one_long_run():
    whole = js.simulate(WAVE, times=[0, 18], rtol=1e-11)
    # It stops while a change and a pulse are waiting, and again after `once` is spent.
    legs = [js.simulate(WAVE, times=[0, 0.6], rtol=1e-11)]
    legs += [legs[-1].resume([1, 5])]
    legs += [legs[-1].resume([6, 18])]
    for name in "ABCP":
        assert_allclose(legs[-1][name][-1], whole[name][-1], rtol=1e-8)
    assert_allclose(np.concatenate([leg.events.time for leg in legs]), whole.events.time, 1e-8)


def test_limits_name_the_rule():
    with pytest.raises(js.SolveError, match="8 of its pulses were still waiting"):
        js.simulate(WAVE, {"wait": 100}, times=[0, 90], rtol=1e-11)
    with pytest.raises(js.InputError, match="wait"):
        js.simulate(WAVE, {"wait": -1}, times=[0, 90], rtol=1e-11)
    with pytest.raises(js.SolveError, match=r"the rule '(beta|closed)' piled up"):
        js.simulate(LOCKDOWNS, {"theta": 0.01}, times=[0, 400], rtol=1e-10)


def test_a_birthday_reads_the_state_before_any_pulse():
    ageing = """
    groups.age = ["child", "adult"]
    parameters = { A = [[0, 0], [0.2, 0]], leaving = [0.2, 0] }
    compartments.S = [1000, 2000]
    define.arriving = "A @ S"
    equations.S = "0 * S"
    pulses = [
        { from = "S", fraction = "leaving", every = 365 },
        { to = "S", amount = "arriving", every = 365 },
    ]
    """
    assert_allclose(js.simulate(ageing, times=[366, 731], start=0)["S"], [[800, 2200], [640, 2360]])


def test_each_group_has_its_own_trigger_and_equal_groups_turn_together():
    regions = """
    groups = { region = ["north", "south"], age = ["young", "old"] }
    parameters = { r = { value = [0.1, 0.2], by = "region" }, coupling = 0 }
    compartments.I = 1
    define = { cases = "sum(I, age)", growth = "r - coupling * (0.2 - sum(r))" }
    flows.growing = { to = "I", rate = "growth * I" }
    changes = [{ name = "r", value = 0, when = "cases > 20", lasts = 100 }]
    """
    asked = {"times": [0, 15, 30], "outputs": ["cases", "growth"]}
    run = js.simulate(regions, **asked)
    assert list(run.events.group) == ["south", "north"]
    assert_allclose(run.events.time, np.log(10) / np.array([0.2, 0.1]), rtol=1e-6)
    assert_allclose(run["cases"][-1], 20)
    assert_allclose(run["growth"], [[0.1, 0.2], [0.1, 0], [0, 0]])
    # Either region's change alone would turn the other back from its threshold.
    equal = js.simulate(regions, {"r": [0.1, 0.1], "coupling": 2}, **asked)
    assert_allclose(equal.events.time, [np.log(10) / 0.1] * 2, rtol=1e-6)
