"""How often 95% intervals hold the truth in small outbreaks: the ODE's, and the particle filter's.

The outbreaks are synthetic and exact (Gillespie's method), so they share no code with the filter.
"""

from pathlib import Path

import numpy as np

import jaxseir as js

PEOPLE, BETA, GAMMA, DAYS = 200, 0.5, 0.25, 60
KNOWN = {"S": PEOPLE - 1, "I": 1, "gamma": GAMMA, "reporting": 0.8, "background": 0.05}
FEWEST_CASES = 20
FITS = {"ODE": {}, "particle filter": {"stochastic": True, "particles": 400, "step": 0.125}}


def outbreak(rng: np.random.Generator) -> np.ndarray:
    """Each day's infections, in an outbreak that did not die out at once."""
    while True:
        susceptible, infected, t, times = PEOPLE - 1, 1, 0.0, []
        while infected and t < DAYS:
            infection = BETA * susceptible * infected / PEOPLE
            t += rng.exponential(1 / (total := infection + GAMMA * infected))
            if rng.random() < infection / total:
                susceptible, infected = susceptible - 1, infected + 1
                times.append(t)
            else:
                infected -= 1
        daily = np.histogram(times, np.arange(DAYS + 1))[0]
        if daily.sum() >= FEWEST_CASES:
            return daily


def run(out: Path, data: Path | None, outbreaks: int = 200) -> None:
    rng, found = np.random.default_rng(0), {name: [] for name in FITS}
    for seed in range(outbreaks):
        reports = {
            "infection": rng.poisson(KNOWN["reporting"] * outbreak(rng) + KNOWN["background"])
        }
        for name, options in FITS.items():
            fit = js.fit("sir", reports, "beta", KNOWN, likelihood="poisson", seed=seed, **options)
            (low, high), warned = fit.intervals["beta"], "stochastic=True" in " ".join(fit.warnings)
            found[name].append((low <= BETA <= high, warned, fit.estimates["beta"], high - low))
    for name, rows in found.items():
        held, warned, estimates, widths = np.transpose(rows)
        print(
            f"{name}: held β = {BETA} in {held.sum():.0f} of {outbreaks}; median estimate "
            f"{np.median(estimates):.3f} and width {np.median(widths):.3f}; "
            f"{warned.sum():.0f} warned of chance"
        )
