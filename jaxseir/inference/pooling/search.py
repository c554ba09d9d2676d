"""Find the hierarchy's optimum: start from each data set's own, then alternate mode and spreads."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import SolveError
from jaxseir.core.options import SolveOptions
from jaxseir.inference.fitting import Settings
from jaxseir.inference.optimise.optimiser import Scaling
from jaxseir.inference.optimise.search import Search, best_of
from jaxseir.inference.optimise.space import SearchSpace
from jaxseir.inference.pooling.hierarchy import Block, Hierarchy
from jaxseir.inference.pooling.laplace import Parabolas, SpreadProfile
from jaxseir.inference.pooling.ties import Problems, Ties
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.simulation.solve import is_implicit

BATCH, BLOCK = 32, 256
"""How many data sets are searched at once, and how many descend at once from one point each."""
ROUNDS = 30
SETTLED = 1e-4
"""The gain in log marginal likelihood below which the spreads are left as they are."""

Values = Mapping[Hashable, np.ndarray]
"""Each data set's unknowns, as the values themselves and not on their scales."""


def batches(problems: Problems, size: int) -> list[list[Hashable]]:
    """The names of those that can be solved together."""
    alike: dict[Hashable, list[Hashable]] = {}
    for name, problem in problems.items():
        alike.setdefault(problem.signature, []).append(name)
    return [names[at : at + size] for names in alike.values() for at in range(0, len(names), size)]


def searched(
    problems: Problems,
    settings: Settings,
    options: SolveOptions,
    advance: Callable[[int], None],
    held: Callable[[Problem], Mapping[int, float]] = lambda _: {},
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, SolveError], SolveOptions]:
    """Each data set's own best values, why any has none, and the solver that they needed."""
    found, failed = {}, {}
    for names in batches(problems, BATCH):
        objective = Objective([problems[name] for name in names], options)
        asked = settings.guess, settings.seed, held(objective.first), advance, settings.method
        search = Search(objective, *asked)
        for name, one in zip(names, search.run(settings.starts), strict=True):
            try:
                found[name] = problems[name].scales.value(best_of(one, objective.first.model.name))
            except SolveError as error:
                failed[name] = error
        if is_implicit(objective.options):
            options = replace(options, solver=objective.options.solver)
    return found, failed, options


def typical(problems: Problems, values: Values) -> dict[tuple[str, int], float]:
    """The median over the data sets of each unknown, by its key and place."""
    seen: dict[tuple[str, int], list[float]] = {}
    for name, x in values.items():
        for each, value in zip(problems[name].unknowns, x.tolist(), strict=True):
            seen.setdefault((each.key, each.place), []).append(value)
    return {place: float(np.median(found)) for place, found in seen.items()}


def started(
    ties: Ties, problems: Problems, values: Values, common: np.ndarray, options: SolveOptions
) -> Hierarchy:
    """`problems` are those that `ties.applied` gave, and `common` has values too."""
    blocks = []
    for names in batches(problems, BLOCK):
        own = [problems[name] for name in names]
        scalings = (SearchSpace(problem, {}).scaling for problem in own)
        scaling = Scaling(*map(np.stack, zip(*scalings, strict=True)))
        select = np.zeros((len(own[0].unknowns), len(common)))
        for tie, at in ties.columns(own[0]).items():
            select[at, tie] = 1
        objective, still = Objective(own, options), np.zeros((len(own), *select.shape))
        z = objective.scales.inside(np.stack([values[name] for name in names]), 1e-6)
        blocks.append(Block(names, objective, scaling, select, z, still, np.zeros(len(z), bool)))
    return Hierarchy(ties, blocks, ties.scales.inside(common, 1e-6), 0.5 * ties.pooled)


def optimise(
    hierarchy: Hierarchy, advance: Callable[[int], None]
) -> tuple[Parabolas, dict[int, SpreadProfile], bool]:
    """Move the hierarchy to its optimum. Gives its shape there, and whether it has converged."""
    ties, turn = hierarchy.ties, 0
    while True:
        converged = hierarchy.descend()
        if not np.isfinite(hierarchy.loss):
            raise SolveError("the data sets could not all be solved with one set of shared values")
        # One that its own data led astray may do better from where the others are.
        if turn < 2 and hierarchy.offer(_like_the_others(hierarchy.blocks)):
            converged = hierarchy.descend()
        advance(0)
        parabolas, spread, profiles, gain = Parabolas.of(hierarchy), hierarchy.spread.copy(), {}, 0
        for tie in np.flatnonzero(ties.pooled).tolist():
            profile = SpreadProfile.of(parabolas, spread, tie, ties.spread_priors.get(tie))
            gain += profile.heights.max() - np.interp(spread[tie], profile.spreads, profile.heights)
            profiles[tie], spread[tie] = profile, profile.best
        settled = gain < SETTLED and (turn > 0 or not profiles)
        if settled or turn == ROUNDS:
            return parabolas, profiles, converged and settled
        # Half steps end any swinging to and fro.
        hierarchy.spread = spread if turn < 6 else np.sqrt(spread * hierarchy.spread)
        turn += 1


def _like_the_others(blocks: Sequence[Block]) -> list[np.ndarray]:
    problems, values = {}, {}
    for block in blocks:
        problems |= zip(block.names, block.objective.problems, strict=True)
        values |= zip(block.names, block.objective.scales.value(block.z), strict=True)
    middle = typical(problems, values)
    rows = ([middle[u.key, u.place] for u in block.objective.first.unknowns] for block in blocks)
    return [b.objective.scales.inside(np.array(x)) for b, x in zip(blocks, rows, strict=True)]
