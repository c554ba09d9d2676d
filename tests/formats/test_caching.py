"""Formulas cannot change, but a Python function that is held beside them can."""

import numpy as np
import pytest

import jaxseir as js
from jaxseir.formats import expression
from jaxseir.formats.expressions.trees import Equations
from jaxseir.model.snapshots import snapshot

K = 1.0


def outflow(t, y, p):
    return 0.1 * K * y.I


BASE = js.Model("decay", {"I": 100}, flows={"out": js.Flow("I", None, outflow)})


def by_expression():
    return js.Model(
        "m", {"I": 100}, flows={"f": js.Flow("I", None, expression("out", BASE, what=""))}
    )


def by_equations():
    return js.Model("m", {"I": 100}, equations=Equations((("I", lambda *a: -outflow(*a)),)))


def by_extension():
    base = BASE.with_parameters(unused=1.0)
    return js.load_model({"extends": base, "define": {"unused": "t"}})


@pytest.mark.parametrize("make", [by_expression, by_equations, by_extension])
def test_a_changed_global_is_noticed(make, monkeypatch):
    model = make()
    for k in (1.0, 2.0):
        monkeypatch.setitem(globals(), "K", k)
        assert js.simulate(model, times=[0, 10])["I"][-1] == pytest.approx(100 * np.exp(-k))


def test_only_an_expression_that_reads_a_users_function_is_read_again():
    assert snapshot(expression("2 * out", BASE, what="")).mutable
    plain = snapshot(expression("2 * I", BASE, what=""))
    assert plain.key is not None and not plain.mutable
    equations = js.load_model('compartments.I = 1\nequations.I = "-I"').equations
    assert not snapshot(equations).mutable
