"""Where to look for one problem's optimum: round the user's own values, and over wide ranges."""

from collections.abc import Mapping

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.inference.optimise.optimiser import Scaling
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.ranges import Range, ranges
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.runtime.batches import resolved
from jaxseir.simulation.solve import START
from jaxseir.stats.scales import Array

Point = Mapping[str, object]
"""Values of some unknowns, by name."""

BY_A_BOUND = 12.0
"""How far from the centre of its range an unknown is as good as on its bound."""


class SearchSpace:
    """Points are on the unknowns' scales.

    Attributes:
        own: The defaults, and then any guess laid over them. These are always starts.
        of_model: The unknowns that have a default in the model, or were guessed.
    """

    def __init__(self, problem: Problem, guess: Point) -> None:
        with in_field("guess"):
            self.problem, self.guess = problem, as_point(problem, guess, "guess")
        keys, guessed = [unknown.key for unknown in problem.unknowns], np.isfinite(self.guess)
        known = {key: self.guess[problem.columns(key)] for key in problem.free_keys}
        self.ranges = ranges(
            problem, {k: x.mean() for k, x in known.items() if np.isfinite(x).all()}
        )
        ends = np.array([[self._ends(key, at) for at in (0.0, 1.0)] for key in keys]).T
        low, high = np.sort(problem.scales.inside(ends), axis=0)
        self.timed = timed = np.array([self.ranges[key].time for key in keys])
        self.periodic = np.array([self.ranges[key].periodic for key in keys])
        self.width = np.ptp(ends, axis=0)
        middle = problem.scales.inside(ends.mean(0))
        with np.errstate(all="ignore"):
            unit = np.where(timed, self.width / 4 / problem.scales.derivative(middle), 1)
        unit = np.where(unit > 0, np.minimum(unit, 1), 1)
        self.scaling = Scaling(np.where(timed, middle, (low + high) / 2), unit)
        self.of_model = np.array([key in problem.model_keys for key in keys]) | guessed
        defaults = _defaults(problem)
        own = [defaults, np.where(guessed, self.guess, defaults)][: 1 + guessed.any()]
        self.own = self._placed(np.array(own))

    def offsets(self, z: np.ndarray) -> np.ndarray:
        """From the user's own values, in moderate steps: differences of times, ratios of others."""
        home, value = self.own[-1], self.problem.scales.value
        with np.errstate(all="ignore"):
            offsets = np.where(self.timed, (value(z) - value(home)) / self.width * 4, z - home)
        return np.where(self.of_model, offsets, 0)

    def around(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The user's own points, and then others ever further from the last of them."""
        reach = np.linspace(0.3, 2, count - len(self.own))[:, None] * self.scaling.unit
        home = np.where(self._by_a_bound(self.own[-1]), self.scaling.centre, self.own[-1])
        return np.concatenate([self.own, home + reach * rng.normal(size=reach.shape)])

    def scatter(self, count: int, rng: np.random.Generator, widen: float) -> np.ndarray:
        """A Latin hypercube over the ranges, with some entries near their defaults."""
        problem, scales = self.problem, self.problem.scales
        x = np.empty((count, len(problem.unknowns)))
        for key in problem.free_keys:
            columns, share = problem.columns(key), (rng.permutation(count) + 0.5) / count
            found = self._ends(key, share, widen)[:, None]
            low, high = scales.low[columns], scales.high[columns]
            if key in problem.model_keys:
                default = problem.fixed[key].ravel()[[problem.unknowns[c].place for c in columns]]
                nearby = default * np.exp(rng.normal(size=(count, 1)))
                # A default far outside the range would only make stiff members.
                reach, key_is_state = self.ranges[key], key in layout_of(problem.model).states
                fair = (np.abs(default) > reach.low / 300) & (np.abs(default) < 30 * reach.high)
                fair |= (np.abs(default) > reach.high) & np.isfinite(default) & key_is_state
                found = np.where(fair & (rng.random((count, 1)) < 0.2), nearby, found)
                flip = (low < 0) & (rng.random((count, 1)) < 0.5) & (not reach.time)
                found = np.where(flip, -found, found)
            with np.errstate(all="ignore"):
                within = np.where(low > 0, low * (high / low) ** share[:, None], np.nan)
                within = np.where(low > 0, within, low + (high - low) * share[:, None])
            outside = (found <= low) | (found >= high)
            x[:, columns] = np.where(outside & np.isfinite(within), within, found)
        z, near = scales.inside(x), slice(0, count // 4)
        jitter = rng.normal(size=z[near].shape) * np.linspace(0, 1, count // 4)[:, None]
        guessed = scales.inside(self.guess) + jitter * self.scaling.unit
        z[near] = np.where(np.isnan(self.guess), z[near], guessed)
        return z

    def _placed(self, x: np.ndarray) -> np.ndarray:
        scales, centre = self.problem.scales, self.scaling.centre
        z = scales.point(x.clip(scales.low, scales.high))
        return np.where(np.isnan(z), centre, np.where(np.isinf(z), self._edge(np.sign(z)), z))

    def _edge(self, side: np.ndarray) -> np.ndarray:
        return self.scaling.centre + BY_A_BOUND * side

    def _by_a_bound(self, z: np.ndarray) -> np.ndarray:
        return z == self._edge(np.sign(z - self.scaling.centre))

    def _ends(self, key: str, share: Array, widen: float = 0.0) -> Array:
        reach: Range = self.ranges[key]
        if reach.time:
            return reach.low + (reach.high - reach.low) * (0.02 + 0.96 * share)
        low, high = reach.low / 10**widen, reach.high * 10 ** (widen / 2)
        value = low * (high / low) ** share
        return self.problem.latest_start() - value if key == START else value


def as_point(problem: Problem, values: Point, what: str) -> np.ndarray:
    """The unknowns that `values` gives, and NaN for the rest."""
    x = np.full(len(problem.unknowns), np.nan)
    for name, given in values.items():
        columns = problem.find(name)
        key = problem.unknowns[columns[0]].key
        if key == START:
            given = problem.clock.read(given, f"the {what} for start")
        given = layout_of(problem.model).flat(key, given, np)
        value = as_numbers(name, given, layout_of(problem.model).groups_of(key))
        if value.shape == problem.fixed[key].shape:
            value = value.ravel()[[problem.unknowns[at].place for at in columns]]
        if value.size not in (1, len(columns)) or not np.isfinite(value).all():
            raise InputError(f"the {what} for {name!r} must be finite, and one number an unknown")
        x[columns] = value.ravel()
    if (outside := (x < problem.scales.low) | (x > problem.scales.high)).any():
        at = outside.argmax()
        raise InputError(
            f"the {what} for {problem.labels[at]!r}, {x[at]:g}, is outside its bounds, "
            f"{problem.scales.low[at]:g} to {problem.scales.high[at]:g}",
            code=Code.OUT_OF_RANGE,
        )
    return x


def _defaults(problem: Problem) -> np.ndarray:
    """With formulas worked out. A dispersion or a background has none, which is NaN."""
    keys = [key for key in problem.free_keys if key in problem.model_keys]
    members = {key: value[None] for key, value in problem.fixed.items()}
    if any(np.isinf(members[key]).any() for key in keys):
        members |= resolved(problem.model, problem.batch(members), keys)
    usual = START, ".reporting", ".weekday"
    return np.array(
        [
            members[key].flat[place] if key in keys or key.endswith(usual) else np.nan
            for _, _, key, place in problem.unknowns
        ]
    )
