"""Do 95% intervals cover the truth 95% of the time? 2,000 synthetic outbreaks say."""

from pathlib import Path

import numpy as np

import jaxseir as js

OUTBREAKS, DAYS = 2000, 60
FIXED = {"A": 0, "mu": 0, "delta": 0, "S": 550_000, "E": 0, "q": 1 / 1.9, "gamma": 1 / 4.1}
RANGES = {
    "beta": (1.1e-6, 1.5e-6),
    "alpha": (2e-11, 1e-10),
    "I": (50, 200),
    "reporting": (0.03, 0.3),
    "dispersion": (8, 30),
}


def coverage(outbreaks: int = OUTBREAKS, seed: int = 0) -> dict[str, float]:
    """Each outbreak has a truth of its own. A fit that fails counts as a miss."""
    rng = np.random.default_rng(seed)
    truth = {name: np.exp(rng.uniform(*np.log(ends), outbreaks)) for name, ends in RANGES.items()}
    values = FIXED | {name: truth[name] for name in ("beta", "alpha", "I")}
    days = np.arange(1, DAYS + 1)
    run = js.simulate("seir-intervention", values, times=days, start=0, outputs=["onset"])
    mean, k = truth["reporting"][:, None] * run["onset"], truth["dispersion"][:, None]
    cases = rng.negative_binomial(k, k / (k + mean))
    fits = js.fit_many("seir-intervention", [{"onset": row} for row in cases], list(RANGES), FIXED)
    truth["R0"] = js.r0("seir-intervention", values)
    intervals = {at: fit.intervals | {"R0": fit.r0_interval} for at, fit in fits.items()}
    return {
        name: sum(own[name][0] <= true[at] <= own[name][1] for at, own in intervals.items())
        / outbreaks
        for name, true in truth.items()
    }


def run(out: Path, data: Path | None) -> None:
    print(f"The share of {OUTBREAKS:,} synthetic outbreaks whose 95% interval holds the truth")
    for name, share in coverage().items():
        print(f"  {name:<12}{share:.1%}")
    print(f"Chance alone gives 95% ± {2 * np.sqrt(0.95 * 0.05 / OUTBREAKS):.1%}")
