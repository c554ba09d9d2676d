"""`js.pure.solve` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

pytestmark = pytest.mark.usefixtures("x64")
DEFAULTS = np.array([0.2, 0.01])


def prevalence(x, **options):
    values = {"beta": x[0], "alpha": x[1]}
    return js.pure.solve("seir-intervention", values, times=[0, 50], rtol=1e-11, **options)["I"][-1]


def central(f, x, h=1e-5):
    return np.array([(f(x + step) - f(x - step)) / (2 * h) for step in h * np.eye(len(x))])


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_the_reference_derivatives(transform):
    assert_allclose(jax.jit(transform(prevalence))(DEFAULTS), [6.899466, -0.1135982], rtol=1e-6)


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacrev(jax.grad(f))])
def test_second_derivatives_match_finite_differences(second):
    expected = central(jax.grad(prevalence), DEFAULTS)
    assert_allclose(second(prevalence)(DEFAULTS), expected, rtol=1e-5)


def test_an_implicit_solver_has_the_same_derivatives():
    gradient = jax.grad(lambda x: prevalence(x, solver="implicit"))(DEFAULTS)
    assert_allclose(gradient, [6.899466, -0.1135982], rtol=1e-6)


def test_a_failed_member_has_nan_derivatives_but_can_be_masked():
    def members(x):
        return jax.vmap(lambda scale: prevalence(x * scale))(jnp.array([1.0, -1.0]))

    jacobian = jax.jacfwd(members)(DEFAULTS)
    assert np.isnan(jacobian[1]).all()
    assert np.isnan(jax.grad(prevalence)(-DEFAULTS)).all()
    assert_allclose(jacobian[0], [6.899466, -0.1135982], rtol=1e-6)
    assert_allclose(jax.grad(lambda x: jnp.nansum(members(x)))(DEFAULTS), jacobian[0])


def test_derivatives_are_right_where_nothing_moves():
    def infected(seed):
        return js.pure.solve("sir", {"I": seed, "beta": 1.1}, times=[0, 60])["I"][-1]

    assert jax.jacfwd(infected)(0.0) == pytest.approx(np.exp(60), rel=1e-5)


def test_derivatives_by_the_start_and_by_output_times():
    def infected(x):
        return js.pure.solve("sir", times=x[1:], start=x[0], rtol=1e-10)["I"][-1]

    x = np.array([0.0, 5.0, 20.0])
    assert_allclose(jax.jacfwd(infected)(x), central(jax.jit(infected), x), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("h", [0.5, 2.0])
def test_the_ratio_model_is_differentiable_with_nobody_infected(h):
    field = js.load_model("seir-ratio").vector_field
    y = jnp.array([5.0, 0, 0, 0])
    by_state, by_values = jax.jacrev(field, (1, 2))(0, y, {"h": h, "l": 1.0, "alpha": 0.5})
    assert by_state[1, 2] == 1.5
    assert np.isfinite(jax.tree.leaves(by_values)).all()


@pytest.mark.parametrize("function", [prevalence, jax.grad(prevalence)], ids=["solve", "gradient"])
def test_lowers_for_cuda_without_a_host_callback(function):
    exported = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(np.ones((64, 2)))
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "stablehlo.custom_call" not in exported.mlir_module()


def test_a_batch_is_refused():
    with pytest.raises(js.InputError, match=r"Use jax\.vmap"):
        js.pure.solve("sir", {"beta": [1, 2]}, times=[0, 1])


def test_a_stiff_models_gradient_survives_a_failed_neighbour():
    def infected(model, **values):
        return js.pure.solve(model, values, times=[0, 30], solver=solver)["I"][-1]

    solver = "auto"
    expected = jax.grad(lambda beta: infected("sir", beta=beta))(0.3)
    solver = "implicit"
    stiff = jax.vmap(jax.grad(lambda beta: infected("seir", beta=beta, sigma=1e7)))
    assert_allclose(stiff(jnp.array([0.3, np.nan])), [expected, np.nan], rtol=1e-4)
