"""Cycles of many kinds of model, each checked against a run of one period from a point on it."""

from pathlib import Path

import numpy as np

import jaxseir as js
from jaxseir.analysis.continuation.cycle_results import Cycle
from jaxseir.core.display import columns

EXAMPLES = Path(__file__).parents[1] / "examples"
TERMS = """
infected = ["I"]
period = 1
parameters.beta = 20
compartments = { S = 0.5, I = 0.01 }
define.new = "beta * (1.3 if t % 1 < 0.7 else 0.7) * S * I"
equations = { S = "0.5 * (1 - S) - new", I = "new - 10 * I" }
new_infections.I = "new"
"""
STAGES = """
infected = ["I"]
parameters.beta = 3
compartments = { S = 990, I = 10, R = { value = 0, stages = 10 } }
flows.infection = { from = "S", to = "I", rate = "beta * S * I / 1000" }
flows.recovery = { from = "I", to = "R", rate = "I" }
flows.waning = { from = "R", to = "S", rate = "0.05 * R" }
"""
PREDATORS = """
infected = ["I"]
parameters.b = 0.3
compartments = { X = 1, Y = 1, I = 0.1 }
define = { new = "b * Y * I", eaten = "X * (Y + I) / (1 + X)" }
equations = { X = "X * (1 - X / 3) - eaten", Y = "eaten - 0.4 * Y - new", I = "new - 0.6 * I" }
new_infections.I = "new"
"""
CAPACITY = """
infected = ["I"]
parameters.A = 16.8
compartments = { I = 1, R = 8 }
define.new = "I^2 * (A - I - R) / (1 + 0.05 * I^2)"
equations = { I = "new - 3.9 * I - min(0.1 * I, 0.2)", R = "8 * I - R" }
new_infections.I = "new"
"""
# Each has its model, the value that varies, its span, and where the cycles are checked.
CASES = {
    "homoclinic": (EXAMPLES / "quadratic_incidence.toml", "A", (16, 20), 16.818),
    "seasons": (EXAMPLES / "seasonal_measles.toml", "amplitude", (0.02, 0.2), 0.15),
    "school terms": (TERMS, "beta", (5, 30), 25),
    "pulses": (EXAMPLES / "pulse_vaccination.toml", "T", (1.5, 2.1), 2.025),
    "stages": (STAGES, "beta", (0.5, 10), 2.6405),
    "predators": (PREDATORS, "b", (0.1, 1), 0.6),
    "corner": (CAPACITY, "A", (16, 17), 16.829),
}


def run(out: Path, data: Path | None) -> None:
    rows = []
    for name, (source, parameter, span, value) in CASES.items():
        model = js.load_model(source)
        diagram = js.bifurcation(model, parameter, span, cycles=True)
        diagram.plot().savefig(out / f"cycles-{name.replace(' ', '-')}.png", dpi=110)
        print(diagram, end="\n\n", flush=True)
        for cycle in diagram.cycles_at(value):
            errors = _errors(model, {parameter: value}, cycle)
            rows.append((name, cycle.kind, cycle.period, cycle.stability, *errors))
    print(columns(("case", "cycle", "period", "", "return", "multiplier"), rows))


def _errors(model: js.Model, values: dict[str, float], cycle: Cycle) -> tuple[str, str]:
    """How far a run ends from its start, and its largest multiplier from the cycle's. Relative."""
    assert cycle.state is not None
    start, times = np.array([*cycle.state.values()]), [0, cycle.period]
    # Central differences, from a trace of what is empty.
    sizes = np.where(start > 0, 1e-6 * start, 1e-20)
    above, below = start + np.diag(sizes), np.maximum(start - np.diag(sizes), 0)
    starts = dict(zip(cycle.state, np.vstack([start, above, below]).T, strict=True))
    final = js.simulate(model, values | starts, times=times, rtol=1e-13, atol=1e-40).final
    ends = np.column_stack([final[name] for name in cycle.state])
    rise = np.subtract(*np.split(ends[1:], 2))
    found = np.linalg.eigvals(rise.T / np.diag(above - below))
    largest = cycle.multipliers[0]
    gap = np.abs(ends[0] - start)[start > 0] / start[start > 0]
    return f"{gap.max():.0e}", f"{np.abs(found - largest).min() / abs(largest):.0e}"
