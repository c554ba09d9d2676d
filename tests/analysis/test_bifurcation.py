from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.models import intervention


def points(diagram):
    return [(point.kind, point.direction, point.value) for point in diagram.points]


def at(value):
    return pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.parametrize("alpha", [0, 1e4])
def test_the_intervention_model_has_one_point_and_no_hopf(alpha):
    diagram = js.bifurcation("seir-intervention", "beta", (0, 9), {"alpha": alpha})
    assert points(diagram) == [("transcritical", "forward", at(0.1125))]
    free, endemic = diagram.branches
    clear = np.abs(free.values - 0.1125) > 1e-9
    assert np.array_equal(free.stable[clear], free.values[clear] < 0.1125)
    assert endemic.stable.all()
    assert (endemic.values.min(), endemic.values.max()) == (pytest.approx(0.1125, rel=1e-4), 9)
    values = {**js.load_model("seir-intervention").parameters, "alpha": alpha}
    exact = intervention.endemic(SimpleNamespace(**values | {"beta": endemic.values}))
    assert_allclose(endemic.states["I"], exact["I"], rtol=1e-7)


def test_any_parameter_in_any_units():
    diagram = js.bifurcation("seir-intervention", "gamma", (0, 1))
    assert points(diagram) == [("transcritical", "forward", at(1 / 3))]
    diagram = js.bifurcation("seir-intervention", "beta", (1e-10, 1e-7), {"A": 1e8, "alpha": 1e-11})
    assert points(diagram) == [("transcritical", "forward", at(0.1125e-8))]


def test_a_backward_point_and_its_fold(leaky):
    diagram = js.bifurcation(leaky, "beta", (0.1, 9))
    expected = [("fold", None, at(4.573801121)), ("transcritical", "backward", at(7.502857143))]
    assert points(diagram) == expected
    _, endemic = diagram.branches
    clear = np.array(endemic.stability) != "marginal"
    upper = endemic.states["I"] > diagram.points[0].state["I"]
    assert np.array_equal(endemic.stable[clear], upper[clear])
    table = diagram.to_frame().query("point != ''").sort_values("beta")
    assert list(zip(table.point, table.beta, strict=True)) == [(k, v) for k, _, v in expected]


@pytest.mark.parametrize("span", [(1, 15), (0, 1000), (9.5, 10.8)])
def test_a_branch_that_never_meets_the_disease_free_one(quadratic, span):
    assert js.r0(quadratic) == 0
    diagram = js.bifurcation(quadratic, "A", span)
    assert points(diagram) == [("fold", None, at(9.542326760)), ("hopf", None, at(10.758812789))]
    assert diagram.points[1].frequency == at(2.440598644)
    assert [branch.kind for branch in diagram.branches] == ["disease-free", "endemic"]


def test_one_strain_invades_the_other(two_strains):
    diagram = js.bifurcation(two_strains, "b2", (0.1, 9), {"takeover": 2})
    # The second invades at b2 (1/4 + 2 * 3/4) = 1, and the first fails at 4 / b2 = 2 b2 - 1.
    invades, excludes = 4 / 7, (1 + 33**0.5) / 4
    assert [point.value for point in diagram.points] == [at(invades), at(1), at(excludes)]
    branches = {branch.absent: branch for branch in diagram.branches}
    assert branches.keys() == {("I1", "I2"), ("I1",), ("I2",), ()}
    both = branches[()]
    assert_allclose([both.values.min(), both.values.max()], [invades, excludes], rtol=1e-5)


def test_a_closed_population():
    diagram = js.bifurcation("seirs", "beta", (0, 1))
    assert points(diagram) == [("transcritical", "forward", at(0.1))]
    assert_allclose(sum(diagram.branches[1].states.values()), 1000, rtol=1e-10)
    diagram = js.bifurcation("seirs", "beta", (0, 1), {"omega": 0})
    assert points(diagram) == [("transcritical", None, at(0.1))]
    assert len(diagram.branches) == 1


def test_a_closed_loop_and_a_region():
    model = js.Model.from_vector_field(
        lambda t, y, p: [p.radius**2 - (y.x - 2) ** 2 - (p.a - 2) ** 2],
        {"x": 2.0},
        {"a": 2.0, "radius": 1.0},
    )
    diagram = js.bifurcation(model, "a", (0, 5))
    assert points(diagram) == [("fold", None, at(1)), ("fold", None, at(3))]
    (loop,) = diagram.branches
    assert_allclose(np.hypot(loop.values - 2, loop.states["x"] - 2), 1, rtol=1e-9)
    upper = js.bifurcation(model, "a", (0, 5), region={"x": (2.1, 9)})
    assert not upper.points
    assert all(branch.stable.all() for branch in upper.branches)


def test_a_map_of_r0():
    axes = {"beta": (0, 1), "gamma": [0.1, 0.2, 0.8]}
    found = js.parameter_map("seir-intervention", axes, {"A": 2}, points=11)
    beta, gamma = np.meshgrid(np.linspace(0, 1, 11), axes["gamma"], indexing="ij")
    assert_allclose(found.values, beta * 0.2 / (0.15 * 0.25 * (0.2 + gamma)), rtol=1e-12)
    assert_allclose(found.to_frame().r0, found.values.ravel())
    capital = js.parameter_map("seir-intervention", axes, {"A": 2}, output="R0", points=11)
    assert capital.to_dict() == found.to_dict()


def test_a_map_of_the_endemic_level():
    found = js.parameter_map("seir-intervention", {"beta": (0.01, 1), "alpha": (0, 9)}, output="I")
    beta, alpha = np.meshgrid(*found.axes.values(), indexing="ij")
    beta = np.maximum(beta, 0.1125)
    values = {**js.load_model("seir-intervention").parameters, "beta": beta, "alpha": alpha}
    exact = intervention.endemic(SimpleNamespace(**values))["I"]
    assert_allclose(found.values, exact, rtol=1e-8, atol=1e-14)
    assert not found.unstable.any()


def test_a_map_follows_the_upper_branch_below_the_threshold(leaky):
    axes = {"beta": [4.5, 4.6, 5], "leak": [0.05, 0.1, 0.2]}
    found = js.parameter_map(leaky, axes, output="endemic")
    assert found.r0[:, 1].max() < 1
    assert found.values[0, 1] == 0 < found.values[1, 1]
    assert found.values[2, 1] == at(0.5243484067)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: js.bifurcation(m, "bta", (0, 1)), "Did you mean 'beta'"),
        (lambda m: js.bifurcation(m, "beta", (1, 0)), "finite and rising"),
        (lambda m: js.bifurcation(m, "beta", 3), "finite and rising"),
        (lambda m: js.bifurcation(m, "beta", (-1, 1)), "beta"),
        (
            lambda m: js.bifurcation(m.with_pulse("S", "R", amount=1, every=1), "q", (0, 1)),
            "cycles",
        ),
        (lambda m: js.parameter_map(m, {"beta": (0, 1)}), "two values"),
        (lambda m: js.parameter_map(m, {"beta": (0, 1), "q": [3, 2, 1]}), "must rise"),
        (
            lambda m: js.parameter_map(m, {"beta": (0, 1), "q": (0, 1)}, output="X"),
            "unknown output",
        ),
        (lambda m: js.parameter_map(m, {"beta": (0, 1), "q": (0, 1)}, points=1e6), "points must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(js.InputError, match=message):
        call(js.load_model("seir-intervention"))
