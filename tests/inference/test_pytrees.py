"""Values that are pytrees, against closed forms."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

DAYS = np.arange(1.0, 31)


def line(slope, intercept, activation=lambda x: x):
    """A network that is a straight line."""
    network = eqx.nn.MLP(
        "scalar", "scalar", 1, 0, final_activation=activation, key=jax.random.key(0)
    )
    weights = np.array([[slope]], float), np.array([intercept], float)
    return eqx.tree_at(lambda n: (n.layers[0].weight, n.layers[0].bias), network, weights)


def levels(slope, intercept, first=100):
    return first * np.exp(slope * DAYS**2 / 60 + (intercept - 0.2) * DAYS)


MODEL = js.Model(
    "growth",
    {"I": 100},
    {"net": line(0.0, 0.3), "rates": {"recovery": 0.15, "death": np.array([0.02, 0.03])}},
    ["I"],
    {
        "infection": js.Flow(None, "I", lambda t, y, p: p.net(t / 30) * y.I, infection=True),
        "removal": js.Flow(
            "I", None, lambda t, y, p: (p.rates["recovery"] + p.rates["death"].sum()) * y.I
        ),
    },
)


def test_a_run_takes_a_pytree_or_a_batch_of_them():
    both = jax.tree.map(
        lambda a, b: np.stack([a, b]) if eqx.is_array(a) else a, line(-0.2, 0.4), line(0.1, 0.2)
    )
    run = js.simulate(MODEL, {"net": both}, times=DAYS, start=0)
    assert_allclose(run["I"], [levels(-0.2, 0.4), levels(0.1, 0.2)], rtol=1e-5)
    other = MODEL.with_parameters(net=line(0.1, 0.2))
    assert_allclose(js.simulate(other, times=DAYS, start=0)["I"], levels(0.1, 0.2), rtol=1e-5)
    assert_allclose(js.r0(MODEL, {"rates": {"recovery": 0.1, "death": np.zeros(2)}}), 3)
    (name,) = pickle.loads(pickle.dumps([*MODEL.parameters][1:]))
    assert name.tree(np.arange(3))["recovery"] == 2


def test_a_gradient_has_the_form_of_the_network(x64):
    def last(net):
        return js.pure.solve(MODEL, {"net": net}, times=[0, 30], reverse=True)["I"][-1]

    (layer,) = eqx.filter_grad(last)(line(-0.2, 0.4)).layers
    assert_allclose(
        [layer.weight[0, 0], layer.bias[0]], levels(-0.2, 0.4)[-1] * np.r_[15, 30], 1e-6
    )


@pytest.mark.parametrize(
    "values", [{"net": line(0, 1, jnp.exp)}, {"rates": {"recovery": 0.1, "deaths": np.zeros(2)}}]
)
def test_another_structure_is_refused(values):
    with pytest.raises(js.InputError, match="must have the structure"):
        js.simulate(MODEL, values, times=DAYS)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["default", "adam"])
def test_a_network_is_fitted(optimizer):
    data = {"I": js.Counts(DAYS, levels(-0.3, 0.45))}
    asked = {"likelihood": "lognormal", "start": 0, "optimizer": optimizer}
    fit = js.fit(MODEL, data, "net", {"sd": 0.01}, **asked)
    assert fit.converged
    assert_allclose([fit.estimates["net"](jnp.array(x)) for x in (0.0, 1.0)], [0.45, 0.15], 2e-3)
    assert_allclose(
        js.simulate(MODEL, fit.values, times=DAYS, start=0)["I"], data["I"].values, 5e-3
    )
    assert "a pytree of 2 numbers" in fit.summary()
    with pytest.raises(js.InputError, match="forecast is not for a fit of a pytree"):
        fit.forecast(7)
