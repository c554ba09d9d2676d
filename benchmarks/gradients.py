"""The batched gradient of a weekly loss by β and α, against plain diffrax and gradsolve."""

import importlib.util
from collections.abc import Callable
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxseir as js
from benchmarks.timing import Finding, race, ratio
from benchmarks.workload import CHECKED, FIXED, GRIDS, INITIAL, TOLERANCE, derivatives, draw

TIMES = GRIDS["weekly"]
BY = ("beta", "alpha")
# A synthetic outbreak, as the data of the loss: half the sum of squares of I less these.
OBSERVED = 2e4 * np.exp(-(((TIMES - 120) / 40) ** 2))

Members = dict[str, np.ndarray]


def run(quick: bool) -> list[Finding]:
    count, rounds = (CHECKED, 1) if quick else (4096, 7)
    members = draw(count)
    runners = {"ours": _ours(members), "theirs": _plain_diffrax(members, TOLERANCE)}
    if importlib.util.find_spec("gradsolve"):
        runners["gradsolve"] = _gradsolve(members)
    seconds = race(runners, rounds)

    few = {name: values[:CHECKED] for name, values in members.items()}
    scale = np.stack([few[name] for name in BY], axis=1)
    exact = _plain_diffrax(few, 1e-11)() * scale
    errors = {
        name: np.max(np.abs(runner()[:CHECKED] * scale - exact).max(1) / np.abs(exact).max(1))
        for name, runner in runners.items()
    }
    micros = {name: np.median(taken) / count * 1e6 for name, taken in seconds.items()}
    work = "gradient of a weekly loss by β and α"
    findings = [
        Finding(
            work,
            "times vmap(grad) over plain diffrax",
            *ratio(seconds["theirs"], seconds["ours"]),
            target=10,
            detail=f"{micros['ours']:.0f} against {micros['theirs']:.0f} µs a member",
        ),
        Finding(
            work,
            "worst relative error",
            float(errors["ours"]),
            detail=f"against diffrax at 1e-11; the peer's is {errors['theirs']:.0e}",
        ),
    ]
    if "gradsolve" in runners:
        detail = (
            f"{micros['ours']:.0f} against {micros['gradsolve']:.0f} µs a member, without its "
            f"recording of the steps; its error is {errors['gradsolve']:.0e}"
        )
        speed_up = ratio(seconds["gradsolve"], seconds["ours"])
        findings.append(Finding(work, "times gradsolve's replay", *speed_up, detail=detail))
    return findings


def _ours(members: Members) -> Callable[[], np.ndarray]:
    def gradient() -> np.ndarray:
        result = js.sensitivity(
            "seir-intervention",
            FIXED | INITIAL | members,
            times=TIMES,
            outputs=["I"],
            by=BY,
            rtol=TOLERANCE,
            atol=TOLERANCE,
        )
        residual = result["I"] - OBSERVED
        return np.stack([np.sum(residual * result.derivative("I", by), 1) for by in BY], axis=1)

    return gradient


def _gradsolve(members: Members) -> Callable[[], np.ndarray]:
    """Its steps are recorded once, and only the gradient of their replay is timed."""
    import gradsolve

    def field(t: jax.Array, y: jax.Array, row: jax.Array) -> jax.Array:
        return jnp.stack(derivatives(y, *row))

    problem = SimpleNamespace(
        name="seir", dim=4, t0=TIMES[0], t1=TIMES[-1], is_stiff=False, f_jax=field
    )
    rows = np.column_stack(list(members.values()))
    y0 = np.tile(list(INITIAL.values()), (len(rows), 1))
    replay = gradsolve.grad_closure(problem, y0, rows, saveat=TIMES, rtol=TOLERANCE, atol=TOLERANCE)
    program = jax.jit(jax.grad(lambda rows: jnp.sum((replay(rows)[..., 2] - OBSERVED) ** 2) / 2))
    return lambda: np.asarray(program(rows))[:, [list(members).index(name) for name in BY]]


def _plain_diffrax(members: Members, tolerance: float) -> Callable[[], np.ndarray]:
    def loss(beta: jax.Array, alpha: jax.Array, q: jax.Array, gamma: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: jnp.stack(derivatives(y, *args))),
            diffrax.Tsit5(),
            TIMES[0],
            TIMES[-1],
            None,
            jnp.array(list(INITIAL.values())),
            (beta, q, gamma, alpha),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        )
        return jnp.sum((solution.ys[:, 2] - OBSERVED) ** 2) / 2

    program = jax.jit(jax.vmap(jax.grad(loss, argnums=(0, 1))))

    def gradient() -> np.ndarray:
        with jax.enable_x64(True):
            return np.stack(program(*(members[name] for name in (*BY, "q", "gamma"))), axis=1)

    return gradient
