"""The `xla` back end's blocks, and what it would hand to a GPU."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js
from benchmarks.kernels import kernels_a_step
from jaxseir.runtime import programs
from jaxseir.runtime.backends import executables, xla

CPU = jax.devices("cpu")[0]
GPU = mock.Mock(platform="gpu")
SIDE = 64
GROUPED = f"""
infected = ["I"]
groups.age = {list("abcdefgh")}
parameters = {{ beta = 0.3, gamma = 0.1, C = {np.full((8, 8), 1 / 8).tolist()} }}
compartments = {{ S = 990, I = 10 }}
define.force = "C @ (I / (S + I))"
flows.infection = {{ from = "S", to = "I", rate = "beta * S * force" }}
flows.recovery = {{ from = "I", to = "S", rate = "gamma * I" }}
"""
TIMES = np.arange(4.0)


def squared(x, scale, xp=jnp):
    """One number from another, by way of a large matrix. XLA cannot fuse a sort away."""
    matrix = xp.cos(x * xp.arange(SIDE * SIDE, dtype=float).reshape(SIDE, SIDE))
    return scale * xp.sum(xp.sin(xp.sort(matrix) @ matrix))


def program_of(function, device=GPU):
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(function)(np.float64(0), np.float64(0))
    return xla.compile(jaxpr, None, 1, False, [device])


def solved(program, count):
    """It runs on the CPU, whatever it was made for."""
    x, result = np.linspace(0, 1, count), np.full(count, np.nan)
    program.run([x], [np.float64(2)], [result], CPU, lambda: None)
    return x, result


@pytest.fixture
def blocks(monkeypatch):
    """Notes the lanes of each block that runs. One of more than `most` raises `error`."""
    real, ran = executables.compiled, mock.Mock(lanes=[], most=np.inf, when="running")

    def compiled(lowered, *rest):
        lanes = lowered.in_avals[0][0].shape[1]
        if lanes > ran.most and ran.when == "compiling":
            raise ran.error
        program = real(lowered, *rest)

        def call(*arguments):
            if lanes > ran.most:
                raise ran.error
            ran.lanes.append(lanes)
            return program(*arguments)

        return mock.Mock(side_effect=call, memory_analysis=program.memory_analysis)

    monkeypatch.setattr(executables, "compiled", compiled)
    return ran


@pytest.mark.parametrize(
    ("device", "count", "lanes"),
    [(GPU, 1, [1]), (GPU, 2, [256]), (GPU, 70_000, [65536] * 2), (CPU, 65, [64, 64])],
)
def test_a_batch_takes_the_smallest_block_that_holds_it(device, count, lanes, blocks):
    x, result = solved(program_of(lambda x, scale: scale * x, device), count)
    assert blocks.lanes == lanes
    assert (result == 2 * x).all()


def test_lanes_follow_the_compiled_programs_memory(monkeypatch):
    monkeypatch.setattr(xla, "_largest_array", lambda *_: 0)
    room = 50 * SIDE * SIDE * 8
    monkeypatch.setattr(xla, "block_memory", lambda device: room)
    program = program_of(squared)
    x, result = solved(program, 100)
    assert_allclose(result, [squared(each, 2, np) for each in x], rtol=1e-9)
    lanes, compiled = program.block_for(100, CPU)
    assert 1 < lanes <= 50
    assert room / 4 < xla.working_memory(compiled) <= room


def test_a_block_that_is_plainly_too_large_is_never_compiled(monkeypatch):
    monkeypatch.setattr(xla, "block_memory", lambda device: 50 * SIDE * SIDE * 8)
    with mock.patch.object(executables, "compiled", wraps=executables.compiled) as compiling:
        program_of(squared).block_for(10**6, CPU)
    assert max(call.args[0].in_avals[0][0].shape[1] for call in compiling.call_args_list) <= 50


@pytest.mark.parametrize(
    ("when", "error"),
    [
        ("running", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")),
        ("running", ValueError("RESOURCE_EXHAUSTED: Out of memory")),
        ("compiling", jax.errors.JaxRuntimeError("INTERNAL: Autotuning: RESOURCE_EXHAUSTED")),
    ],
)
def test_lanes_are_halved_until_the_device_has_room(when, error, blocks):
    blocks.most, blocks.when, blocks.error = 100, when, error
    x, result = solved(program_of(lambda x, scale: scale * x), 200)
    assert blocks.lanes == [64] * 4
    assert (result == 2 * x).all()


def test_another_failure_is_not_taken_for_a_lack_of_memory(blocks):
    blocks.most, blocks.error = 100, jax.errors.JaxRuntimeError("INTERNAL: illegal address")
    with pytest.raises(jax.errors.JaxRuntimeError, match="illegal address"):
        solved(program_of(lambda x, scale: scale * x), 200)


def test_a_member_that_cannot_fit_alone_is_a_clear_error():
    def vast(x, scale):
        """Its 800 TB are more than a process can address, so none is ever touched."""
        return jnp.sort(x * jnp.sin(jnp.arange(10**14, dtype=float)))[5]

    with pytest.raises(js.SolveError, match="one member needs more memory") as raised:
        solved(program_of(vast), 1)
    assert raised.value.code == "too-large"


def precisions(traced):
    """That of each matrix product, as it is lowered for CUDA."""
    with jax.enable_x64(jax.tree.leaves(traced.in_avals)[0].dtype == np.float64):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"highest" if "HIGHEST" in line else line for line in products}


@pytest.mark.parametrize(
    "verb",
    [
        lambda: js.simulate(GROUPED, times=TIMES, dtype="float32", outputs=["force", "Rt"]),
        lambda: js.r0(GROUPED, {"beta": [0.2, 0.3]}),
        lambda: js.fit(GROUPED, {"infection": [24, 28, 35]}, "beta", {"dispersion": 9}, starts=1),
    ],
    ids=["simulate", "r0", "fit"],
)
def test_a_verbs_products_keep_every_bit_on_a_gpu(verb):
    programs.clear()
    with mock.patch.object(programs, "_compiled", wraps=programs._compiled) as compiling:
        verb()
    made = [xla.compile(*call.args[1:-1], [GPU]) for call in compiling.call_args_list]
    assert set().union(*(precisions(each.traced(256, CPU)) for each in made)) == {"highest"}


def last(beta, **options):
    outputs = js.pure.solve(GROUPED, {"beta": beta}, times=TIMES, **options)
    return sum(output[-1].sum() for output in outputs.values())


@pytest.mark.filterwarnings("ignore:js.pure is working in float32")
@pytest.mark.parametrize(
    "function",
    [
        lambda beta: last(beta, outputs=["force", "Rt"]),
        lambda beta: last(beta, solver="implicit"),
        lambda beta: last(beta, reverse=True),
        lambda beta: js.pure.r0(GROUPED, {"beta": beta}),
        lambda beta: js.pure.log_likelihood(
            GROUPED,
            {"infection": [24, 28, 35]},
            {"beta": beta},
            likelihood="poisson",
            delay=[0.5] * 2,
        ),
    ],
    ids=["solve", "implicit", "reverse", "r0", "log_likelihood"],
)
def test_float32_products_keep_every_bit_under_a_callers_transformations(function):
    traced = jax.jit(jax.vmap(jax.value_and_grad(function))).trace(np.ones(4, np.float32))
    assert precisions(traced) == {"highest"}


def test_a_steps_kernels_are_counted_with_its_test_and_its_inner_loops():
    text = """
%newton (a: f64[]) -> f64[] {
  %x = f64[] custom-call(%a), metadata={op_name="while/body/while/body/time_step/while/body/lu"}
}
%test (a: f64[]) -> pred[] {
  %x = pred[] fusion(%a), calls=%fused
}
%step (a: f64[]) -> f64[] {
  %x = f64[4]{0} fusion(%a), metadata={op_name="while/body/while/body/jvp(time_step)/mul"}
  %y = f64[] bitcast(%x)
  %z = (f64[]) while(%y), condition=%test, body=%newton, metadata={op_name="time_step/while"}
}
%output (a: f64[]) -> f64[] {
  %x = f64[] copy(%a)
  %y = (f64[]) while(%x), condition=%test, body=%step, metadata={op_name="while/body/while"}
}
ENTRY %main (a: f64[]) -> f64[] {
  %x = (f64[]) while(%a), condition=%test, body=%output, metadata={op_name="jit(f)/while"}
}"""
    assert kernels_a_step(text) == [4]
