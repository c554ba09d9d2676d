"""The posterior of data sets that have values in common."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.placement import Placement
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.pooling import sampling, search
from jaxseir.inference.pooling.posing import Posed
from jaxseir.inference.problem.others import HALF_NORMAL
from jaxseir.inference.result import Fit
from jaxseir.inference.sampling import nuts
from jaxseir.inference.sampling.pointwise import Pointwise
from jaxseir.inference.sampling.posterior import Posterior, as_posterior, title_of
from jaxseir.inference.sampling.samples import summarised
from jaxseir.inference.uncertainty.optimum import flat_priors, generator
from jaxseir.runtime.mapping import Arrays


@dataclass(frozen=True, repr=False, eq=False)
class PooledPosterior(Posterior):
    """Draws of the shared values, and of each pooled one's `median(name)` and `sd(name)`.

    Any other name gives a column for each data set.

    Attributes:
        each: Each data set's own part of the same draws, with its `forecast` and `predictive`.
    """

    each: dict[Hashable, Posterior] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        drawn = self._drawn()
        return drawn[name] if name in drawn else super().__getitem__(name)

    @property
    def _placement(self) -> Placement:
        message = "that is asked of one data set's draws, as in posterior.each[name]"
        raise InputError(message, code=Code.UNSUPPORTED)

    def _drawn(self) -> Arrays:
        found, owns = dict(self.samples), [own.samples for own in self.each.values()]
        for name, first in owns[0].items() if owns else ():
            alike = all(name in own and own[name].shape == first.shape for own in owns)
            if alike and name not in found:
                found[name] = np.stack([own[name] for own in owns], axis=1)
        return found

    def _pointwise(self) -> Pointwise | None:
        found = {name: rows for name, own in self.each.items() if (rows := own._pointwise())}
        if not found:
            return None
        labels = [f"{name} {label}" for name, rows in found.items() for label in rows.labels]
        _, observed, log_likelihoods = zip(*found.values(), strict=True)
        return Pointwise(labels, np.concatenate(observed), np.hstack(log_likelihoods))


def pooled_posterior(
    fits: Mapping[Hashable, Fit],
    posed: Posed,
    sizes: tuple[int, int, int],
    seed: int | None,
    level: float,
    progress: Progress,
) -> PooledPosterior:
    """`posed` has the priors that are wanted, and `sizes` are chains, draws and warm-up."""
    problems, _, ties = posed
    assert ties is not None
    tied = {name: ties.applied(problem) for name, problem in problems.items()}
    optima = {name: fit._optimum for name, fit in fits.items()}
    values = {name: each.problem.scales.value(each.interior) for name, each in optima.items()}
    middle, options = search.typical(tied, values), next(iter(optima.values())).options
    common = np.array([middle[each.key, each.place] for each in ties.density.unknowns])
    hierarchy = search.started(ties, tied, values, common, options)
    with tracking(progress, "sampling", sizes[0]) as advance:
        density, target = sampling.prepared(hierarchy, search.optimise(hierarchy, advance)[1])
        chain = partial(sampling.chain, density, *sizes[1:])
        point, diverging = nuts.sample(chain, target, sizes[0], generator(seed), advance)
    nuts.check_moved(point.common)

    names, each, title = ties.titles, {}, title_of(diverging)
    vague = np.array(names)[flat_priors(ties.density)].tolist()
    for block, x in zip(hierarchy.blocks, point.blocks, strict=True):
        first = block.objective.first
        own = np.array(first.labels)[flat_priors(first.density) & ~block.select.any(1)].tolist()
        vague += [label for label in own if label not in vague]
        for at, name in enumerate(block.names):
            asked = fits[name], tied[name], x[:, :, at], diverging, level, title, own
            each[name] = as_posterior(*asked, quiet=True)
    samples = dict(zip(names, point.common.reshape(diverging.size, -1).T, strict=True))
    priors = {name: str(prior) for name, prior in ties.priors.items()}
    for at, label in enumerate(ties.names[1]):
        samples[f"sd({label})"] = point.spreads[..., at].ravel()
        priors.setdefault(f"sd({label})", str(HALF_NORMAL))
    fields = summarised(samples, level) | nuts.diagnosed(samples, diverging, vague)
    found = PooledPosterior(
        title, **fields, priors=priors, each={name: each[name] for name in fits}
    )
    rhat, ess = dict(found.rhat), dict(found.ess)
    for name, own in each.items():
        rhat |= {f"{k} of {name}": figure for k, figure in own.rhat.items() if k not in names}
        ess |= {f"{k} of {name}": figure for k, figure in own.ess.items() if k not in names}
    for message in (messages := nuts.troubles(rhat, ess, diverging, vague)):
        warn(message)
    return replace(found, warnings=messages)
