"""The fit of influenza in 1918, against SciPy's `odeint` under L-BFGS-B.

The counts are San Francisco's if `JAXSEIR_DATA` names a folder that has them, and else synthetic
ones that are drawn from that fit.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxseir as js
from benchmarks import fitting_scipy as peer
from benchmarks.timing import Finding, race, ratio
from experiments.outbreaks import INFLUENZA, find

FIXED = INFLUENZA | {"S": peer.SUSCEPTIBLE}
ESTIMATE = ["beta", "alpha", "I", "reporting"]


def run(quick: bool) -> list[Finding]:
    work, cases = _cases()
    starts, reached = peer.starting_points(1 if quick else 16), {}
    named = [dict(zip(peer.NAMES, start, strict=True)) for start in starts]

    def ours() -> None:
        fit = js.fit("seir-intervention", {"onset": cases}, ESTIMATE, FIXED, starts=named)
        reached["ours"] = fit.log_likelihood

    def scipy() -> None:
        reached["scipy"] = peer.best_log_likelihood(cases, starts)

    warm = race({"ours": ours, "scipy": scipy}, rounds=1 if quick else 3, ready=["scipy"])
    cold = _first_commands(cases, len(starts), quick)
    work, lost = f"{work}, {len(starts)} starts", max(reached["scipy"] - reached["ours"], 0)
    return [
        _against_scipy(work, "times as fast as SciPy, once compiled", warm, 100),
        _against_scipy(work, "times as fast, whole command with an empty cache", cold, 2),
        Finding(work, "log-likelihood short of SciPy's", lost, target=0.002, at_most=True),
    ]


def _cases() -> tuple[str, np.ndarray]:
    if folder := os.environ.get("JAXSEIR_DATA"):
        file = find(Path(folder), "flu_sanfrancisco_1918.csv")
        return "fit of San Francisco, 1918", js.read_counts(file, value="cases").values
    mean, k = peer.expected(63, 1.367e-6, 2.1e-11, 97.3, 0.0529), 11.5
    return "fit of synthetic cases", np.random.default_rng(0).negative_binomial(k, k / (k + mean))


def _first_commands(cases: np.ndarray, starts: int, quick: bool) -> dict[str, np.ndarray]:
    """Whole processes. Ours also finds its own starts, gives intervals and R0, and draws a plot."""
    with tempfile.TemporaryDirectory() as folder:
        table = np.c_[np.arange(len(cases)), cases]
        np.savetxt(Path(folder, "cases.csv"), table, "%d", ",", header="day,cases", comments="")
        command = ["-m", "jaxseir", "fit", "seir-intervention", "cases.csv", "--observe=onset"]
        command += ["--value=cases", f"--estimate={','.join(ESTIMATE)}", "--plot=fit.png"]
        command += [f"--starts={starts}", *(f"--set={k}={v}" for k, v in FIXED.items())]

        def python(*arguments: str) -> None:
            caches = ("JAXSEIR_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")
            empty = dict.fromkeys(caches, tempfile.mkdtemp(dir=folder))
            options = {"cwd": folder, "env": os.environ | empty, "capture_output": True}
            subprocess.run([sys.executable, *arguments], check=True, **options)

        runners = {
            "ours": lambda: python(*command),
            "scipy": lambda: python(peer.__file__, "cases.csv", str(starts)),
        }
        return race(runners, rounds=1 if quick else 5, ready=runners)


def _against_scipy(work: str, measure: str, seconds: dict[str, np.ndarray], target: int) -> Finding:
    detail = f"{np.median(seconds['ours']):.2f} against {np.median(seconds['scipy']):.1f} s"
    return Finding(work, measure, *ratio(seconds["scipy"], seconds["ours"]), target, detail=detail)
