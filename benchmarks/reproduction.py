"""`js.r0` for a million parameter sets, against a NumPy loop over `eigvals`."""

import numpy as np

import jaxseir as js
from benchmarks import workload
from benchmarks.timing import Finding, race, ratio


def numpy_loop(members: dict[str, np.ndarray]) -> np.ndarray:
    """The next-generation matrix by hand. It is told the disease-free state, which we must find."""
    mu, delta, found = workload.FIXED["mu"], workload.FIXED["delta"], []
    for beta, q, gamma in zip(members["beta"], members["q"], members["gamma"], strict=True):
        new = np.array([[0, beta * workload.PEOPLE], [0, 0]])
        transitions = np.array([[mu + q, 0], [-q, mu + delta + gamma]])
        found.append(np.abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))).max())
    return np.array(found)


def run(quick: bool) -> list[Finding]:
    count, looped = (50_000, 1_000) if quick else (1_000_000, 50_000)
    members = workload.draw(count)
    values = workload.FIXED | workload.INITIAL | members
    few = {name: array[:looped] for name, array in members.items()}
    seconds = race(
        {"ours": lambda: js.r0("seir-intervention", values), "loop": lambda: numpy_loop(few)},
        rounds=3 if quick else 7,
    )
    ours, loop = seconds["ours"] / count, seconds["loop"] / looped
    error = np.abs(js.r0("seir-intervention", values)[:looped] / numpy_loop(few) - 1).max()
    work = f"R0 of {count:,} parameter sets"
    detail = (
        f"{np.median(ours) * 1e6:.3f} against {np.median(loop) * 1e6:.1f} µs a set; "
        f"the loop is timed on the first {looped:,}"
    )
    return [
        Finding(work, "times as fast as a NumPy loop", *ratio(loop, ours), 20, detail=detail),
        Finding(work, "largest relative error", float(error), target=1e-8, at_most=True),
    ]
