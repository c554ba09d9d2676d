"""`python -m benchmarks [--quick] [NAME ...]`. A whole run rewrites the performance page."""

import argparse
import importlib
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version

import numpy as np
import psutil

from benchmarks import report
from benchmarks.timing import Finding

NAMES = (
    "engine",
    "release",
    "gradients",
    "reverse",
    "triggers",
    "reproduction",
    "cycles",
    "fitting",
    "particles",
    "tracking",
    "ensembles",
    "sobol",
    "service",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    findings = []
    for name in arguments.names or NAMES:
        # A process each, so that none inherits another's memory or compiled programs.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(_measure, name, arguments.quick).result()
        print(f"\n{name}\n{report.table(found)}", flush=True)
        findings += found
    if not arguments.names and not arguments.quick:
        report.publish(findings, _setting())


def _measure(name: str, quick: bool) -> list[Finding]:
    return importlib.import_module(f"benchmarks.{name}").run(quick)


def _setting() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "scipy"))
    # The engine fills vectors with members, so their width moves its ratios.
    vectors = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    level = f" (up to {vectors[-1]})" if vectors else ""
    machine = f"{psutil.cpu_count()} {platform.machine()} cores{level}"
    return f"Measured on {machine}, with Python {platform.python_version()}, {libraries}."


if __name__ == "__main__":
    from benchmarks.__main__ import main as importable_main

    importable_main()  # A spawned process can find functions only under the module's real name.
