"""Time runners side by side, and state the results as ratios."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Finding:
    """One row of the report. It meets its target at or above it, or with `at_most` at or below."""

    work: str
    measure: str
    value: float
    error: float = 0.0
    target: float | None = None
    at_most: bool = False
    detail: str = ""

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.value <= self.target if self.at_most else self.value >= self.target


def race(
    runners: Mapping[str, Callable[[], object]], rounds: int = 7, ready: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """Each runner's seconds in each round. They take turns, to share the noise.

    All but those that are `ready` have a run first that is not timed.
    """
    for name in runners.keys() - ready:
        runners[name]()
    seconds = {name: np.empty(rounds) for name in runners}
    for turn in range(rounds):
        for name, run in runners.items():
            began = time.perf_counter()
            run()
            seconds[name][turn] = time.perf_counter() - began
    return seconds


def ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """The median of the rounds' ratios, and half their interquartile range."""
    low, middle, high = np.quantile(np.asarray(above) / np.asarray(below), [0.25, 0.5, 0.75])
    return float(middle), float(high - low) / 2
