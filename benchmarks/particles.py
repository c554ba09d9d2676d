"""The particle filter beside pypomp's, on one SIR model, with the same step and particles.

pypomp runs as its manual advises: in float32, with its own approximate binomial sampler.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

import jaxseir as js
from benchmarks.timing import Finding, race, ratio

OUTBREAKS = {"200 people": (198, 2), "a million people": (999_000, 1000)}
RATES = {"beta": 0.5, "gamma": 0.25}
REPORTING = {"reporting": 0.6, "background": 0.1, "dispersion": 20.0}
DAYS, STEPS_A_DAY = 50, 20

Named = dict[str, jax.Array]


def run(quick: bool) -> list[Finding]:
    particles = 200 if quick else 10_000
    return [
        _measured(name, *people, particles, 2 if quick else 7) for name, people in OUTBREAKS.items()
    ]


def _measured(name: str, susceptible: int, infected: int, particles: int, rounds: int) -> Finding:
    values = RATES | {"S": susceptible, "I": infected}
    cases, found = _synthetic(values), {"ours": [], "pypomp": []}
    options = {"stochastic": True, "particles": particles, "step": 1 / STEPS_A_DAY}
    theirs = _pypomp(cases, values, particles)

    def ours(seed: int) -> float:
        data = {"infection": cases}
        return float(js.log_likelihood("sir", data, values | REPORTING, seed=seed, **options))

    def runner(key: str, filtered: Callable[[int], float]) -> Callable[[], None]:
        return lambda: found[key].append(filtered(len(found[key])))

    taken = race({"ours": runner("ours", ours), "pypomp": runner("pypomp", theirs)}, rounds)
    answers = " and ".join(f"{np.mean(x):.2f} ± {np.std(x, ddof=1):.2f}" for x in found.values())
    detail = (
        f"{particles:,} particles in {np.median(taken['ours']):.2g} s; log-likelihoods {answers}"
    )
    speed = ratio(taken["pypomp"], taken["ours"])
    return Finding(f"particle filter, {name}", "times pypomp", *speed, 2, detail=detail)


def _synthetic(values: dict[str, float]) -> np.ndarray:
    """Reports of the middling one of some outbreaks."""
    options = {"stochastic": True, "replicates": 21, "seed": 0, "outputs": "infection"}
    paths = js.simulate("sir", values, times=range(DAYS + 1), **options)["infection"][:, 1:]
    mean = REPORTING["reporting"] * paths[paths.sum(1).argsort()[10]] + REPORTING["background"]
    size = REPORTING["dispersion"]
    return np.random.default_rng(0).negative_binomial(size, size / (size + mean)).astype(float)


def _pypomp(cases: np.ndarray, values: dict[str, float], particles: int) -> Callable[[int], float]:
    people = values["S"] + values["I"]

    def rinit(theta_: Named, key: jax.Array, covars: Named, t0: float) -> Named:
        return {"S": jnp.float32(values["S"]), "I": jnp.float32(values["I"]), "new": jnp.float32(0)}

    def rproc(
        X_: Named, theta_: Named, key: jax.Array, covars: Named, t: float, dt: float
    ) -> Named:
        rates = {"S": theta_["beta"] * X_["I"] / people, "I": theta_["gamma"]}
        new, recovered = (
            pypomp.random.fast_binomial(own, X_[name], -jnp.expm1(-rate * dt))
            for own, (name, rate) in zip(jax.random.split(key), rates.items(), strict=True)
        )
        return {"S": X_["S"] - new, "I": X_["I"] + new - recovered, "new": X_["new"] + new}

    def dmeas(Y_: Named, X_: Named, theta_: Named, covars: Named, t: float) -> jax.Array:
        mean, size = theta_["reporting"] * X_["new"] + theta_["background"], theta_["dispersion"]
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], size, size / (size + mean))

    model = pypomp.Pomp(
        pd.DataFrame({"cases": cases}, index=np.arange(1.0, len(cases) + 1)),
        pypomp.PompParameters(RATES | REPORTING),
        ["S", "I", "new"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=STEPS_A_DAY,
        accumvars=["new"],
    )

    def filtered(seed: int) -> float:
        model.pfilter(particles, key=jax.random.key(seed))
        return float(model.results_history[-1].logLiks.mean())

    return filtered
