"""Dense output: the solution anywhere inside a step."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

_HIGHEST_DEGREE = 8
_LAST_TERM = 300
"""An interpolant's last coefficient may be this many times the error that a step is allowed."""

# What `sampled_weights` gives for the default solver, which so need not wait for XLA to find it.
TSIT5_WEIGHTS = np.array(
    [
        [0.903539233181934, -0.00999999999999997, -0.479889650414501, -1.37900857410374,
         3.29006951543607, -2.32471052409977, 0],
        [-1.86016696409289, 0.1217, 3.45040658648025, -13.7900857410374,
         40.7993829319471, -30.221236813297, 1.5],
        [1.05308849772902, -0.1017, -2.49062728565126, 16.5481028892449,
         -47.3795219628193, 34.8706578614966, -2.5],
    ]
)  # fmt: skip


class Interpolant(NamedTuple):
    """`y0 + θ (change + (1 - θ) q(θ))`, where θ runs from 0 to 1 over the step of length `h`.

    `q` holds a polynomial's coefficients, the constant first. In this form both ends are exact.
    """

    t0: jax.Array
    h: jax.Array
    y0: jax.Array
    change: jax.Array
    q: tuple[jax.Array, ...]
    stages: "Stages | None" = None

    def fraction(self, t: jax.Array) -> jax.Array:
        return (t - self.t0) / jnp.where(self.h > 0, self.h, 1)

    def level(self, theta: jax.Array) -> jax.Array:
        return self.y0 + theta * (self.change + (1 - theta) * self._q(theta))

    def remaining(self, theta: jax.Array) -> jax.Array:
        """The change from θ to the end of the step, with no subtraction of large totals."""
        return (1 - theta) * (self.change - theta * self._q(theta))

    def until(self, theta: jax.Array) -> "Interpolant":
        """The same curve, as that of a step which ends at θ."""
        q = [*self.q, 0.0]
        # The curve is y0 + θ change + θ (1 - θ) q(θ), and these are its terms in θ², θ³ and so on.
        terms = [(q[k + 1] - q[k]) * theta ** (k + 2) for k in range(len(self.q))]
        tails = tuple(-sum(terms[k + 1 :], terms[k]) for k in range(len(terms)))
        change = theta * (self.change + q[0]) - tails[0]
        return Interpolant(self.t0, theta * self.h, self.y0, change, tails)

    def _q(self, theta: jax.Array) -> jax.Array:
        if self.stages is None:
            return _polynomial(self.q, theta)
        pairs = zip(self.stages.weights.T, self.stages.derivatives, strict=True)
        terms = [self.h * _polynomial([*map(float, w)], theta) * k for w, k in pairs if w.any()]
        return sum(terms[1:], terms[0])


class Stages(NamedTuple):
    """What an explicit step's `q` is made from. For a long state it is quicker to weigh these at
    each θ than to store `q`."""

    weights: np.ndarray
    derivatives: Sequence[jax.Array]


def _polynomial(coefficients: Sequence[jax.Array | float], x: jax.Array) -> jax.Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return jnp.asarray(total)


def within_interpolant(error: jax.Array, last: jax.Array) -> jax.Array:
    """A step's error, raised where the `last` coefficient of `q` says that the step is too long."""
    return jnp.where(jnp.abs(last) > _LAST_TERM * jnp.abs(error), last / _LAST_TERM, error)


def stage_weights(solver: diffrax.AbstractRungeKutta) -> np.ndarray:
    """Row j weighs the stages of a step to give the coefficient `q[j]` of diffrax's interpolant."""
    return TSIT5_WEIGHTS if type(solver) is diffrax.Tsit5 else sampled_weights(type(solver))


@cache
def sampled_weights(kind: type[diffrax.AbstractRungeKutta]) -> np.ndarray:
    """The interpolant is linear in the stages, so it is enough to give it each stage alone."""
    assert isinstance(kind.tableau, diffrax.ButcherTableau)
    weights, nodes = np.asarray(kind.tableau.b_sol), _nodes(2 * _HIGHEST_DEGREE)

    def sample() -> np.ndarray:
        with jax.enable_x64(True):
            ends = {"t0": 0.0, "t1": 1.0, "y0": jnp.zeros(len(weights)), "y1": jnp.asarray(weights)}

            def at(theta: jax.Array) -> jax.Array:
                return kind.interpolation_cls(**ends, k=jnp.eye(len(weights))).evaluate(theta)

            return np.asarray(jax.jit(jax.vmap(at))(nodes))

    # Another thread is outside the trace that called us, and has a precision of its own.
    with ThreadPoolExecutor(1) as pool:
        bulges = pool.submit(sample).result() - np.outer(nodes, weights)
    for count in range(1, _HIGHEST_DEGREE):
        basis = _basis(nodes, count)
        fitted = np.linalg.lstsq(basis, bulges)[0]
        if np.abs(basis @ fitted - bulges).max() < 1e-11:
            return np.where(np.abs(fitted) > 1e-13, fitted, 0)
    raise NotImplementedError(f"the interpolant of {kind.__name__} is not a polynomial")


def coefficients_of(
    bulges: Callable[[jax.Array], jax.Array], terms: int, dtype: np.dtype
) -> jax.Array:
    """The `q` of any curve, from how far it lies off the straight line at each of some θ."""
    nodes = _nodes(terms)
    return jnp.asarray(np.linalg.inv(_basis(nodes, terms)), dtype) @ bulges(
        jnp.asarray(nodes, dtype)
    )


def _nodes(count: int) -> np.ndarray:
    return (1 - np.cos(np.pi * np.arange(1, count + 1) / (count + 1))) / 2


def _basis(nodes: np.ndarray, count: int) -> np.ndarray:
    return (nodes * (1 - nodes))[:, None] * nodes[:, None] ** np.arange(count)
