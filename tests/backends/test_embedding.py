"""A kernel inside a caller's own JAX program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxseir as js
from jaxseir.runtime.backends.native import foreign
from jaxseir.runtime.embedding import embedded
from tests.backends.test_program import printed

pytestmark = pytest.mark.usefixtures("x64")
CALL = "custom_call @jaxseir_"
DECAY = js.Model(
    "decay", {"I": 100}, {"k": 0.1}, flows={"out": js.Flow("I", None, lambda t, y, p: p.k * y.I)}
)
RATES = np.linspace(0.05, 0.4, 6)


def left(k, level=100.0, model=DECAY):
    return js.pure.solve(model, {"k": k, "I": level}, times=[0, 5], rtol=1e-10)["I"][-1]


def exact(k, level=100.0):
    return level * jnp.exp(-5 * k)


def by_kernel(function, *inputs):
    lowered = jax.jit(function).lower(*inputs)
    assert CALL in lowered.as_text()
    return lowered.compile()(*inputs)


def scanned(f):
    return lambda ks: lax.scan(lambda level, k: (f(k, level), level), 100.0, ks)[0]


TRANSFORMS = {
    "jit": lambda f: lambda ks: f(ks[0]),
    "vmap": jax.vmap,
    "table": lambda f: lambda ks: jax.vmap(jax.vmap(f, (0, None)), (None, 0), 1)(ks, ks[:4]),
    "grad": lambda f: jax.grad(lambda ks: f(ks[0], ks[1])),
    "jacfwd of vmap": lambda f: jax.jacfwd(jax.vmap(f)),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "hessian": lambda f: jax.hessian(lambda ks: f(ks[0], ks[1])),
    "scan": scanned,
    "grad of scan": lambda f: jax.grad(scanned(f)),
    "checkpoint": lambda f: jax.grad(lambda ks: jax.checkpoint(f)(ks[0]) ** 2),
    "cond": lambda f: jax.vmap(lambda k: lax.cond(k > 0.2, f, jnp.sin, k)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_solve_is_a_custom_call_under(name):
    transform = TRANSFORMS[name]
    assert_allclose(by_kernel(transform(left), RATES), jax.jit(transform(exact))(RATES), 1e-7, 1e-9)


def mixed(pair):
    x, y = pair
    return x @ y, (x > 0).sum(dtype="int16"), y


@pytest.mark.parametrize("sizes", [(5, 7), (1, 1), (0, 3), (2, 0)])
@pytest.mark.parametrize(
    ("inner", "outer"),
    [((2, 0), (1, 2)), ((1, None), (None, 1)), ((None, 1), (0, 0)), ((0, 0), (3, None))],
)
def test_nested_vmaps_over_any_axes(inner, outer, sizes):
    inputs = []
    for shape, *axes in zip(([2, 3], [3]), inner, outer, strict=True):
        for axis, size in zip(axes, sizes, strict=True):
            shape = shape if axis is None else [*shape[:axis], size, *shape[axis:]]
        inputs.append(np.random.default_rng(0).integers(-9, 9, shape).astype(float))

    def mapped(function):
        return jax.vmap(jax.vmap(lambda *pair: function(pair), inner), outer)

    found = jax.jit(mapped(embedded(mixed)))(*inputs)
    for pair in zip(found, jax.jit(mapped(mixed))(*inputs), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)


def test_a_model_may_close_over_a_tracer():
    def scaled(factor):
        flow = js.Flow("I", None, lambda t, y, p: factor * p.k * y.I)
        return left(0.1, model=js.Model("scaled", {"I": 100}, {"k": 0.1}, flows={"out": flow}))

    assert_allclose(jax.jit(scaled)(2.0), exact(0.2), rtol=1e-8)
    assert_allclose(jax.vmap(scaled)(RATES), exact(0.1 * RATES), rtol=1e-8)


def test_an_export_runs_without_the_kernel():
    by_kernel(function := jax.vmap(left), RATES)
    exported = jax.export.export(jax.jit(function))(RATES)
    assert "custom_call" not in exported.mlir_module()
    assert_allclose(exported.call(RATES), exact(RATES), rtol=1e-8)


def test_the_variable_chooses_xla(monkeypatch):
    monkeypatch.setenv("JAXSEIR_BACKEND", "xla")
    lowered = jax.jit(lambda k: left(k)).lower(0.2)
    assert CALL not in lowered.as_text()
    assert_allclose(lowered.compile()(0.2), exact(0.2), rtol=1e-8)


def test_xla_takes_what_the_kernel_lacks_and_all_past_the_most_targets(monkeypatch):
    lacking = jax.jit(embedded(lambda x: jnp.abs(x + 4j)))
    monkeypatch.setattr(foreign, "MOST_TARGETS", 0)
    for function in (lacking, jax.jit(embedded(lambda x: x * 1.25 + 1.25))):
        assert CALL not in function.lower(3.0).as_text()
        assert function(3.0) == 5


def test_several_devices():
    script = """
        import jax, numpy as np, jaxseir as js
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

        jax.config.update("jax_enable_x64", True)
        model = js.Model.from_vector_field(lambda t, y, p: [-p.k * y[0]], {"x": 1}, {"k": 1})
        left = lambda k: js.pure.solve(model, {"k": k}, times=[0, 1], rtol=1e-9)["x"][-1]
        both = jax.vmap(lambda k: left(k) - jax.grad(left)(k))
        rates = np.linspace(0.1, 2, 8)
        check = lambda found: print(np.allclose(np.ravel(found), 2 * np.exp(-rates), 1e-7, 0))
        check(jax.jit(both)(jax.device_put(rates, jax.devices()[1])))
        check(jax.pmap(both)(rates.reshape(2, 4)))
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((2,), ("members",), (kind,))
            spread = jax.device_put(rates, NamedSharding(mesh, P("members")))
            if kind == AxisType.Auto:
                check(jax.jit(both)(spread))
            specs = dict.fromkeys(("in_specs", "out_specs"), P("members"))
            mapped = jax.jit(jax.shard_map(both, mesh=mesh, **specs))
            check(mapped(spread))
            print("custom_call @jaxseir_" in mapped.lower(spread).as_text())
        check(2 * js.simulate(model, {"k": rates}, times=[0, 1], rtol=1e-9)["x"][:, -1])
    """
    assert printed(script, JAX_NUM_CPU_DEVICES="2") == ["True"] * 8
