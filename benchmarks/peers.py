"""The other ways to solve the workload. Each gives a runner of `(member, time, state)` arrays."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from scipy.integrate import odeint

from benchmarks.workload import INITIAL, TOLERANCE, derivatives

Runner = Callable[[], np.ndarray]
Members = dict[str, np.ndarray]

Y0 = np.array(list(INITIAL.values()))
HEYOKA_LANES = 16


def plain_diffrax(
    members: Members,
    times: np.ndarray,
    field: Callable[..., Any] = derivatives,
    y0: np.ndarray = Y0,
) -> Runner:
    """`jit(vmap(diffeqsolve))`, with Tsit5 and its usual controller."""
    ends_only = len(times) == 2

    @jax.jit
    @jax.vmap
    def solve(row: tuple[jax.Array, ...]) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: jnp.stack(field(y, *row))),
            diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=0.1,
            y0=jnp.asarray(y0),
            saveat=diffrax.SaveAt(t0=True, t1=True) if ends_only else diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            throw=False,
        ).ys

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(solve(tuple(members.values())))

    return run


def scipy_odeint(members: Members, times: np.ndarray) -> Runner:
    """LSODA in a Python loop, on one core."""
    rows = [tuple(row) for row in np.column_stack(list(members.values())).tolist()]

    def field(y: np.ndarray, t: float, *row: float) -> Any:
        return derivatives(y.tolist(), *row)

    return lambda: np.array(
        [odeint(field, Y0, times, r, rtol=TOLERANCE, atol=TOLERANCE) for r in rows]
    )


def heyoka(members: Members, times: np.ndarray, tolerance: float) -> Runner:
    """Taylor steps compiled by LLVM, in SIMD batches, on every core."""
    import heyoka as hy

    variables = hy.make_vars(*INITIAL)
    rates = derivatives(variables, *(hy.par[at] for at in range(len(members))))
    state = np.tile(Y0[:, None], HEYOKA_LANES)
    batches = np.array(list(members.values())).reshape(len(members), -1, HEYOKA_LANES)
    template = hy.taylor_adaptive_batch(
        list(zip(variables, rates, strict=True)), state, tol=tolerance, fast_math=True
    )
    integrators = [copy.deepcopy(template) for _ in range(psutil.cpu_count() or 1)]
    grid = np.tile(times[:, None], HEYOKA_LANES)

    def run() -> np.ndarray:
        solved = np.empty((batches.shape[1], HEYOKA_LANES, len(times), len(Y0)))

        def share(place: int) -> None:
            integrator = integrators[place]
            for batch in range(place, len(solved), len(integrators)):
                integrator.state[:], integrator.pars[:] = state, batches[:, batch]
                integrator.set_time(times[0])
                if len(times) == 2:
                    integrator.propagate_until(times[1])
                    solved[batch, :, 0], solved[batch, :, 1] = Y0, integrator.state.T
                else:
                    solved[batch] = np.moveaxis(integrator.propagate_grid(grid)[-1], -1, 0)

        with ThreadPoolExecutor(len(integrators)) as pool:
            list(pool.map(share, range(len(integrators))))
        return solved.reshape(-1, len(times), len(Y0))

    return run
