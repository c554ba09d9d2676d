"""What a member carries from event to event, and from step to step, besides its state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxseir.integrate.field import Tree
from jaxseir.integrate.history import Kinks, Ring
from jaxseir.integrate.rules import Log, States
from jaxseir.integrate.sliding import Sides
from jaxseir.model.switches import Modes

MAX_EVENTS = 100_000
"""The crossings, and the timers of rules, that one member may have."""
CROWDED = 1e-6
"""Events pile up when many in a row are closer than this share of the run."""


class Crowd(NamedTuple):
    """The time of the last triggered event, how many crowded up to it, how many there have been
    in all, and the place of the last rule to act among that crowd, or -1."""

    time: jax.Array
    size: jax.Array
    total: jax.Array
    rule: jax.Array


class Phase(NamedTuple):
    """What changes only at events. A model has None for what it lacks.

    `counts` says how many times each pulse with a schedule has come. `before` is the time of the
    last pulse, and the state before any pulse of that time.
    """

    modes: Modes
    counts: dict[int, jax.Array]
    rules: States
    sides: Sides | None = None
    before: tuple[jax.Array, jax.Array] | None = None
    crowd: Crowd | None = None
    kinks: Kinks | None = None
    log: Log | None = None


class Trail(NamedTuple):
    """What steps leave: the margin that cut the last one, `Held.loose`, the past, and how often
    a step that is longer than a delay has been taken."""

    crossed: jax.Array | None = None
    loose: jax.Array | None = None
    ring: Ring | None = None
    passes: jax.Array | None = None


def flattened(tree: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """As one vector of floats, and the way back."""
    flat, unravel = ravel_pytree(jax.tree.map(lambda each: each.astype(float), tree))
    return flat, lambda flat: jax.tree.map(
        lambda new, old: new.astype(old.dtype), unravel(lax.stop_gradient(flat)), tree
    )
