"""`make check-gpu`: compile every verb's programs for an H100, on a machine that has no GPU.

Each verb runs on the CPU, and XLA's own GPU compiler then takes the programs that it made. Nothing
runs on a GPU, so this finds what will not compile or will not fit, and it times nothing.
"""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxseir as js
from benchmarks.kernels import STEP, kernels_a_step
from jaxseir.core.display import columns
from jaxseir.core.options import Device
from jaxseir.integrate.events import Timeline
from jaxseir.runtime import programs
from jaxseir.runtime.backends import xla

CARD_BYTES = 84_929_347_584
H100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability {{ major: 9 }}
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: {CARD_BYTES}
}}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 12 minor: 8 }}
"""
BLOCK_BYTES = int(0.75 * CARD_BYTES) // 8
"""What `block_memory` finds on that card."""
MEMBERS = 10**6
TIMES = np.arange(0.0, 50, 7)
BATCH, VARIED = {"beta": [0.3, 0.4]}, {"beta": "uniform(0.3, 0.5)", "gamma": "uniform(0.1, 0.2)"}


def grouped(count: int) -> js.Model:
    return js.load_model(f"""
        extends = "seir"
        groups.age = {[f"age{group}" for group in range(count)]}
        parameters.C = {np.full((count, count), 1 / count).tolist()}
        flows.infection.rate = "beta * S * (C @ (I / (S + E + I + R)))"
    """)


def counts() -> dict[str, np.ndarray]:
    """Synthetic."""
    run = js.simulate("sir", {"beta": 0.3}, times=TIMES, outputs="infection")
    return {"infection": np.random.default_rng(0).poisson(run["infection"][1:])}


def fit() -> js.Fit:
    return js.fit("sir", counts(), ["beta", "I"], likelihood="poisson", starts=2)


def eventful() -> js.Model:
    model = js.load_model("seir").with_change("beta", at=20, factor=0.5)
    return model.with_pulse("S", "R", fraction=0.1, every=14)


def triggered() -> js.Model:
    return js.load_model("sir").with_change("beta", factor=0.2, when="I > 50", release="I < 20")


def delayed() -> js.Model:
    rate = "beta * S * delay(I, 2) / 1000"
    return js.load_model({"extends": "sir", "flows": {"infection": {"rate": rate}}})


def tracked() -> object:
    weekly = js.Counts(TIMES[1:], [3, 5, 4, 9, 14, 12, 20])
    return js.track("influenza", {"admission": weekly}, {"N": 1e6}).forecast(14)


VERBS: dict[str, Callable[[], object]] = {
    "simulate": lambda: js.simulate("seir", BATCH, times=TIMES),
    "one run": lambda: js.simulate("seir", times=TIMES),
    "events": lambda: js.simulate(eventful(), BATCH, times=TIMES),
    "triggers": lambda: js.simulate(triggered(), BATCH, times=TIMES),
    "delays": lambda: js.simulate(delayed(), BATCH, times=TIMES),
    "implicit": lambda: js.simulate("seir", BATCH, times=TIMES, solver="implicit"),
    "stochastic": lambda: js.simulate("seir", BATCH, times=TIMES, stochastic=True),
    "18 groups, float32": lambda: js.simulate(grouped(18), BATCH, times=TIMES, dtype="float32"),
    "100 groups, implicit": lambda: js.simulate(
        grouped(100), BATCH, times=TIMES[:2], solver="implicit"
    ),
    "r0": lambda: js.r0(grouped(18), BATCH),
    "periodic r0": lambda: js.r0(js.load_model("sis").with_pulse("I", "S", fraction=0.1, every=7)),
    "type number": lambda: js.r0("seir", BATCH, of="I"),
    "extinction": lambda: js.extinction("seir", BATCH, until=10),
    "analyze": lambda: js.analyze("seirs", starts=16),
    "lyapunov": lambda: js.check_lyapunov("seirs", "E + I", starts=16),
    "bifurcation": lambda: js.bifurcation("seirs", "beta", (0.05, 0.5)),
    "cycles": lambda: js.bifurcation("seirs", "beta", (0.05, 0.5), cycles=True),
    "curves": lambda: js.bifurcation_curves("seirs", {"beta": (0.05, 0.5), "gamma": (0.1, 0.2)}),
    "map": lambda: js.parameter_map("seirs", {"beta": (0.1, 0.5), "gamma": (0.1, 0.2)}, points=3),
    "fit": fit,
    "fit_many": lambda: js.fit_many("sir", [counts()] * 2, ["beta", "I"], likelihood="poisson"),
    "profile": lambda: fit().profile("beta"),
    "bootstrap": lambda: fit().bootstrap(10),
    "posterior": lambda: fit().posterior(chains=2, draws=20, warmup=20),
    "forecast": lambda: fit().forecast(7, n=20),
    "track": tracked,
    "particle filter": lambda: js.log_likelihood(
        "sir", counts(), likelihood="poisson", stochastic=True, particles=200
    ),
    "ensemble": lambda: js.ensemble("sir", VARIED, times=TIMES, n=16, measures="peak(I)"),
    "compare": lambda: js.compare("sir", VARIED, scenarios={"a": {"I": 5}}, times=TIMES, n=16),
    "sobol": lambda: js.sobol("sir", VARIED, "final(R)", times=TIMES, methods="dgsm", n=256),
    "sensitivity": lambda: js.sensitivity("sir", times=TIMES, outputs="I"),
    "identifiability": lambda: js.identifiability("sir", observe="I", estimate="beta", times=TIMES),
    "threshold": lambda: js.threshold("sir", "beta"),
    "control": lambda: js.optimal_control(
        "sir", {"beta": (0.2, 0.3)}, cost="I", times=TIMES, knots=2
    ),
}
PURE: dict[str, Callable[[jax.Array], jax.Array]] = {
    "pure.solve": lambda beta: js.pure.solve("seir", {"beta": beta}, times=TIMES)["I"][-1],
    "pure.solve, reverse": lambda beta: js.pure.solve(
        "seir", {"beta": beta}, times=TIMES, reverse=True
    )["I"][-1],
    "pure.r0": lambda beta: js.pure.r0(grouped(18), {"beta": beta}),
    "pure.log_likelihood": lambda beta: js.pure.log_likelihood(
        "sir", {"infection": np.arange(7)}, {"beta": beta}, likelihood="poisson"
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every verb")
    names = parser.parse_args().names or [*VERBS, *PURE]
    if unknown := set(names) - {*VERBS, *PURE}:
        parser.error(f"unknown verb: {', '.join(unknown)}. There are {', '.join([*VERBS, *PURE])}")
    # JAX reads these when it first looks for devices. To tune kernels it would need a real one.
    os.environ |= {"XLA_FLAGS": "--xla_gpu_autotune_level=0", "JAXSEIR_CACHE_DIR": ""}
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", js.ResultWarning)
    jax.devices()
    topology = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    rows, seen = [], {}
    with (
        mock.patch.object(xla, "block_memory", return_value=BLOCK_BYTES),
        mock.patch.object(Timeline, "step", _scoped(Timeline.step)),
    ):
        for name in names:
            print(name, file=sys.stderr, flush=True)
            rows.append((name, *_checked(name, topology.devices[0], seen)))
    header = ("", "programs", "fewest lanes", "most MB", "kernels a step", "")
    print(columns(header, rows))
    print("\nA step of an ODE solver is counted with its loop's test, and inner loops once.")
    sys.exit(any(row[-1] != "ok" for row in rows))


def _scoped(function: Callable[..., object]) -> Callable[..., object]:
    def scoped(*arguments: object) -> object:
        with jax.named_scope(STEP):
            return function(*arguments)

    return scoped


Block = tuple[int, jax.stages.Compiled]


def _checked(name: str, device: Device, seen: dict[object, Block]) -> tuple[object, ...]:
    try:
        blocks = [_pure(PURE[name], device)] if name in PURE else [*_of(VERBS[name], device, seen)]
    except Exception as error:
        return None, None, None, None, f"FAILED: {type(error).__name__}: {error!s:.300}"
    texts = [compiled.as_text() or "" for _, compiled in blocks]
    memory = max(xla.working_memory(compiled) for _, compiled in blocks)
    steps = sorted({count for text in texts for count in kernels_a_step(text)})
    verdict = "ok" if memory <= BLOCK_BYTES else "TOO LARGE"
    if any(re.search(r'custom_call_target="[^"]*callback', text) for text in texts):
        verdict = "CALLS THE HOST"
    lanes = min(lanes for lanes, _ in blocks)
    return len(blocks), lanes, round(memory / 1e6), ", ".join(map(str, steps)), verdict


def _of(verb: Callable[[], object], device: Device, seen: dict[object, Block]) -> Iterator[Block]:
    """Each program that a verb makes, in the block that would take a million members."""
    programs.clear()
    with mock.patch.object(programs, "_compiled", wraps=programs._compiled) as compiling:
        verb()
    for call in compiling.call_args_list:
        _, jaxpr, digest, mapped, single, _ = call.args
        if (key := (digest, mapped, single)) not in seen:
            program = xla.compile(jaxpr, digest, mapped, single, [device])
            seen[key] = program.block_for(MEMBERS, device)
        yield seen[key]


def _pure(function: Callable[[jax.Array], jax.Array], device: Device) -> Block:
    """A caller's own `jit`, `vmap` and `grad`."""
    lanes, there = 4096, jax.sharding.SingleDeviceSharding(device)
    with jax.enable_x64(True):
        betas = jax.ShapeDtypeStruct((lanes,), np.float64, sharding=there)
        return lanes, jax.jit(jax.vmap(jax.value_and_grad(function))).lower(betas).compile()


if __name__ == "__main__":
    main()
