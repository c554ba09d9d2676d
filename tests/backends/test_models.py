"""The two back ends against each other and against diffrax, on every kind of model."""

import logging
from dataclasses import replace
from functools import cache
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseir as js
from jaxseir.core.options import SolveOptions
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import solve
from tests.backends.running import natively

TIMES = np.arange(0.0, 41, 4)
BETAS = np.random.default_rng(0).uniform(0.05, 0.9, 37)
TABLE = """
extends = "sir"
tables.mobility = { at = [0, 10, 20, 50], values = [1, 0.4, 0.8, 1] }
flows.infection.rate = "beta * mobility(t) * S * I / (S + I + R)"
"""
GROUPS = f"""
groups.age = {list("abcdef")}
parameters = {{ beta = 0.3, C = {((1 + np.eye(6)) * np.arange(1, 7) / 20).tolist()} }}
compartments = {{ S = [100, 200, 300, 400, 500, 600], I = [1, 0, 0, 2, 0, 0], R = 0 }}
flows.infection = {{ from = "S", to = "I", rate = "beta * S * (C @ (I / (S + I + R)))" }}
flows.recovery = {{ from = "I", to = "R", rate = "0.1 * I" }}
"""
STAGES = """
parameters.beta = 0.3
compartments = { S = 990, I = 10, R = 0 }
stages.I = 4
flows.infection = { from = "S", to = "I", rate = "beta * S * I / 1000" }
flows.recovery = { from = "I", to = "R", rate = "0.1 * I" }
"""
KINDS = {
    "plain": lambda: js.load_model("sir"),
    "switched": lambda: js.load_model("sir").with_change("beta", at=13, until=22, factor=0.5),
    "pulsed": lambda: js.load_model("sir").with_pulse("S", "R", fraction=0.3, at=18),
    "table": lambda: js.load_model(TABLE),
    "groups": lambda: js.load_model(GROUPS),
    "stages": lambda: js.load_model(STAGES),
    "stiff": lambda: js.load_model("seir").with_parameters(sigma=1e6),
    "SBML": lambda: js.load_model(Path(__file__).parents[2] / "examples/sis.xml"),
}


@cache
def model_of(kind):
    return KINDS[kind]()


def simulated(kind, betas=BETAS, backend="native", **options):
    options |= {"solver": "implicit"} if kind == "stiff" else {}
    model = model_of(kind)
    run = js.simulate(model, {"beta": betas}, times=TIMES, backend=backend, **options)
    assert run.backend == backend
    assert run.ok.all()
    return run["I"]


def by_diffrax(kind, beta):
    """`I`, from the model's vector field alone. A pulse is made by hand, between two solves."""
    model = model_of(kind)
    term = diffrax.ODETerm(lambda t, y, p: model.vector_field(t, y, p))

    @jax.jit
    def between(start, end, y):
        return diffrax.diffeqsolve(
            term,
            diffrax.Kvaerno5() if kind == "stiff" else diffrax.Tsit5(),
            *(start, end, None, y, {"beta": beta}),
            stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
            max_steps=100_000,
            adjoint=diffrax.ForwardMode(),
        ).ys

    y, found = {name: np.asarray(x, float) for name, x in model.initial_state().items()}, {}
    stops = np.union1d(TIMES, [10, 13, 18, 22])
    for start, end in zip(stops, [*stops[1:], None], strict=True):
        if kind == "pulsed" and start == 18:
            y |= {"S": np.asarray(0.7 * y["S"]), "R": np.asarray(y["R"] + 0.3 * y["S"])}
        found[start] = sum(x for name, x in y.items() if name.startswith("I"))
        if end:
            y = {name: np.asarray(x[0]) for name, x in between(start, end, y).items()}
    return np.array([found[t] for t in TIMES])


@pytest.mark.parametrize("kind", KINDS)
def test_the_back_ends_agree_with_each_other_and_with_diffrax(kind, x64):
    native, xla = (simulated(kind, backend=each, rtol=1e-9) for each in ("native", "xla"))
    # Where rounding tips the choice of a step, they may differ by as much as the tolerance.
    assert_allclose(native, xla, rtol=1e-8, atol=1e-9)
    expected = by_diffrax(kind, BETAS[0])
    for found in (native[0], xla[0], simulated(kind, BETAS[0], rtol=1e-9)):
        assert_allclose(found, expected, rtol=2e-7, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_members_bits_do_not_depend_on_its_neighbours_or_its_place(kind):
    whole, order = simulated(kind), np.random.default_rng(2).permutation(len(BETAS))
    assert_array_equal(simulated(kind, BETAS[order]), whole[order])
    assert_array_equal(simulated(kind, BETAS[5:6]), whole[5:6])
    assert_array_equal(simulated(kind, np.array([40, BETAS[9], 0]))[1], whole[9])


def test_a_failed_neighbour_changes_no_bit():
    model = js.Model.from_vector_field(lambda t, y, p: [p.a * y[0] ** 2], {"x": 1}, {"a": 0})
    sound = js.simulate(model, {"a": [0.1, 0.2, 0.3]}, times=[0, 2])
    with pytest.warns(js.ResultWarning):
        mixed = js.simulate(model, {"a": [0.1, 5, 0.3]}, times=[0, 2])
    assert mixed.ok.tolist() == [True, False, True]
    assert_array_equal(mixed["x"][::2], sound["x"][::2])


def test_float32():
    exact = simulated("switched")
    for backend in ("native", "xla"):
        found = simulated("switched", backend=backend, dtype="float32")
        assert found.dtype == np.float32
        assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_peaks_and_derivatives(mode):
    model, save = model_of("plain"), Save(TIMES, 0.0, ("I",), peaks=("I",) * (mode == "forward"))
    batch, options = as_batch(model, {"beta": BETAS}), SolveOptions.checked(1e-9, mode=mode)
    native, xla = (
        solve(model, batch, save, replace(options, backend=each), ["beta", "I"])
        for each in ("native", "xla")
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    for part in ("jacobian", "peaks", "peak_times"):
        pairs = (jax.tree.leaves(getattr(each, part)) for each in (native, xla))
        for found, expected in zip(*pairs, strict=True):
            assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
    above, below = (simulated("plain", BETAS + h, rtol=1e-12) for h in (1e-6, -1e-6))
    assert_allclose(native.jacobian["I"]["beta"], (above - below) / 2e-6, rtol=1e-5, atol=1e-3)


def test_a_seed_gives_one_answer_on_either_back_end_whatever_the_batch():
    chance = {"stochastic": True, "seed": 5, "step": 0.25}
    many = simulated("pulsed", 0.3, replicates=70, **chance)
    assert len(np.unique(many, axis=0)) == 70
    assert_array_equal(simulated("pulsed", 0.3, replicates=3, **chance), many[:3])
    assert_array_equal(simulated("pulsed", 0.3, "xla", replicates=70, **chance), many)


@pytest.mark.parametrize("solver", ["euler", "heun", "bosh3", "dopri5", "dopri8", "kvaerno3"])
def test_other_solvers_run_natively(solver):
    found = simulated("plain", solver=solver, rtol=1e-7)
    assert_allclose(found, simulated("plain"), rtol=3e-3 if solver == "euler" else 1e-4)


def test_a_solver_that_needs_lineax_runs_on_xla():
    run = js.simulate("sir", times=[0, 10], solver="impliciteuler", rtol=1e-7)
    assert run.backend == "xla"
    assert_allclose(run["I"], js.simulate("sir", times=[0, 10])["I"], rtol=1e-3)


def test_what_users_write_in_rates_runs_natively(x64):
    knots, matrix = np.linspace(0, 3, 30), np.array([[-1.0, 0.5], [1, -2]])

    def rates(x):
        row = x * knots
        return [
            *(jnp.interp(x, knots, knots**2), jnp.searchsorted(knots, x), jnp.polyval(knots, x)),
            *(jax.nn.softplus(x), jax.nn.softmax(row), jax.nn.gelu(x), jnp.heaviside(x - 1, 0.5)),
            *(x % 0.7, x // 0.3, jnp.sinc(x), jnp.hypot(x, 2), jnp.log10(x), jnp.median(row)),
            *(jnp.piecewise(x, [x < 1], [jnp.sin, 2.0]), jnp.trapezoid(row), jnp.diff(row).std()),
            *(jsp.stats.norm.cdf(x), jsp.stats.norm.ppf(x / 4), jsp.stats.gamma.pdf(x, 2.5)),
            *(jsp.special.xlogy(x, x), jsp.special.logsumexp(row), jsp.special.betaln(x, 2.0)),
            *(jnp.linalg.inv(x * matrix), jnp.linalg.slogdet(x * matrix)[1]),
            *(jnp.convolve(row, knots[:4]), jnp.correlate(row, row[:5], "same")),
            jnp.argsort(-row)[:3],
            jax.hessian(jsp.special.gammaln)(x),
        ]

    points = np.array([0.2, 1.0, 2.9])
    for found, expected in zip(
        natively(rates, points), jax.jit(jax.vmap(rates))(points), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-14)


def _by_callback(k):
    return jax.pure_callback(
        np.abs, jax.ShapeDtypeStruct((), k.dtype), k, vmap_method="expand_dims"
    )


def _by_another_generator(k):
    with jax.ensure_compile_time_eval():
        key = jax.random.key(0, impl="rbg")
    return k * (jax.random.uniform(key) < 2)


@pytest.mark.parametrize(
    ("same", "reason"),
    [
        (_by_callback, "callback"),
        (lambda k: jnp.abs(k * 1j), "complex"),
        (lambda k: jnp.linalg.eigvals(jnp.diag(jnp.array([k, 0.0]))).real.max(), "eig"),
        (lambda k: k + jnp.float16(0) * k.astype("float16"), "float16"),
        (_by_another_generator, "rbg"),
    ],
)
def test_what_the_compiler_lacks_runs_on_xla_and_says_so(same, reason, caplog):
    model = js.Model.from_vector_field(lambda t, y, p: [-same(p.k) * y[0]], {"x": 1}, {"k": 0.1})
    with caplog.at_level(logging.INFO, "jaxseir"):
        run = js.simulate(model, times=[0, 10], backend="native")
    assert run.backend == "xla"
    assert reason in caplog.text
    assert run["x"][-1] == pytest.approx(np.exp(-1))
