"""The posterior of one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.options import SolveOptions
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.estimates import Estimates, where_fitted
from jaxseir.inference.observation.expected import Data
from jaxseir.inference.optimise.search import Search, best_of
from jaxseir.inference.options import FORECAST_DRAWS, STARTS
from jaxseir.inference.problem.density import LogDensity
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.sampling import nuts
from jaxseir.inference.sampling.pointwise import Pointwise, pointwise_of
from jaxseir.inference.sampling.predictive import Predictive, predictive
from jaxseir.inference.sampling.samples import Samples, described
from jaxseir.inference.uncertainty.optimum import (
    FARTHEST,
    Optimum,
    flat_priors,
    generator,
    log_jacobian,
    settle,
)
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.transforms import event_values, template
from jaxseir.runtime.mapping import Arrays


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Samples):
    """Draws from the posterior, chain after chain.

    Attributes:
        rhat: The rank-normalised split R-hat of each value.
        ess: Its bulk effective sample size.
        diverging: For each chain and draw, whether it diverged.
        priors: Each value's prior, as text.
        warnings: What to know before trusting the draws.
    """

    rhat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    diverging: np.ndarray
    priors: dict[str, str]
    warnings: tuple[str, ...]

    @property
    def divergences(self) -> int:
        """How many draws diverged, over all chains."""
        return int(self.diverging.sum())

    @where_fitted
    def predictive(self, n: int = FORECAST_DRAWS.default, seed: int | None = 0) -> Predictive:
        """The rows that `n` of these draws would give, beside those that were seen."""
        rng = generator(seed)
        z = rng.permutation(self._points())[: FORECAST_DRAWS.check(n)]
        return predictive("posterior", self._source, z, rng)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container, with the data and each row's log-likelihood.

        The rows of all series are one variable, `y`, so `arviz.loo` and `compare` work as they are.
        """
        shape, named = self.diverging.shape, {}
        posterior = {name: a.reshape(*shape, *a.shape[1:]) for name, a in self._drawn().items()}
        groups = {"posterior": posterior, "sample_stats": {"diverging": self.diverging}}
        if rows := self._pointwise():
            groups["log_likelihood"] = {"y": rows.log_likelihoods.reshape(*shape, -1)}
            groups["observed_data"] = {"y": rows.observed}
            named = {"coords": {"row": rows.labels}, "dims": {"y": ["row"]}}
        arviz = nuts.arviz()
        if arviz.__version__ < "1":
            return arviz.from_dict(**groups, **named)
        return arviz.from_dict(groups, **named)

    def summary(self) -> str:
        return "\n".join([super().summary(), *(f"warning: {each}" for each in self.warnings)])

    def _more(self) -> Mapping[str, Arrays]:
        return {"R-hat": self.rhat, "effective size": self.ess}

    def _drawn(self) -> Arrays:
        return self.samples

    def _pointwise(self) -> Pointwise | None:
        """None if the draws were opened without their fit."""
        return None if self._fit is None else pointwise_of(self._fit, self._points())


class _Target(NamedTuple):
    """The numbers that a chain reads. Its point is `middle + root @ white`.

    The Wald covariance at the mode makes those coordinates nearly white. Unknowns that are `vague`
    have no prior, so they get a wide one round the `anchor`.
    """

    fixed: Arrays
    data: Data
    middle: np.ndarray
    root: np.ndarray
    anchor: np.ndarray
    vague: np.ndarray


def posterior(
    fit: Estimates,
    priors: Mapping[str, object] | None,
    chains: int,
    draws: int,
    warmup: int,
    seed: int | None,
    level: float,
    progress: Progress,
) -> Posterior:
    problem = for_sampling(fit._optimum.problem, priors or {})
    mode = _mode(fit._optimum, problem)
    target, solving = _target(mode), (template(problem.model), mode.objective.options)
    chain = partial(_chain, problem.density, *solving, draws, warmup)
    with tracking(progress, "sampling", chains) as advance:
        white, diverging = nuts.sample(chain, target, chains, generator(seed), advance)
    nuts.check_moved(white)
    x = problem.scales.value(target.middle + white @ target.root.T)
    vague = np.array(problem.labels)[target.vague].tolist()
    return as_posterior(fit, problem, x, diverging, level, title_of(diverging), vague)


def for_sampling(problem: Problem, priors: object) -> Problem:
    """With these priors laid over its own. A missing extra is found here too, before any work."""
    other = problem.with_priors(priors)
    wider = (other.scales.low < problem.scales.low) | (other.scales.high > problem.scales.high)
    if wider.any():
        raise InputError(
            f"the fit's prior keeps {problem.labels[wider.argmax()]} within narrower bounds than "
            "this one does. Fit again with this one",
            code=Code.CONFLICT,
            field="priors",
        )
    nuts.check_extra()
    return other


def title_of(diverging: np.ndarray) -> str:
    chains, draws = diverging.shape
    return f"Posterior from {chains} chains of {draws} draws, {diverging.sum()} divergent"


def as_posterior(
    fit: Estimates,
    problem: Problem,
    x: np.ndarray,
    diverging: np.ndarray,
    level: float,
    title: str,
    vague: Sequence[str] = (),
    quiet: bool = False,
) -> Posterior:
    """From values `x` by chain, draw and unknown, under the priors of `problem`."""
    fields = described(fit._optimum, x.reshape(-1, x.shape[-1]), level)
    fields |= nuts.diagnosed(fields["samples"], diverging, vague)
    for message in () if quiet else fields["warnings"]:
        warn(message)
    named = {problem.labels[at]: str(prior) for at, prior in problem.priors.items()}
    return Posterior(title, **fields, priors=named, _fit=fit)


def _mode(fitted: Optimum, problem: Problem) -> Optimum:
    """Under other priors it is searched for afresh: the fit may lie far along a flat ridge."""
    if problem.priors == fitted.problem.priors:
        return fitted
    x = fitted.problem.scales.value(fitted.interior)
    for at, prior in problem.priors.items():
        x[at] = np.clip(x[at], *prior.ppf(np.array([1e-3, 1 - 1e-3])))
    x, objective = problem.scales.value(problem.scales.inside(x, 0.01)), Objective([problem])
    (found,) = Search(objective, dict(zip(problem.labels, x, strict=True)), 0).run(STARTS.default)
    return Optimum(
        problem, settle(objective, 0, best_of(found, problem.model.name), found.scaling)[0]
    )


def _target(mode: Optimum) -> _Target:
    problem, anchor, vague = mode.problem, mode.interior, flat_priors(mode.problem.density)
    # A mode on a prior's end is no guide to where the draws will be.
    x = problem.scales.value(anchor)
    for at, prior in problem.priors.items():
        x[at] = x[at] if mode.sd[at] else np.clip(x[at], *prior.ppf(np.array([0.02, 0.98])))
    middle, sd = problem.scales.inside(x, 0.01), np.where(mode.sd > 0, mode.sd, 1)
    correlation = mode.point.covariance / sd / sd[:, None]
    correlation = 0.999 * correlation + np.diag(1 - 0.999 * np.diag(correlation))
    root = np.minimum(sd, mode.point.unit / 2)[:, None] * np.linalg.cholesky(correlation)
    fixed = problem.fixed | event_values(problem.model)
    return _Target(fixed, problem.data, middle, root, anchor, vague)


def _chain(
    of_point: LogDensity,
    model: Model,
    options: SolveOptions,
    draws: int,
    warmup: int,
    member: State,
    target: _Target,
) -> tuple[jax.Array, jax.Array]:
    def of_white(white: jax.Array) -> jax.Array:
        z = target.middle + jnp.sum(target.root * white, 1)
        total = of_point(model, options, target.fixed, target.data, z)
        total += log_jacobian(of_point, z, np.ones(len(z), bool), jnp)
        return total - 0.5 * jnp.sum(target.vague * ((z - target.anchor) / FARTHEST) ** 2)

    density = nuts.by_forward_mode(jax.jit(of_white))
    return nuts.chain(density, len(target.middle), draws, warmup, member)
