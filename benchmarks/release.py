"""First calls, groups and traced solves, against the first release, a process for each turn."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Finding, race, ratio

RELEASE = "e5c43c3"
HERE = Path(__file__).parent

# The work, its case and size, and how many times as fast as the release it should be.
_AGAINST_RELEASE = (
    ("a solve inside a caller's jit", "traced", 0, 25),
    ("its gradient by one parameter", "traced", 1, 20),
    ("4 groups, weekly", "groups", 4, 3),
    ("18 groups, weekly", "groups", 18, 2),
    ("100 groups, weekly", "groups", 100, 1),
    ("first simulate of a new model", "simulate", 0, 3),
    ("first fit of a new model", "fit", 0, 3),
    ("first analyze of a new model", "analyze", 0, 3),
    ("first simulate of 30 compartments", "compartments", 30, 10),
    ("first simulate of 30 stages", "stages", 30, 10),
    ("first simulate of 30 parameters", "parameters", 30, 10),
    ("first simulate of 30 changes", "changes", 30, 10),
)


def run(quick: bool) -> list[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "-C", HERE.parent, "archive", RELEASE, "jaxseir"]
        archive = subprocess.run(git, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees, findings = {"ours": HERE.parent, "release": Path(folder)}, []
        for work, case, size, target in _AGAINST_RELEASE[5:6] if quick else _AGAINST_RELEASE:
            # The release takes up to a minute over each of the last four.
            rounds = 1 if quick or size == 30 else 3
            turns = [[_case(tree, case, size)[0] for tree in trees.values()] for _ in range(rounds)]
            findings.append(_against_release(work, *np.transpose(turns), target))
            findings += _growth(case, turns[0][0]) if size == 30 else []
        if not quick:
            demos = {
                k: lambda tree=tree: _python(tree, "-m", "jaxseir", "demo")
                for k, tree in trees.items()
            }
            seconds = race(demos, 1, ready=demos)
            findings.append(
                _against_release("the demo, as a command with an empty cache", *seconds.values(), 3)
            )
    return findings


def _against_release(work: str, ours: np.ndarray, theirs: np.ndarray, target: int) -> Finding:
    detail = f"{np.median(ours):.3g} against {np.median(theirs):.3g} s"
    return Finding(work, "times the release", *ratio(theirs, ours), target, detail=detail)


def _growth(case: str, for_30: float) -> list[Finding]:
    work, (seconds, peak) = f"first simulate of 300 {case}", _case(HERE.parent, case, 300)
    return [
        Finding(work, "time over that of 30", seconds / for_30, 0, 15, True, f"{seconds:.2g} s"),
        Finding(work, "peak memory, GB", peak, 0, 1, True),
    ]


def _case(tree: Path, name: str, size: int) -> list[float]:
    return [float(word) for word in _python(tree, str(HERE / "cases.py"), name, str(size)).split()]


def _python(tree: Path, *arguments: str) -> str:
    with tempfile.TemporaryDirectory() as empty:
        caches = {"JAXSEIR_CACHE_DIR": empty, "JAX_COMPILATION_CACHE_DIR": empty}
        environment = os.environ | caches | {"PYTHONPATH": str(tree)}
        options = {"cwd": empty, "env": environment, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **options).stdout
