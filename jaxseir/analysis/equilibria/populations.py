"""Which states hold the same kind of thing, and so may be added up: hosts, vectors, pathogen."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxseir.analysis.equilibria.system import System
from jaxseir.model.parts import Pulse


def populations(system: System) -> list[list[str]]:
    """The sets of compartments that individuals move between."""
    names, layout = [*system.model.compartments], system.layout
    links = _flows(system)
    if system.model.equations:
        owners = np.array([layout.mask(layout.states, layout.stages[name]) for name in names])
        links |= owners @ _transfers(system) @ owners.T
    count, kinds = connected_components(links, directed=False)
    return [[name for name, k in zip(names, kinds, strict=True) if k == at] for at in range(count)]


def kinds_of_state(system: System) -> np.ndarray:
    """A number for each entry of a state, the same for all that flows or conserved totals join.

    Without flows between compartments, those that are in no total are taken as one kind.
    """
    names, layout, links = [*system.model.compartments], system.layout, _flows(system)
    owners = np.array([layout.mask(system.names, layout.stages[name]) for name in names])
    totals = (system.laws != 0) @ owners.T
    if not links.any():
        totals = np.vstack([totals, ~totals.any(0)])
    return connected_components(links | (totals.T @ totals), directed=False)[1] @ owners


def _flows(system: System) -> np.ndarray:
    model, names = system.model, [*system.model.compartments]
    links = np.zeros((len(names), len(names)), bool)
    for move in (*model.flows.values(), *(p for p in model.pulses if isinstance(p, Pulse))):
        if move.source and move.target:
            links[names.index(move.source), names.index(move.target)] = True
    return links


@np.errstate(all="ignore")
def _transfers(system: System) -> np.ndarray:
    """Equations do not say who goes where, so match what one state loses with what others gain."""
    layout, size = system.layout, len(system.indices)
    states = system.size / size * np.random.default_rng(0).uniform(0.1, 1, (3, size))
    jacobians = system.whole_jacobians(
        np.vstack([states, 1e-9 * states[:1] * np.where(system.infected, 1, 1e-9)])
    )
    changes, counts = jacobians[1:3] - jacobians[0], layout.mask(layout.states, system.accumulators)
    infected = np.isin(np.arange(len(counts)), system.indices[system.infected])
    links = np.zeros(jacobians.shape[1:], bool)
    for source in system.indices:
        slopes, change = jacobians[0, :, source], changes[:, :, source]
        varies = np.abs(change).max(0) > 1e-9 * np.abs(slopes)
        # A term such as βSI shows in two equations, with opposite signs.
        at = np.flatnonzero(varies & ~counts)
        terms = change[:, at]
        opposite = np.isclose(terms[:, :, None], -terms[:, None], 1e-6, 0).all(0)
        links[np.ix_(at, at)] |= opposite
        # A term such as γI moves people only as far as its source loses them. The rest is shed,
        # or counted: a pathogen ends a chain of the infected, and a count ends any chain.
        room, fed = -jacobians[-1, source, source] * (1 + 1e-9), ~varies & (slopes > 0)
        onward = infected & np.any((jacobians[-1] > 0) & ~np.eye(len(fed), dtype=bool), 0)
        rank = np.where(infected, np.where(onward, 0, 3), np.where(counts, 2, 1))
        for target in sorted(np.flatnonzero(fed), key=lambda at: rank[at]):
            if target != source and slopes[target] <= room:
                links[source, target], room = True, room - slopes[target]
    return links
