"""What is known of a model on paper. A model that is changed in form loses it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxseir.model.names import Names


class Theorem(NamedTuple):
    """Where `holds(p)`, the one equilibrium of this `kind` attracts every outbreak.

    `function` is the Lyapunov function as an expression, and `tex` the same in LaTeX.
    """

    kind: str
    holds: Callable[[Names], bool]
    reason: str
    function: str
    tex: str


class Inhibition(NamedTuple):
    """The `f(I, p)` of an incidence βSI/f(I), of which the theory assumes H1 and H2."""

    f: Callable[[jax.Array, Names], jax.Array]


def at_most_one(r0: float) -> bool:
    """Whether R0 ≤ 1, allowing for the rounding of its formula."""
    return r0 <= 1 + 1e-15
