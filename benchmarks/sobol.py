"""Sobol indices of an epidemic's peak and size, against SALib over `odeint` on an equal design."""

import numpy as np
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

import jaxseir as js
from benchmarks.ensembles import RANGES, VALUES, workload_model
from benchmarks.peers import scipy_odeint
from benchmarks.timing import Finding, race, ratio
from benchmarks.workload import FIXED, GRIDS, PEOPLE, TOLERANCE

MEASURES = ("peak(I)", "final(R)")


def run(quick: bool) -> list[Finding]:
    points, model, found = 64 if quick else 4096, workload_model(), {}
    solving = {"times": GRIDS["daily"], "rtol": TOLERANCE, "atol": TOLERANCE}

    def ours() -> None:
        found["ours"] = js.sobol(model, VALUES, MEASURES, n=points, methods="sobol", **solving)

    def peer() -> None:
        found["peer"] = _salib(points)

    taken = race({"ours": ours, "peer": peer}, 1 if quick else 3, ready=["peer"])
    gaps = [
        (abs(getattr(indices, kind)[name] - theirs[key][at]), theirs[f"{key}_conf"][at])
        for indices, theirs in zip(found["ours"].measures.values(), found["peer"], strict=True)
        for kind, key in (("first", "S1"), ("total", "ST"))
        for at, name in enumerate(RANGES)
    ]
    inside = sum(gap <= half_width for gap, half_width in gaps)
    detail = (
        f"{found['ours'].runs:,} runs in {np.median(taken['ours']):.2g} s; "
        f"{inside} of {len(gaps)} indices within SALib's intervals"
    )
    speed = ratio(taken["peer"], taken["ours"])
    return [Finding("Sobol indices", "times SALib over odeint", *speed, 100, detail=detail)]


def _salib(points: int) -> list[dict[str, np.ndarray]]:
    """The peak is the highest day's, which is as near as a loop over `odeint` cheaply gets."""
    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
    r0, latent, infectious, decades = sample(problem, points, calc_second_order=False, seed=1).T
    q, gamma, mu = 1 / latent, 1 / infectious, FIXED["mu"]
    beta = r0 * (mu + q) * (mu + FIXED["delta"] + gamma) / (PEOPLE * q)
    members = {"beta": beta, "q": q, "gamma": gamma, "alpha": 10**-decades}
    solved = scipy_odeint(members, GRIDS["daily"])()
    results = solved[:, :, 2].max(1), solved[:, -1, 3]
    return [analyze(problem, each, calc_second_order=False, seed=1) for each in results]
