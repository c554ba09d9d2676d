"""Which parameters drive the peak and the endemic level in the three papers' models?

Each parameter is uniform within 20% of its default, but for the exponent l, which the paper's
theory holds at 1. The endemic level is I at the end of a long run, checked against the closed form.
"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxseir as js

MODELS = ("seir-intervention", "seis-saturated", "seir-ratio")
SPREAD = 0.2
END = 5000.0
PEAK, LEVEL = "peak(I)", "final(I)"


def run(out: Path, data: Path | None) -> None:
    for name in MODELS:
        model = js.load_model(name)
        values = {
            parameter: f"uniform({(1 - SPREAD) * default}, {(1 + SPREAD) * default})"
            for parameter, default in model.parameters.items()
            if parameter != "l"
        }
        study = js.sobol(model, values, [PEAK, LEVEL], times=[0, END])
        study.to_frame().to_csv(out / f"drivers-{name}.csv", index=False)
        study.plot().savefig(out / f"drivers-{name}.png", dpi=90)
        members = js.ensemble(
            model, values, times=[0, END], outputs=[], measures=[PEAK, LEVEL], n=4096
        )
        level = members[LEVEL]
        gap = np.abs(level - endemic_level(name, members)) / level.mean()
        print(f"\n{study}\n")
        print(
            f"The peak is over 1% above the endemic level in {np.mean(members[PEAK] > 1.01 * level):.0%} of members."
        )
        print(f"I at {END:g} is off the closed form by at most {gap.max():.1g} of its mean.")


def endemic_level(name: str, p: Any) -> np.ndarray:
    """I at the endemic equilibrium, or 0 where R0 is below 1. `p` gives each parameter's array."""
    if name == "seis-saturated":
        b, c = p["d"] + p["epsilon"], p["d"] + p["alpha"] + p["gamma"]
        excess = np.maximum(p["A"] * p["beta"] * p["epsilon"] - p["d"] * b * c, 0)
        return excess / (p["d"] * b * c * p["m"] + p["beta"] * (b * c - p["gamma"] * p["epsilon"]))
    mu = p["mu"]
    infectious_time = p["q"] / ((mu + p["q"]) * (mu + p["delta"] + p["gamma"]))
    if name == "seir-intervention":
        beta = p["beta"]
        excess = np.maximum(beta * p["A"] / mu * infectious_time - 1, 0)
        return 2 * mu * excess / (beta + np.sqrt(beta**2 + 4 * p["alpha"] * mu**2 * excess))
    r0 = p["k"] * infectious_time
    ratio = (np.maximum(r0 - 1, 0) / p["alpha"]) ** (1 / p["h"])
    return ratio * p["A"] * r0 / (mu * r0 + p["k"] * ratio)
