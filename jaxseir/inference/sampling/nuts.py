"""One chain of blackjax's NUTS, and ArviZ's judgement of several."""

import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import SolveError, import_extra
from jaxseir.model.parts import State
from jaxseir.runtime.mapping import Arrays, map_members

DENSE = 40
"""The most unknowns for which warm-up learns their correlations, and not just their sizes."""
ACCEPTANCE, CAREFUL = 0.8, 0.98
"""The acceptance rate that steps are tuned to, and that of a second try."""
CURABLE = 0.05
"""Shorter steps seldom cure more than this share of divergent draws, and take longer."""

Draws = TypeVar("Draws")


def sample(
    run: Callable[[State, Any], tuple[Draws, Any]],
    target: object,
    chains: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[Draws, np.ndarray]:
    """Run the chains. If a few draws diverge, as on a curved ridge, run all with shorter steps."""

    def tuned_to(acceptance: float, on_progress: Callable[[int], None]) -> tuple[Draws, np.ndarray]:
        members = {"seed": seeds, "acceptance": np.full(chains, acceptance)}
        return map_members(run, members, target, on_progress=on_progress)

    seeds = rng.integers(2**31, size=chains).astype(float)
    draws, diverging = tuned_to(ACCEPTANCE, advance)
    if 0 < diverging.mean() < CURABLE:
        return tuned_to(CAREFUL, lambda _: advance(0))
    return draws, diverging


def chain(
    density: Callable[[jax.Array], jax.Array], size: int, draws: int, warmup: int, member: State
) -> tuple[jax.Array, jax.Array]:
    """The draws of a `density` that is roughly standard normal, and whether each diverged."""
    blackjax = import_extra("blackjax", "bayes")
    begin, tune, run = jax.random.split(jax.random.key(member["seed"].astype(jnp.int32)), 3)
    position = jax.random.uniform(begin, (size,), minval=-1, maxval=1)
    tuner = blackjax.window_adaptation(
        blackjax.nuts,
        density,
        is_mass_matrix_diagonal=size > DENSE,
        target_acceptance_rate=member["acceptance"],
    )
    (state, tuned), _ = tuner.run(tune, position, num_steps=warmup)
    kernel = blackjax.nuts(density, **tuned)

    def step(state: object, key: jax.Array) -> tuple[object, tuple[jax.Array, jax.Array]]:
        moved, info = kernel.step(key, state)
        return moved, (moved.position, info.is_divergent)

    return jax.lax.scan(step, state, jax.random.split(run, draws))[1]


def by_forward_mode(function: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """`function`, with a gradient that is solved forward, as the engine's loops need."""
    both = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: both(x)[::-1], lambda gradient, weight: (weight * gradient,))
    return wrapped


def check_moved(draws: np.ndarray | jax.Array) -> None:
    if not np.ptp(draws, axis=1).all():
        raise SolveError(
            "a chain never moved. Give it a longer warmup, and check that the priors allow values "
            "near the fit's"
        )


def diagnosed(samples: Arrays, diverging: np.ndarray, vague: Sequence[str]) -> dict[str, Any]:
    """The fields of a `Posterior` that say how far to trust it. The `vague` had no prior."""
    rhat, ess = (_by_entry(samples, len(diverging), f) for f in (arviz().rhat, arviz().ess))
    found = troubles(rhat, ess, diverging, vague)
    return {"rhat": rhat, "ess": ess, "diverging": diverging, "warnings": found}


def troubles(
    rhat: Arrays, ess: Arrays, diverging: np.ndarray, vague: Sequence[str]
) -> tuple[str, ...]:
    found = []
    if vague:
        found.append(
            f"no prior was given for {_some(vague)}, so a wide one round the estimate was used"
        )
    if unmixed := [name for name, figure in rhat.items() if np.any(figure > 1.02)]:
        found.append(f"the chains disagree on {_some(unmixed)} (R-hat above 1.02). Run longer")
    if few := [name for name, figure in ess.items() if np.any(figure < 200)]:
        found.append(f"fewer than 200 effective draws of {_some(few)}. Run longer")
    if diverging.any():
        found.append(
            f"{diverging.sum()} draws diverged, so part of the posterior may be missed. Give "
            "tighter priors, or estimate fewer values"
        )
    return tuple(found)


def check_extra() -> None:
    import_extra("blackjax", "bayes")
    arviz()


def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It announces its next release on import.
        return import_extra("arviz", "bayes")


def _by_entry(samples: Arrays, chains: int, measure: Callable[..., float]) -> Arrays:
    found = {}
    for name, draws in samples.items():
        entries = draws.reshape(chains, len(draws) // chains, -1).transpose(2, 0, 1)
        figures = [float(measure(entry)) if np.ptp(entry) else np.nan for entry in entries]
        found[name] = np.reshape(figures, draws.shape[1:])[()]
    return found


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12)
