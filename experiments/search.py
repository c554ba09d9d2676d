"""How often does a fit with no hints reach the truth's likelihood? Synthetic data say.

The maximum is never below the likelihood of the values that made the data, so a fit that ends
below that has missed it. The models and the ranges of their truths are in search.toml.
"""

import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxseir as js

QUESTIONS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
SEEDS = range(1000, 1025)
"""The search was developed on other seeds."""

TOLERANCE = 0.01


class Trial(NamedTuple):
    """`gain` is the fit's log-likelihood less the truth's. A fit that fails has lost it all."""

    question: str
    seed: int
    gain: float
    warned: bool

    @property
    def reached(self) -> bool:
        return self.gain > -TOLERANCE


def synthetic(name: str, seed: int) -> tuple[dict[str, js.Series], dict[str, np.ndarray], float]:
    """Data, the truth that made them, and its log-likelihood by SciPy's densities."""
    question, rng = QUESTIONS[name], np.random.default_rng([seed, *name.encode()])
    model, (count, spacing) = js.load_model(question["model"]), question["rows"]
    truth = {
        key: np.exp(rng.uniform(*np.log(ends), np.shape(model.parameters.get(key, 0))))
        for key, ends in question["truth"].items()
    }
    values = question.get("values", {}) | {k: v for k, v in truth.items() if "." not in k}
    times, outputs = spacing * np.arange(1.0, count + 1), list(question["observe"])
    run = js.simulate(model, values, times=times, start=0, outputs=outputs, rtol=1e-9)
    data, log_likelihood = {}, 0.0
    for output, options in question["observe"].items():
        mean = run[output].clip(1e-12) * truth.get(f"{output}.reporting", 1)
        y, own = _observed(options["likelihood"], mean, rng)
        log_likelihood += own
        data[output] = js.Series(js.Counts(times + options.get("delay", 0), y), **options)
    return data, truth, float(log_likelihood)


def trial(name: str, seed: int) -> Trial:
    question, (data, truth, target) = QUESTIONS[name], synthetic(name, seed)
    try:
        with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
            fit = js.fit(question["model"], data, list(truth), question.get("values"))
    except js.SolveError:
        return Trial(name, seed, -np.inf, warned=True)
    return Trial(name, seed, fit.log_likelihood - target, bool(fit.warnings))


def run(out: Path, data: Path | None, seeds: Iterable[int] = SEEDS) -> None:
    print("Fits of synthetic data, with no hints, that reach the log-likelihood of the truth")
    everything = []
    for name in QUESTIONS:
        everything += (trials := [trial(name, seed) for seed in seeds])
        print(f"  {name:<16}{_counted(trials)}", flush=True)
    print(f"  {'all':<16}{_counted(everything)}")


def _counted(trials: list[Trial]) -> str:
    misses = [each for each in trials if not each.reached]
    counted = f"{len(trials) - len(misses)} of {len(trials)}"
    return counted + f"; {sum(each.warned for each in misses)} of the misses warned" * bool(misses)


def _observed(
    likelihood: str, mean: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Rows drawn round `mean`, and their log-likelihood."""
    dispersion, share = rng.uniform(5, 50), rng.uniform(0.02, 0.1)
    noise = {
        "poisson": stats.poisson(mean),
        "negbin": stats.nbinom(dispersion, dispersion / (dispersion + mean)),
        "normal": stats.norm(mean, share * mean.max()),
        "lognormal": stats.lognorm(2 * share, scale=mean),
    }[likelihood]
    y = noise.rvs(random_state=rng)
    return y, (noise.logpmf if hasattr(noise, "pmf") else noise.logpdf)(y).sum()
