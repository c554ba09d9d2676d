"""The priors of a fit: the model's own, with the user's laid over them."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.problem.unknowns import Unknowns
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Scales

Priors = dict[int, Distribution]
"""By entry of a point."""

NEGLIGIBLE = 1e-12


def of_setup(asked: Unknowns) -> Priors:
    """The model's priors on what is estimated, and then the user's. False is none at all."""
    given = asked.setup.priors
    if given is False:
        return {}
    estimated = {*asked.labels, *(each.name for each in asked.unknowns)}
    estimated |= {name for name in asked.plain_model.priors if asked.own_columns(name)}
    declared = asked.plain_model.priors
    own = laid_over(asked, {}, {name: declared[name] for name in declared if name in estimated})
    return own if given is None or given is True else laid_over(asked, own, given)


@in_field("priors")
def laid_over(asked: Unknowns, priors: Priors, more: object) -> Priors:
    """A name for one number wins over a name for several. None takes a prior away."""
    if not isinstance(more, Mapping):
        message = "priors must map names to distributions such as 'lognormal(2, 0.5)'"
        raise InputError(message, code=Code.WRONG_TYPE)
    places, priors = {name: _places(asked, name) for name in more}, dict(priors)
    for name in sorted(more, key=lambda name: -len(places[name])):
        if more[name] is None:
            priors = {at: prior for at, prior in priors.items() if at not in places[name]}
        else:
            priors |= dict.fromkeys(places[name], as_distribution(more[name], name))
    return dict(sorted(priors.items()))


@in_field("priors")
def supported(priors: Priors, scales: Scales, labels: Sequence[str]) -> Scales:
    """With bounds no wider than the priors' supports."""
    low, high = scales.low.copy(), scales.high.copy()
    for at, prior in priors.items():
        least, most = prior.ppf(np.array([NEGLIGIBLE, 1 - NEGLIGIBLE]))
        if most <= low[at] or least >= high[at] or not prior.continuous:
            raise InputError(
                f"the prior of {labels[at]}, {prior}, has no density within its bounds, "
                f"{low[at]:g} to {high[at]:g}",
                code=Code.OUT_OF_RANGE,
            )
        low[at], high[at] = max(low[at], prior.support[0]), min(high[at], prior.support[1])
    return Scales(low, high, scales.size)


def _places(asked: Unknowns, name: str) -> list[int]:
    if name in asked.fixed and name not in (*asked.free_keys, *asked.breaks):
        message = f"{name!r} has a prior, but is not estimated. Add it to estimate"
        raise InputError(message, code=Code.CONFLICT)
    if name == "R0" and name not in asked.fixed:
        raise InputError(
            "a prior is on a value that is estimated. For one on R0, make R0 a parameter of the "
            'model, as in beta = "R0 * gamma"',
            code=Code.UNKNOWN_NAME,
        )
    return asked.find(name)
