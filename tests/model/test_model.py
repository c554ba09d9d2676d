"""Models written in Python: their checks, their vector field, groups and stages."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxseir as js

RECOVERY = js.Flow("I", "R", lambda t, y, p: p.gamma * y.I)
DECAY = {"compartments": {"I": 1, "R": 0}, "parameters": {"gamma": 0.5}}

MIXING = js.Model(
    "mixing",
    {"S": lambda p: p.N - jnp.array([0, 800]), "I": [0, 800], "R": 0},
    {"C": [[8, 4], [1, 5]], "N": {"old": 80_000, "young": 20_000}, "beta": 0.05, "gamma": 0.25},
    ["I"],
    {"infection": js.Flow("S", "I", lambda t, y, p: y.force * y.S), "recovery": RECOVERY},
    definitions={"force": lambda t, y, p: p.beta * p.C @ js.share(y.I, p.N)},
    groups={"age": ["young", "old"]},
)


def flow(rate):
    return {"flows": {"out": js.Flow("I", "R", rate)}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (flow(lambda t, y, p: p.gama * y.I), "unknown parameter 'gama'. Did you mean 'gamma'"),
        (flow(lambda t, y, p: y.i), "Did you mean 'I'"),
        (flow(lambda t, y, p: y.I if t < 1 else 0), "jnp.where in place of `if`"),
        (flow(lambda t, y, p: jnp.ones(3)), r"'out' has the shape \(3,\)"),
        (flow(lambda t, y, p: None), "cannot be evaluated"),
        ({"flows": {"out": js.Flow("I", "D", RECOVERY.rate)}}, "'D' in the flow 'out'"),
        ({"flows": {"gamma": RECOVERY}}, "both the parameters and the flows"),
        ({"infected": ["E"]}, "unknown compartment 'E'"),
        ({"parameters": {"a": lambda p: p.b, "b": lambda p: p.a}}, "a -> b -> a"),
        ({"parameters": {"gamma": -1}}, "must not be negative"),
        ({"stages": {"I": 0}}, "whole number"),
        ({"equations": lambda t, y, p: [0]}, "1 derivatives were given for 2"),
        ({"equations": lambda t, y, p: {"I": 0}}, "no equation for R"),
    ],
)
def test_a_mistake_is_named_when_the_model_is_made(change, message):
    with pytest.raises(js.InputError, match=message):
        js.Model(**DECAY | change)


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        (lambda m: m.with_change("bta", at=1, factor=2), "Did you mean 'beta'"),
        (lambda m: m.with_change("beta", at=1), "either a factor or a value"),
        (lambda m: m.with_change("beta", at="tau", factor=2), "unknown parameter 'tau'"),
        (lambda m: m.with_change("beta", at=2, until=1, factor=2), "comes before"),
        (lambda m: m.with_change("beta", at=1, value=-1), "between 0 and inf"),
        (lambda m: m.with_pulse("S", "R", fraction=1.5, at=1), "between 0 and 1"),
        (lambda m: m.with_pulse("S", "R", fraction=0.5), "either `at` or `every`"),
        (lambda m: m.with_pulse("S", "R", amount=1, every=0), "above 0"),
        (lambda m: m.with_pulse(None, "I", fraction=0.5, at=1), "needs an amount"),
    ],
)
def test_a_bad_change_or_pulse_is_refused(derive, message):
    with pytest.raises(js.ModelError, match=message):
        derive(js.load_model("sir"))


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: {"R": p.gamma * y.I, "I": -p["gamma"] * y["I"]},
        lambda t, y, p: jnp.array([-p[0] * y[0], p[0] * y[0]]),
        lambda t, y, p: p.gamma * jnp.array([[-1, 0], [1, 0]]) @ jnp.asarray(y),
    ],
)
def test_a_vector_field_may_be_written_by_name_or_by_position(x64, f):
    model = js.Model.from_vector_field(f, **DECAY)
    assert_allclose(model.vector_field(0, [2.0, 0.0], {"gamma": 3}), [-6, 6])


def test_the_vector_field_works_in_plain_diffrax(x64):
    model = js.load_model("seir-intervention")
    term = diffrax.ODETerm(model.vector_field)
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 25, 0.1, model.initial_state())
    assert solution.ys["I"][-1] == pytest.approx(0.1562019282, rel=1e-8)


def test_any_damping_function():
    model = js.models.seir_intervention(f=lambda I, p: jnp.exp(p.c * I), c=2.0)
    derivative = model.vector_field(0, {"S": 1.0, "E": 0.0, "I": 0.5, "R": 0.0})
    assert float(derivative["E"]) == pytest.approx(0.2 * 0.5 / np.e)


def test_row_i_holds_the_contacts_that_group_i_makes():
    run = js.simulate(MIXING, times=[0, 10], outputs=["force", "I"])
    assert run["force"][0, 0] == pytest.approx(0.002)
    assert run.to_frame()["age"].tolist() == ["young", "old"] * 2
    assert run.to_xarray()["I"].sel(age="old", time=0) == 800
    assert_allclose(run.sum_groups()["I"], run["I"].sum(-1))


def test_values_by_label_in_any_order():
    expected = js.simulate(MIXING, {"I": [1, 2]}, times=[0, 10], outputs=["force", "I"])["I"]
    for given in ({"old": 2, "young": 1}, pd.Series({"old": 2, "young": 1})):
        run = js.simulate(MIXING, {"I": given}, times=[0, 10], outputs=["force", "I"])
        assert np.array_equal(run["I"], expected)
    with pytest.raises(js.InputError, match="no value for the group 'young'"):
        js.simulate(MIXING, {"I": {"old": 2}}, times=[0, 10])


def test_as_many_values_as_groups_for_a_scalar_is_pointed_out():
    with pytest.warns(js.ResultWarning, match="make a batch"):
        assert js.simulate(MIXING, {"beta": [0.1, 0.2]}, times=[0, 1])["I"].shape == (2, 2, 2)


def test_an_empty_group_changes_neither_values_nor_gradients(x64):
    def grouped(beta):
        values = {"N": [1e4, 0], "S": [9990, 0], "I": [10, 0], "beta": beta}
        return js.pure.solve(MIXING, values, times=[0, 30])["I"][-1].sum()

    def alone(beta):
        values = {"S": 9990, "beta": 8 * beta, "gamma": 0.25}
        return js.pure.solve("sir", values, times=[0, 30])["I"][-1]

    assert_allclose(jax.value_and_grad(grouped)(0.05), jax.value_and_grad(alone)(0.05), rtol=1e-9)


def test_stages_make_the_stay_erlang_and_deaths_leave_from_each():
    death = js.Flow("I", None, lambda t, y, p: 0.1 * y.I, any_stage=True)
    model = js.Model(**DECAY, flows={"out": RECOVERY, "death": death}, stages={"I": 4})
    times = np.linspace(0, 6, 7)
    run = js.simulate(model, times=times, rtol=1e-10)
    assert_allclose(run["I"], stats.gamma(4, scale=0.5).sf(times) * np.exp(-0.1 * times), 1e-6)
    halfway = js.simulate(model, times=times / 2, rtol=1e-10).final
    assert halfway["I"] == pytest.approx(run["I"][3], rel=1e-6)
    rest = js.simulate(model, halfway, times=3 + times / 2, rtol=1e-10)
    assert rest["I"][-1] == pytest.approx(run["I"][-1], rel=1e-6)


def test_a_derived_initial_value_follows_its_parameter_unless_it_is_given():
    model = js.Model("n", {"S": lambda p: p.N - 1}, {"N": 10})
    assert js.simulate(model, {"N": 5}, times=[0])["S"] == 4
    assert js.simulate(model, {"N": 5, "S": 7}, times=[0])["S"] == 7
    with pytest.raises(js.SolveError, match="'S' is NaN, infinite or out of bounds"):
        js.simulate(model, {"N": 0.5}, times=[0])
