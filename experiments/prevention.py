"""The SEIS paper's call for an optimal prevention strategy: treatment (γ) against screening (A).

The paper advises raising γ and lowering A, but gives no costs, so those here are ours. Illness
costs 1 a person and unit of time. Each measure costs 1 at full effort, and the square of its
effort below that. Full treatment adds 2 to γ, and full screening turns away 90% of recruits.

Neither alone can end the disease within these bounds: R0 reaches 1 only at γ = 6.16 or A = 0.0398.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxseir as js

TIMES = np.linspace(0, 30, 151)
GAMMA, A = 0.01, 0.74
BOUNDS = {"gamma": (GAMMA, GAMMA + 2), "A": (A / 10, A)}
COST = f"I + ((gamma - {GAMMA}) / 2)^2 + (({A} - A) / {0.9 * A:g})^2"
STRATEGIES = {"treatment": ["gamma"], "screening": ["A"], "both": ["gamma", "A"]}
COLOURS = {"treatment": "#0072B2", "screening": "#E69F00", "both": "#009E73"}


def run(out: Path, data: Path | None) -> None:
    model = js.load_model("seis-saturated")
    _print_levers(model)
    plans = {
        name: js.optimal_control(model, {k: BOUNDS[k] for k in levers}, cost=COST, times=TIMES)
        for name, levers in STRATEGIES.items()
    }
    table = pd.DataFrame(
        {
            "strategy": name,
            "cost": plan.cost,
            "doing nothing": plan.baseline_cost,
            "time ill": np.trapezoid(plan.trajectories["I"], TIMES),
            "I at t = 15": np.interp(15, TIMES, plan.trajectories["I"]),
            "converged": plan.converged,
        }
        for name, plan in plans.items()
    )
    print(table.to_string(index=False, float_format="{:.4g}".format))
    table.to_csv(out / "prevention.csv", index=False)
    _figure(plans).savefig(out / "prevention.png", dpi=90)


def _print_levers(model: js.Model) -> None:
    """What each measure does when it is held constant."""
    local = js.sensitivity(model, measures=["R0", "endemic(I)"], by=list(BOUNDS))
    print(f"R0 is {local['R0']:.4g}, and the endemic I is {local['endemic(I)']:.4g}")
    for name in BOUNDS:
        print(
            f"{name}: the elasticity of R0 is {local.elasticity('R0', name):.3g} and that of the "
            f"endemic I {local.elasticity('endemic(I)', name):.3g}. "
            f"Alone, it brings R0 to 1 at {js.threshold(model, name).value:.4g}"
        )


def _figure(plans: dict) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = dict(zip(("gamma", "A", "I"), figure.subplots(1, 3), strict=True))
    idle = plans["both"].baseline_trajectories["I"]
    panels["I"].plot(TIMES, idle, color="#999999", label="doing nothing")
    for name, plan in plans.items():
        for lever, curve in (plan.controls | {"I": plan.trajectories["I"]}).items():
            panels[lever].plot(TIMES, curve, color=COLOURS[name], label=name)
    titles = ("treatment: recovery rate γ", "screening: recruitment A", "infectious, I")
    for panel, title in zip(panels.values(), titles, strict=True):
        panel.set(xlabel="time", ylim=(0, None))
        panel.set_title(title, loc="left")
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels["I"].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure
