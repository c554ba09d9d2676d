from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir import Flow
from jaxseir.model.matrices import perron_root


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("seir-intervention", {}, 16 / 9),
        ("seir-intervention", {"mu": 0.2}, 20 / 21),
        ("seir-intervention", {"A": 0, "mu": 0, "R": 5}, 0.2 / 0.15),
        ("seis-saturated", {}, 18.58008658),
        (
            "seis-saturated",
            {"A": 0.35, "d": 0.7, "beta": 0.01, "epsilon": 0.4, "alpha": 0.24, "gamma": 0.13},
            0.00169923534,
        ),
        ("seir-ratio", {}, 2),
        ("seir-ratio", {"h": 0.3}, 2),
        ("seir-ratio", {"l": 2}, 0),
        ("seir-ratio", {"l": 0.5}, np.inf),
        ("sir", {"R": 1000}, 1.5),
        ("sir", {"gamma": 0}, np.inf),
        ("seirs", {"R": 1000}, 3),
    ],
)
def test_built_in(name, values, expected):
    assert js.r0(name, values) == pytest.approx(expected, rel=1e-8)


def test_a_batch_matches_the_closed_form_in_any_units():
    random = np.random.default_rng(0)
    mu, q, gamma, delta = 10 ** random.uniform(-6, 3, (4, 50, 40))
    people = 10 ** random.uniform(0, 9, 40)
    values = {"A": mu * people, "mu": mu, "q": q, "gamma": gamma, "delta": delta}
    expected = 0.2 * people * q / ((mu + q) * (mu + delta + gamma))
    # V is found as a difference from F, so it loses the digits that F has over it.
    found = js.r0("seir-intervention", values | {"beta": 0.2 / people}) * people
    assert_allclose(found, expected, rtol=1e-9)


def test_a_member_without_an_answer_is_nan_and_harms_no_other():
    with pytest.warns(js.ResultWarning, match="for 1 of 3 members, a value"):
        found = js.r0("seir-intervention", {"alpha": [0, np.nan, 1]})
    assert_allclose(found, [16 / 9, np.nan, 16 / 9])


def test_a_growing_population_gives_the_limit():
    with pytest.warns(js.ResultWarning, match="grows for ever"):
        assert js.r0("seir-intervention", {"mu": 0}) == np.inf
    with pytest.warns(js.ResultWarning, match="grows for ever"):
        assert js.r0("seir-ratio", {"mu": 0}) == pytest.approx(10)


@pytest.fixture(scope="module")
def logistic():
    return js.Model(
        "logistic",
        {"S": 1.0, "I": 0.0},
        {"r": 0.5, "K": 1e6, "harvest": 0.0, "imported": 0.0},
        ["I"],
        {
            "growth": Flow(None, "S", lambda t, y, p: p.r * y.S * (1 - y.S / p.K) - p.harvest),
            "infection": Flow("S", "I", lambda t, y, p: 1e-6 * y.S * (y.I + p.imported)),
            "death": Flow("I", None, lambda t, y, p: 0.25 * y.I),
        },
    )


def test_the_disease_free_state_is_where_the_model_settles(logistic):
    assert_allclose(js.r0(logistic, {"S": [1e-3, 1, 5e5, 1e6, 1e9]}), 4, rtol=1e-10)
    with pytest.warns(js.ResultWarning, match="grows for ever"):
        assert js.r0(logistic, {"K": 1e300}) == np.inf
    with pytest.warns(js.ResultWarning, match="even with nobody infected"):
        assert js.r0(logistic, {"imported": 1}) == pytest.approx(4)
    with pytest.raises(js.SolveError, match="disease_free"):
        js.r0(logistic, {"harvest": 1e6})
    assert js.r0(replace(logistic, disease_free={"S": lambda p: p.K / 2})) == pytest.approx(2)


def test_equations_that_do_not_say_have_their_infected_removed():
    def new(t, y, p):
        return 1e-3 * y.S * y.I / (1 + (y.I / y.S) ** 0.5)

    def field(t, y, p):
        return [-new(t, y, p), new(t, y, p) - y.I]

    model = js.Model.from_vector_field(field, {"S": 990, "I": 10}, infected=["I"])
    with pytest.raises(js.InputError, match="new_infections"):
        js.r0(model)
    with pytest.raises(js.InputError, match="infected"):
        js.r0(replace(model, infected=()))
    assert js.r0(replace(model, new_infections={"I": new})) == pytest.approx(0.99, rel=1e-12)


def test_stages_change_who_survives_the_latent_period():
    model = replace(js.load_model("seir-intervention"), stages={"E": 3, "I": 4})
    survive = (0.3 / 0.45) ** 3
    rate = 4 * 0.15 + 0.15
    infectious = sum((0.6 / rate) ** k for k in range(4)) / rate
    assert js.r0(model) == pytest.approx(0.2 / 0.15 * survive * infectious, rel=1e-12)


def test_time_is_stated_and_never_averaged(seasonal):
    model = js.load_model("sir").with_change("beta", at=30, factor=0.5)
    assert [js.r0(model), js.r0(model, at=30)] == pytest.approx([3, 1.5])
    with pytest.warns(js.ResultWarning, match="states no `period`"):
        assert js.r0(replace(seasonal, period=None)) == pytest.approx(1.05 * 1.8)


def test_elasticities(x64):
    values = {k: jnp.asarray(v) for k, v in js.load_model("seir-intervention").parameters.items()}
    derivatives = jax.jit(jax.grad(lambda v: jnp.log(js.pure.r0("seir-intervention", v))))(values)
    expected = {"beta": 1, "A": 1, "q": 0.6, "mu": -2.1, "gamma": -1 / 3, "delta": -1 / 6}
    found = {name: float(derivatives[name] * values[name]) for name in values}
    assert found == pytest.approx(expected | {"alpha": 0}, abs=1e-9)


def test_second_derivatives_from_a_state_already_at_rest(x64):
    def ours(x):
        return js.pure.r0(
            "seir-intervention", {"A": x[0], "mu": x[1], "S": 10.0, "E": 0.0, "I": 0.0}
        )

    def exact(x):
        return 0.02 * x[0] / (x[1] * (x[1] + 0.1) * (x[1] + 0.15))

    x = jnp.array([1.0, 0.1])
    assert_allclose(jax.jit(jax.hessian(ours))(x), jax.jit(jax.hessian(exact))(x), atol=1e-6)


def test_the_perron_root_of_awkward_matrices(x64):
    random = np.random.default_rng(1)
    sparse = random.uniform(size=(300, 4, 4)) * (random.uniform(size=(300, 4, 4)) < 0.35)
    cycle, jordan = np.roll(np.diag([1e6, 2, 3e-6, 4]), 1, 0), 2 * np.eye(4) + np.eye(4, k=1)
    matrices = np.array([*sparse, cycle, jordan, np.eye(4, k=1), np.zeros((4, 4))])
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    assert_allclose(jax.jit(jax.vmap(perron_root))(matrices), expected, rtol=1e-12)


def test_the_perron_root_of_a_cycle_has_two_derivatives(x64):
    def ours(x):
        return perron_root(jnp.array([[x[0], x[1]], [x[2], 0]]))

    def exact(x):
        return x[0] / 2 + jnp.sqrt(x[0] ** 2 / 4 + x[1] * x[2])

    x = jnp.array([0.0, 5.0, 2.0])
    for transform in (jax.grad, jax.hessian):
        assert_allclose(jax.jit(transform(ours))(x), jax.jit(transform(exact))(x), atol=1e-12)


def test_rt_is_r0_times_the_susceptible_share(two_groups):
    times = np.linspace(0, 300, 31)
    run = js.simulate("seir", {"E": 100, "I": 0}, times=times, outputs=["S", "Rt"])
    assert_allclose(run["Rt"], 3 * run["S"] / 1090, rtol=1e-8)
    run = js.simulate(two_groups, times=times, outputs=["S", "Rt"])
    matrices = 0.2 * run["S"][:, :, None] * two_groups.parameters["C"] / [2e4, 8e4]
    assert_allclose(run["Rt"], np.abs(np.linalg.eigvals(matrices)).max(1), rtol=1e-8)


def test_rt_follows_a_nonlinear_incidence(quadratic):
    times = np.linspace(0, 300, 31)
    run = js.simulate("seir-intervention", {"alpha": 2}, times=times, outputs=["S", "I", "Rt"])
    assert_allclose(run["Rt"], 16 / 9 * 0.15 * run["S"] / (1 + 2 * run["I"] ** 2), rtol=1e-8)
    assert run["Rt"][-1] == pytest.approx(1, rel=1e-6)
    run = js.simulate(quadratic, {"A": 15}, times=times / 100, outputs=["S", "I", "Rt"])
    assert_allclose(run["Rt"], run["S"] * run["I"] / (1 + 0.1 * run["I"] ** 2) / 4.2, rtol=1e-8)


@pytest.mark.parametrize(
    "form",
    [
        """
        flows.birth = { to = "S", rate = "mu * (S + I)" }
        flows.death = { from = "S", rate = "mu * S" }
        flows.infection = { from = "S", to = "I", rate = "2 * S * I / (S + I)" }
        flows.recovery = { from = "I", to = "S", rate = "I" }
        flows.burial = { from = "I", rate = "mu * I" }
        """,
        """
        new_infections.I = "2 * S * I / (S + I)"
        equations.S = "mu * (S + I) - mu * S - 2 * S * I / (S + I) + I"
        equations.I = "2 * S * I / (S + I) - (1 + mu) * I"
        """,
    ],
    ids=["flows", "equations"],
)
def test_births_that_balance_deaths_leave_only_rounding(form):
    head = 'infected = ["I"]\nparameters.mu = 0.1\ncompartments = { S = 0.93, I = 0.01 }'
    mu = np.linspace(0.01, 0.2, 20)
    assert js.r0(js.load_model(head + form), {"mu": mu}) == pytest.approx(2 / (1 + mu), rel=1e-12)
