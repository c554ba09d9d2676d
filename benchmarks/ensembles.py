"""Ten million members with weekly bands, and the same work on two Dask workers."""

import os
import resource
import sys
import time
from functools import partial

import numpy as np
import psutil

import jaxseir as js
from benchmarks.timing import Finding, race, ratio
from benchmarks.workload import FIXED, GRIDS, INITIAL, PEOPLE, TOLERANCE

# The workload's members, as independent distributions.
RANGES = {"R0": (0.8, 5), "latent": (2, 7), "infectious": (3, 10), "decades": (6, 11)}
VALUES = {name: f"uniform{ends}" for name, ends in RANGES.items()}
SOLVING = {"times": GRIDS["weekly"], "rtol": TOLERANCE, "atol": TOLERANCE}


def workload_model() -> js.Model:
    return js.models.seir_intervention(**FIXED, **INITIAL).with_parameters(
        R0=2.0,
        latent=4.0,
        infectious=6.0,
        decades=8.0,
        q=lambda p: 1 / p.latent,
        gamma=lambda p: 1 / p.infectious,
        beta=lambda p: p.R0 * (p.mu + p.q) * (p.mu + p.delta + p.gamma) / (PEOPLE * p.q),
        alpha=lambda p: 10**-p.decades,
    )


def run(quick: bool) -> list[Finding]:
    many, some, batch = (20_000, 2_000, 1_000) if quick else (10**7, 10**6, 2**17)
    model, rounds = workload_model(), 1 if quick else 3
    ensemble = partial(js.ensemble, model, VALUES, **SOLVING)
    ensemble(n=batch // 8)
    began = time.perf_counter()
    ensemble(n=many)
    seconds = time.perf_counter() - began
    # Read before `simulate`, whose results take more than the ensemble does.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )

    uniform = np.random.default_rng(0).uniform
    members = {name: uniform(*ends, batch) for name, ends in RANGES.items()}
    runners = {"some": partial(ensemble, n=some)}
    runners["simulate"] = partial(js.simulate, model, members, **SOLVING)
    taken = race(runners, rounds, ready=["some"])
    each, work = np.full(rounds, seconds / many), f"{many:,} members, weekly bands"
    detail = f"{1e6 * np.median(each):.2g} µs a member"
    return [
        Finding(work, "peak memory, GB", peak / 1e9, 0, 1, True, f"{seconds:.0f} s in all"),
        Finding(
            work,
            f"time a member, over that at {some:,}",
            *ratio(each, taken["some"] / some),
            1.2,
            True,
            detail,
        ),
        Finding(
            work, "time a member, over simulate's", *ratio(each, taken["simulate"] / batch), 2, True
        ),
        _on_dask(partial(ensemble, n=2 * some), rounds),
    ]


def _on_dask(ensemble: partial, rounds: int) -> Finding:
    """The scheduler and the client share the workers' two cores, and so does the run in process."""
    from distributed import Client, LocalCluster

    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    _pin(cores)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for core, worker in zip(cores, client.nthreads(), strict=False):
            client.run(_pin, [core], workers=[worker])
        runners = {"here": partial(ensemble, workers=2), "dask": partial(ensemble, client=client)}
        taken = race(runners, rounds, ready=["here"])
    share = ratio(taken["here"], taken["dask"])
    detail = f"{ensemble.keywords['n']:,} members"
    return Finding(
        "two one-core Dask workers", "share of the in-process rate", *share, 0.75, detail=detail
    )


def _pin(cores: list[int]) -> None:
    for thread in psutil.Process().threads() if cores else ():
        os.sched_setaffinity(thread.id, cores)
