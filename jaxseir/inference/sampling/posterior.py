"""The posterior, by blackjax's NUTS."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import SolveError, import_extra, warn
from jaxseir.core.options import SolveOptions
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.observation.expected import Data
from jaxseir.inference.problem.density import LogDensity
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.sampling.samples import Samples, described
from jaxseir.inference.uncertainty.optimum import FARTHEST, Optimum, generator
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.transforms import event_values, template
from jaxseir.runtime.mapping import Arrays, map_members


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Samples):
    """Draws from the posterior, chain after chain.

    Attributes:
        rhat: The rank-normalised split R-hat of each value.
        ess: Its bulk effective sample size.
        diverging: For each chain and draw, whether it diverged.
    """

    rhat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    diverging: np.ndarray
    priors: dict[str, str]
    warnings: tuple[str, ...]

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container."""
        arviz, shape = _arviz(), self.diverging.shape
        posterior = {name: a.reshape(*shape, *a.shape[1:]) for name, a in self.samples.items()}
        groups = {"posterior": posterior, "sample_stats": {"diverging": self.diverging}}
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def summary(self) -> str:
        return "\n".join([super().summary(), *(f"warning: {each}" for each in self.warnings)])

    def _more(self) -> Mapping[str, Arrays]:
        return {"R-hat": self.rhat, "effective size": self.ess}


class _Target(NamedTuple):
    """The numbers that a chain reads. Its point is `middle + root @ white`.

    The Wald covariance makes those coordinates nearly white. Unknowns that are `vague` have no
    prior, so they get a wide one round the `anchor`.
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
    optimum, problem = fit._optimum, for_sampling(fit._optimum.problem, priors or {})
    target = _target(optimum, problem)
    solving = template(problem.model), optimum.objective.options
    chain = partial(_chain, problem.density, *solving, draws, warmup)
    members = {"seed": generator(seed).integers(2**31, size=chains).astype(float)}
    with tracking(progress, "sampling", chains) as advance:
        white, diverging = map_members(chain, members, target, on_progress=advance)
    if not np.ptp(white, axis=1).all():
        raise SolveError("a chain never moved. Check that the priors allow values near the fit's")
    x = problem.scales.value(target.middle + white.reshape(chains * draws, -1) @ target.root.T)
    fields = described(optimum, x, level)
    rhat, ess = (_by_entry(fields["samples"], chains, f) for f in (_arviz().rhat, _arviz().ess))
    found = _troubles(rhat, ess, diverging)
    if vague := ", ".join(np.array(problem.labels)[target.vague]):
        found.insert(
            0, f"no prior was given for {vague}, so a wide one round the estimate was used"
        )
    for message in found:
        warn(message)
    title = f"Posterior from {chains} chains of {draws} draws, {diverging.sum()} divergent"
    named = {problem.labels[at]: str(prior) for at, prior in problem.priors.items()}
    own = {"rhat": rhat, "ess": ess, "diverging": diverging, "priors": named}
    return Posterior(title, **fields, **own, warnings=tuple(found), _fit=fit)


def for_sampling(problem: Problem, priors: object) -> Problem:
    """A missing extra is found here too, before any work."""
    problem = problem.with_priors(priors)
    import_extra("blackjax", "bayes")
    _arviz()
    return problem


def _target(optimum: Optimum, problem: Problem) -> _Target:
    anchor, fitted = optimum.interior, optimum.problem.scales
    x, vague = fitted.value(anchor), ~problem.smoothness.smoothed
    for at, prior in problem.priors.items():
        x[at], vague[at] = np.clip(x[at], *prior.ppf(np.array([1e-3, 1 - 1e-3]))), False
    middle, sd = problem.scales.inside(x, 0.01), np.where(optimum.sd > 0, optimum.sd, 1)
    correlation = optimum.point.covariance / sd / sd[:, None]
    correlation = 0.999 * correlation + np.diag(1 - 0.999 * np.diag(correlation))
    stretch = fitted.derivative(anchor) / problem.scales.derivative(middle)
    root = np.minimum(sd * stretch, optimum.point.unit / 2)[:, None] * np.linalg.cholesky(
        correlation
    )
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
        # Priors are densities of the values, and chains move on the scales.
        total += sum(of_point.scales.log_derivative(z, jnp)[at] for at in of_point.priors)
        # Without one, smoothness is a density of the pieces' logarithms.
        stretch = of_point.smoothness.log_stretch(z, of_point.scales, jnp)
        smoothed = np.flatnonzero(of_point.smoothness.smoothed).tolist()
        total += sum(stretch[at] for at in smoothed if at not in of_point.priors)
        return total - 0.5 * jnp.sum(target.vague * ((z - target.anchor) / FARTHEST) ** 2)

    blackjax, density = import_extra("blackjax", "bayes"), _by_forward_mode(jax.jit(of_white))
    begin, tune, run = jax.random.split(jax.random.key(member["seed"].astype(jnp.int32)), 3)
    position = jax.random.uniform(begin, target.middle.shape, minval=-1, maxval=1)
    tuner = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = tuner.run(tune, position, num_steps=warmup)
    kernel = blackjax.nuts(density, **tuned)

    def step(state: object, key: jax.Array) -> tuple[object, tuple[jax.Array, jax.Array]]:
        moved, info = kernel.step(key, state)
        return moved, (moved.position, info.is_divergent)

    return jax.lax.scan(step, state, jax.random.split(run, draws))[1]


def _by_forward_mode(function: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """`function`, with a gradient that is solved forward, as the engine's loops need."""
    both = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: both(x)[::-1], lambda gradient, weight: (weight * gradient,))
    return wrapped


def _by_entry(samples: Arrays, chains: int, measure: Callable[..., float]) -> Arrays:
    found = {}
    for name, draws in samples.items():
        entries = draws.reshape(chains, len(draws) // chains, -1).transpose(2, 0, 1)
        figures = [float(measure(entry)) if np.ptp(entry) else np.nan for entry in entries]
        found[name] = np.reshape(figures, draws.shape[1:])[()]
    return found


def _troubles(rhat: Arrays, ess: Arrays, diverging: np.ndarray) -> list[str]:
    found = []
    if unmixed := [name for name, figure in rhat.items() if np.any(figure > 1.02)]:
        found.append(f"the chains disagree on {', '.join(unmixed)} (R-hat above 1.02). Run longer")
    if few := [name for name, figure in ess.items() if np.any(figure < 200)]:
        found.append(f"fewer than 200 effective draws of {', '.join(few)}. Run longer")
    if diverging.any():
        found.append(
            f"{diverging.sum()} draws diverged, so part of the posterior may be missed. Give "
            "tighter priors, or estimate fewer values"
        )
    return found


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It announces its next release on import.
        return import_extra("arviz", "bayes")
