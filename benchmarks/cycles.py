"""A whole bifurcation diagram with its cycles, against the same call without them."""

from pathlib import Path

import jaxseir as js
from benchmarks.timing import Finding, race, ratio

MODEL = Path(__file__).parents[1] / "examples" / "quadratic_incidence.toml"


def run(quick: bool) -> list[Finding]:
    model = js.load_model(MODEL)
    seconds = race(
        {
            "with": lambda: js.bifurcation(model, "A", (16, 17), cycles=True),
            "without": lambda: js.bifurcation(model, "A", (16, 17)),
        },
        rounds=1 if quick else 7,
    )
    work = "A diagram with a Hopf point and a fold of cycles"
    times = ratio(seconds["with"], seconds["without"])
    return [Finding(work, "times as long as without cycles", *times, 10, at_most=True)]
