"""Triggers, delays, dates, priors and drift, as a model declares them."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

import jaxseir as js
from jaxseir.formats import origin
from jaxseir.model import dynamics
from jaxseir.model.identity import delayed, fingerprint
from jaxseir.model.parts import Drift
from jaxseir.model.spec import rule_names
from jaxseir.model.transforms import event_values, template

BASE = """
start_date = 2021-01-01
infected = ["I"]
[parameters]
beta = 0.3
tau = 5
[compartments]
S = 990
I = 10
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / 1000" }
"""
RULE = '[[changes]]\nname = "beta"\nfactor = 0.5\nwhen = "I > %s"\nrelease = "I < 0.01 * S(0)"\n'


def test_a_threshold_is_a_run_time_value():
    low, high = (js.load_model(BASE + RULE % level) for level in (50, 500))
    assert fingerprint(low) == fingerprint(high)
    assert low._cache_key() != high._cache_key()
    assert fingerprint(low) != fingerprint(js.load_model(BASE + RULE % 50 + "once = true"))
    state, generic = {"S": 900.0, "I": 100.0}, template(low)
    for model, expected in ((low, True), (high, False)):
        now = dynamics.Instant(generic, 0.0, state, event_values(model), dynamics.AT_REST)
        assert bool(now.holds(generic.changes[0].when)) is expected


def test_a_triggered_change_applies_only_when_in_force_and_is_never_just_ignored():
    model = js.load_model(BASE).with_change("beta", factor=0.5, when="I > 50", lasts=28)
    rates = [dynamics.parameters(model, {}, 0.0, dynamics.Memory({0: on})).beta for on in (0, True)]
    np.testing.assert_allclose(rates, [0.3, 0.15], rtol=1e-6)
    assert "beta is multiplied by 0.5 when I > 50, for 28" in repr(model)
    with pytest.raises(js.ModelError, match="trigger, such as the `when` of 'beta'"):
        model.vector_field(0.0, model.initial_state())


def test_rules_have_different_names():
    model = js.load_model(BASE).with_change("beta", at=3, factor=2)
    model = model.with_change("beta", value=0, when=lambda t, y, p: y.I > 5)
    model = model.with_pulse("S", None, fraction=0.1, when="I > 9", label="cull")
    assert rule_names(model) == ["beta (2)", "beta", "cull"]


def test_a_delay_reads_the_memory_and_the_history():
    text = BASE + '[define]\nnews = "2 * delay(I, tau)"\n[history]\nI = "I(0) * exp(0.1 * t)"'
    model = js.load_model(text)
    assert delayed(model) == ("I",)
    memory = dynamics.Memory(past=lambda name, lag: dynamics.history(model, -lag, {})[name])
    now = dynamics.Instant(model, 0.0, model.initial_state(), {}, memory)
    np.testing.assert_allclose(now.y.news, 20 * np.exp(-0.5), rtol=1e-6)
    np.testing.assert_allclose(now.y.delay("I", 10), 10 / np.e, rtol=1e-6)


def test_dates_become_days_and_survive_json():
    model = js.load_model(
        BASE
        + """
        [define]
        late = "t >= 2021-02-01"
        [[changes]]
        name = "beta"
        at = 2021-01-11
        until = "2021-03-01"
        factor = 0
        [[pulses]]
        from = "S"
        fraction = 0.5
        at = [2020-12-31, 2021-01-02T12:00:00]
        """
    )
    again = js.load_model(json.loads(json.dumps(origin(model))))
    for each in (model, again):
        assert each.start_date == date(2021, 1, 1)
        assert (each.changes[0].at, each.changes[0].until, each.pulses[0].at) == (10, 59, (-1, 1.5))
    late = [dynamics.Instant(model, t, model.initial_state(), {}).y.late for t in (30.0, 31.0)]
    assert late == [0, 1]
    more = model.with_change("beta", at=date(2021, 1, 5), until="2021-01-08", value=0)
    assert (more.changes[1].at, more.changes[1].until) == (4, 7)
    with pytest.raises(js.InputError, match="start_date"):
        replace(model, start_date=None).with_pulse("S", None, amount=1, at="2021-01-08")


def test_priors_and_drift_are_inherited_and_do_not_change_the_program():
    tables = '[priors]\nbeta = "lognormal(0.3, 0.5)"\ninfection.reporting = "uniform(0, 1)"\n'
    base = BASE + tables + "[drift]\nbeta = { per = 7, half_life = 14 }"
    model = js.load_model({"extends": base, "priors": {"I": "uniform(1, 20)"}})
    assert [*model.priors] == ["beta", "infection.reporting", "I"]
    assert model.drift == {"beta": Drift(None, 7, 14)}
    assert fingerprint(model) == fingerprint(js.load_model(BASE))
    assert str(replace(model, priors={"tau": "normal(5, 1)"}).priors["tau"]) == "normal(5, 1)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RULE.replace("I > %s", "I"), "line 15: 'I' is not a condition"),
        (RULE % 5 + "lasts = 3", "either `release` or `lasts`"),
        ('[[changes]]\nname = "beta"\nat = 1\nvalue = 0\nafter = 2', "`after` goes with"),
        ('[[pulses]]\nfrom = "S"\namount = 1\nat = 1\nwhen = "I > 1"', "either `at` or"),
        ('[define]\nx = "S(t - tau)"', r"(?s)line 13.*delay\(S, tau\)"),
        ('[define]\nx = "delay(S, I)"', "length cannot vary"),
        ('[define]\nx = "delay(2 * S, 1)"', "a compartment or a definition"),
        ('[history]\nI = "S"', "line 13: 'S' varies"),
        ('[priors]\nbta = "normal(0, 1)"', "line 13: unknown .* 'bta'.*'beta'"),
        ('[priors]\nbeta = "uniform(-2, -1)"', "outside its bounds"),
        ("[drift]\nbeta = { sd = -1 }", "line 13: the sd"),
        ("[drift]\nS = {}", "cannot drift"),
    ],
)
def test_mistakes_are_shown(text, message):
    with pytest.raises(js.ModelError, match=message):
        js.load_model(BASE + text)


def test_a_date_needs_a_start_date():
    text = BASE.replace("start_date = 2021-01-01", "")
    for day in ("2021-03-01", '"2021-03-01"'):
        with pytest.raises(js.ModelError, match="line 14: the date 2021-03-01 needs"):
            js.load_model(f'{text}[[changes]]\nname = "beta"\nat = {day}\nvalue = 0')
