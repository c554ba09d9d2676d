"""`python -m experiments [NAME ...] [--out FOLDER] [--data FOLDER]`."""

import argparse
import importlib
from pathlib import Path

import jaxseir as js

NAMES = (
    "papers",
    "paper_reports",
    "drivers",
    "prevention",
    "cycles",
    "coverage",
    "chance",
    "network",
    "search",
    "outbreaks",
    "italy",
    "forecasts",
    "sbml_suite",
    "events",
    "page",
)
NEED_DATA = ("outbreaks", "italy", "forecasts", "sbml_suite", "page")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {', '.join(NAMES)}")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
    parser.add_argument("--data", type=Path, help="the folder of public data; see docs/fitting.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown experiment: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or NAMES:
        print(f"\n== {name} ==", flush=True)
        if name in NEED_DATA and arguments.data is None:
            print("Skipped: it needs public data. Name their folder with --data.")
            continue
        try:
            importlib.import_module(f"experiments.{name}").run(arguments.out, arguments.data)
        except js.InputError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
