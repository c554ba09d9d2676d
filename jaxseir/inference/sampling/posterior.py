"""The posterior, by blackjax's NUTS."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import InputError, SolveError, import_extra, warn
from jaxseir.core.options import as_count
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.sampling.samples import Samples, described
from jaxseir.inference.uncertainty.optimum import FARTHEST, Optimum, generator, normal_quantile
from jaxseir.integrate.derivatives import solve_for_derivatives
from jaxseir.model.spec import layout_of
from jaxseir.runtime.keyed import map_members
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Scales

if TYPE_CHECKING:
    from jaxseir.inference.result import Fit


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

    def _more(self) -> Mapping[str, Mapping[str, Any]]:
        return {"R-hat": self.rhat, "effective size": self.ess}


def posterior(
    fit: "Fit",
    priors: Mapping[str, Any] | None,
    *,
    chains: int,
    draws: int,
    warmup: int,
    seed: int | None,
    level: float,
    progress: Progress,
) -> Posterior:
    optimum, rng = fit._optimum, generator(seed)
    chains, draws = as_count("chains", chains, 2, 64), as_count("draws", draws, 20, 10**5)
    warmup, _ = as_count("warmup", warmup, 20, 10**5), normal_quantile(level)
    target = _Target(optimum, priors or {})
    problem = optimum.problem
    shared = problem.fixed | problem.arrays, target.middle, target.root, target.anchor
    members = {"seed": rng.integers(2**31, size=chains).astype(float)}
    with tracking(progress, "sampling", chains) as advance:
        chain = partial(_chain, target, draws, warmup)
        key = "nuts", target.key, draws, warmup
        white, diverging = map_members(key, chain, members, shared, lanes=1, on_progress=advance)
    if not np.ptp(white, axis=1).all():
        raise SolveError("a chain never moved. Check that the priors allow values near the fit's")
    x = target.scales.value(target.middle + white.reshape(chains * draws, -1) @ target.root.T)
    fields = described(optimum, x, level)
    rhat, ess = (_by_entry(fields["samples"], chains, f) for f in (_arviz().rhat, _arviz().ess))
    found = [*target.notes, *_troubles(rhat, ess, diverging)]
    for message in found:
        warn(message)
    title = f"Posterior from {chains} chains of {draws} draws, {diverging.sum()} divergent"
    named = {problem.labels[at]: str(prior) for at, prior in target.priors.items()}
    own = {"rhat": rhat, "ess": ess, "diverging": diverging, "priors": named}
    return Posterior(title, **fields, **own, warnings=tuple(found), _fit=fit)


def as_priors(problem: Problem, priors: Any) -> dict[int, Distribution]:
    """By entry of the point. A missing extra is found here too, before any work."""
    if not isinstance(priors, Mapping):
        raise InputError("priors must map names to distributions such as 'lognormal(2, 0.5)'")
    found = {
        at: as_distribution(spec, name)
        for name, spec in priors.items()
        for at in problem.find(name)
    }
    import_extra("blackjax", "bayes")
    _arviz()
    return found


class _Target:
    """The log posterior, in coordinates that the Wald covariance makes nearly white."""

    def __init__(self, optimum: Optimum, priors: Mapping[str, Any]) -> None:
        self.optimum, problem = optimum, optimum.problem
        self.priors = as_priors(problem, priors)
        low, high = problem.scales.low.copy(), problem.scales.high.copy()
        for at, prior in self.priors.items():
            low[at], high[at] = max(low[at], prior.support[0]), min(high[at], prior.support[1])
            if low[at] >= high[at] or not prior.continuous:
                label = problem.labels[at]
                raise InputError(f"the prior of {label}, {prior}, has no density within its bounds")
        self.scales = Scales(low, high, problem.scales.size)
        self.anchor = optimum.interior
        x = problem.scales.value(self.anchor)
        for at, prior in self.priors.items():
            x[at] = np.clip(x[at], *prior.ppf(np.array([1e-3, 1 - 1e-3])))
        self.middle = self.scales.inside(x, 0.01)
        self.root = self._root()
        self.vague = np.diag(problem.penalty) == 0
        self.vague[list(self.priors)] = False
        named = ", ".join(np.array(problem.labels)[self.vague])
        vague = f"no prior was given for {named}, so a wide one round the estimate was used"
        self.notes = [vague] if named else []
        settings = np.concatenate(
            [*self.scales, *problem.scales, problem.penalty.ravel()]
        ).tobytes()
        priors_key = tuple((at, str(prior)) for at, prior in self.priors.items())
        solving = optimum.objective.plan.key, problem.accuracy.rtol
        self.key = problem.signature, solving, priors_key, settings

    def log_density(self, shared: Any, white: jax.Array) -> jax.Array:
        known, middle, root, anchor = shared
        problem, objective = self.optimum.problem, self.optimum.objective
        z = middle + jnp.sum(root * white, 1)
        x, known = self.scales.value(z, jnp), dict(known)
        for key in problem.free_keys:
            columns = np.array(problem.columns(key))
            places = np.array([problem.unknowns[at].place for at in columns])
            known[key] = known[key].ravel().at[places].set(x[columns]).reshape(known[key].shape)
        values = {name: known[name] for name in layout_of(problem.model).defaults}
        times, start = problem.observer.times(known)
        end = solve_for_derivatives(objective.plan, values, times, start, objective.accuracy)
        total = problem.observer.compare(end.outputs, known)[0]
        stretch = self.scales.log_slope(z, jnp)
        total += sum(prior.log_density(x[at]) + stretch[at] for at, prior in self.priors.items())
        total -= 0.5 * jnp.sum(self.vague * ((z - anchor) / FARTHEST) ** 2)
        total -= 0.5 * jnp.sum(problem.penalty * z * z[:, None])
        return jnp.where((end.status == 0) & jnp.isfinite(total), total, -math.inf)

    def _root(self) -> np.ndarray:
        optimum = self.optimum
        stretch = optimum.problem.scales.slope(self.anchor) / self.scales.slope(self.middle)
        sd = np.where(optimum.sd > 0, optimum.sd, 1)
        correlation = optimum.point.covariance / sd / sd[:, None]
        correlation = 0.999 * correlation + np.diag(1 - 0.999 * np.diag(correlation))
        spread = np.minimum(sd * stretch, optimum.point.unit / 2)
        return spread[:, None] * np.linalg.cholesky(correlation)


def _chain(target: _Target, draws: int, warmup: int, member: Any, shared: Any) -> Any:
    blackjax = import_extra("blackjax", "bayes")
    density = _by_forward_mode(jax.jit(partial(target.log_density, shared)))
    begin, tune, run = jax.random.split(jax.random.key(member["seed"].astype(jnp.int32)), 3)
    position = jax.random.uniform(begin, target.middle.shape, minval=-1, maxval=1)
    tuner = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = tuner.run(tune, position, num_steps=warmup)
    kernel = blackjax.nuts(density, **tuned)

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (state.position, info.is_divergent)

    return jax.lax.scan(step, state, jax.random.split(run, draws))[1]


def _by_forward_mode(function: Callable[[jax.Array], jax.Array]) -> Any:
    """`function`, with a gradient that is solved forward, as the engine's loops need."""
    both = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: both(x)[::-1], lambda gradient, weight: (weight * gradient,))
    return wrapped


def _by_entry(samples: Mapping[str, np.ndarray], chains: int, measure: Any) -> dict[str, Any]:
    found = {}
    for name, draws in samples.items():
        entries = draws.reshape(chains, len(draws) // chains, -1).transpose(2, 0, 1)
        figures = [float(measure(entry)) if np.ptp(entry) else np.nan for entry in entries]
        found[name] = np.reshape(figures, draws.shape[1:])[()]
    return found


def _troubles(rhat: Mapping[str, Any], ess: Mapping[str, Any], diverging: np.ndarray) -> list[str]:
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


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It announces its next release on import.
        return import_extra("arviz", "bayes")
