"""Whether an outbreak is so small that a fit of its ODE is overconfident."""

import numpy as np

from jaxseir.inference.problem.objective import Objective
from jaxseir.model.dynamics import is_infection

FEW = 500
"""Below this many infections, chance bends the curve about as much as the counts' noise does."""


def about_chance(objective: Objective, at: int, z: np.ndarray) -> list[str]:
    """A warning, if both the counts and the fitted outbreak are small."""
    problem = objective.problems[at]
    model, members = problem.model, problem.members(z[None])
    sources = {flow.source for flow in model.flows.values() if is_infection(model, flow)} - {None}
    if not sources or not all(rows.family.counts for rows in problem.rows):
        return []
    seen = 0.0
    for rows in problem.rows:
        counts = np.nansum(rows.y, 1)
        share = np.mean(members.get(f"{rows.name}.reporting", 1))
        seen = max(seen, (counts.max() if rows.level else counts.sum()) / max(share, 1e-300))
    if seen >= FEW:
        return []
    # Deaths are few even in a large outbreak, so ask the model too.
    final, names = objective.solve(z[None], at).final, [*map(str, sources)]
    people = problem.population(members, names)
    depleted = people - sum(final[name].sum() for name in names)
    size = max(seen, depleted, sum(final[name].sum() for name in model.infected))
    if not size < FEW or people < 2:
        return []
    return [
        f"this is a small outbreak, of about {size:.0f} infections, whose course is much a matter "
        "of chance. The ODE leaves that out, so its intervals are too narrow. Use stochastic=True"
    ]
