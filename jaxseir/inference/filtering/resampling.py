"""The particle filter's update: weigh each member by the rows, and draw them again."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxseir.inference.filtering.ensemble import Ensemble, systematic
from jaxseir.inference.filtering.likelihoods import Moments, Observation, Update

KEEP = 0.98
"""Values with priors shrink by this towards their mean, and get noise that restores their variance.

Without it, a few draws of the prior would soon be all that is left (Liu and West, 2001).
"""


def updated(
    ensemble: Ensemble, observations: Sequence[Observation], rng: np.random.Generator
) -> tuple[Ensemble, list[Update]]:
    noise, evidence, updates = dict(ensemble.noise), ensemble.evidence, []
    size = observations[0].means.shape[1]
    log = np.full(observations[0].means.shape, -math.log(size))
    for each in observations:
        joint = (
            each.log_density(each.means[:, None])
            + noise[each.sensor.name][..., None]
            + log[:, None]
        )
        before = _moments(each.means, log)
        weighed = special.log_softmax(special.logsumexp(joint, axis=1), axis=1)
        log = np.where(each.seen[:, None], weighed, log)
        update, noise[each.sensor.name] = each.concluded(
            noise[each.sensor.name],
            special.logsumexp(joint, axis=2),
            before,
            _moments(each.means, log),
        )
        evidence = evidence + update.evidence
        updates.append(update)
    weights = np.nan_to_num(np.exp(log), nan=1.0)
    members = ensemble.members.chosen(systematic(weights, size, rng.random()))
    points = {}
    for key, point in sorted(members.points.items()):
        # The spread before the rows, which is not 0 even if one member alone has outlived them.
        spread = math.sqrt(1 - KEEP**2) * ensemble.members.points[key].std(1, keepdims=True)
        shrunk = KEEP * point + (1 - KEEP) * point.mean(1, keepdims=True)
        points[key] = shrunk + spread * rng.standard_normal(point.shape[1:])
    return Ensemble(members._replace(points=points), noise, evidence), updates


def _moments(means: np.ndarray, log_weights: np.ndarray) -> Moments:
    weights = np.exp(log_weights)
    mean = np.vecdot(weights, means)
    return mean, np.sqrt(np.vecdot(weights, (means - mean[:, None]) ** 2))
