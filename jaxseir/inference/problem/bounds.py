"""The bounds of each unknown: the model's, the usual ones and the user's."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxseir.core.errors import InputError, in_field
from jaxseir.inference.problem.unknowns import Unknowns
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.simulation.solve import START
from jaxseir.stats.scales import Scales


@in_field("bounds")
def scales_of(asked: Unknowns) -> tuple[Scales, Scales]:
    """Each unknown's scale between its bounds, and the same without those that the user gave."""
    limits = {**layout_of(asked.model).bounds, START: (-math.inf, asked.latest_start())}
    # These ceilings are ours and not the model's, so a user's bounds may lift them.
    usual = _seed_ceilings(asked)
    for rows in asked.rows:
        usual[f"{rows.name}.reporting"] = 1.0
        limits[rows.family.dispersion_key(rows.name)] = rows.family.dispersion_bounds(rows.rough)
    ends = np.array([limits.get(each.key, (0.0, math.inf)) for each in asked.unknowns])
    ceilings = np.array([usual.get(each.key, math.inf) for each in asked.unknowns])
    low, high = ends.T.copy()
    natural_high = np.minimum(high, ceilings)
    for name, pair in asked.setup.bounds.items():
        fixed_share = name.endswith("reporting") and name in asked.setup.values
        for at in [] if fixed_share else asked.find(name):
            ends[at] = _narrowed(asked, name, pair, asked.unknowns[at].key, *ends[at])
            ceilings[at] = ceilings[at] if pair[1] is None else math.inf
    ends[:, 1] = np.minimum(ends[:, 1], ceilings)
    if (shut := ends[:, 0] >= ends[:, 1]).any():
        raise InputError(f"the bounds of {asked.labels[shut.argmax()]!r} leave it no room")
    size = np.abs([asked.fixed[each.key].flat[each.place] for each in asked.unknowns])
    size = np.where(np.isfinite(size) & (size > 0), size, 1.0)
    size[np.isin([each.key for each in asked.unknowns], asked.pytrees)] = 1
    natural = Scales(low, np.where(ends[:, 1] > natural_high, high, natural_high), size)
    return Scales(ends[:, 0], ends[:, 1], size), natural


def _narrowed(
    asked: Unknowns, name: str, pair: Any, key: str, low: float, high: float
) -> list[float]:
    what = f"the bounds of {name!r}"
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{what} must be a pair, (low, high), with None for no bound")
    ends = [low, high]
    for side, end in enumerate(pair):
        if end is not None:
            dated = key == START and end not in (-math.inf, math.inf)
            number = asked.clock.read(end, what) if dated else as_numbers(what, end, {})
            if np.ndim(number) or np.isnan(number):
                raise InputError(f"{what} must be numbers")
            ends[side] = float(number)
    return [max(ends[0], low), min(ends[1], high)]


def _seed_ceilings(asked: Unknowns) -> dict[str, float]:
    """No more start infected than uninfected. Beyond lie optima with no meaning."""
    model, free, ceilings = asked.model, asked.free_keys, {}
    others = [name for name in model.compartments if name not in model.infected]

    def total(names: Iterable[str], factor: float) -> float:
        values = asked.fixed | {k: factor * np.maximum(asked.fixed[k], 1e-3) for k in free}
        return asked.population({key: value[None] for key, value in values.items()}, names)

    # A reservoir is not drawn from the uninfected, and a few units of a rate are no population.
    for seed in (name for name in model.infected if name in free):
        if joined(model, seed) & {*others} and total(others, 1) == total(others, 2):
            least = 0 if model.flows else 10 * total([seed], 1)
            ceilings |= {seed: total(others, 1)} if total(others, 1) > least else {}
    return ceilings


def joined(model: Model, name: str) -> set[str]:
    """The compartments that flows lead to or from this one, however indirectly, and itself.

    Equations do not say who moves where, so there it is all of them.
    """
    if not model.flows:
        return set(model.compartments)
    links = [{f.source, f.target} for f in model.flows.values() if f.source and f.target]
    found = {name}
    for _ in links:
        found = found.union(*(link for link in links if link & found))
    return found


_joined = joined
