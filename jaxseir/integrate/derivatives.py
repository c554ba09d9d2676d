"""Derivatives of a solve that work under every one of JAX's transformations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxseir.integrate import adjoint, solvers
from jaxseir.integrate.adjoint import Inputs
from jaxseir.integrate.closures import with_pullback
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.model import dynamics
from jaxseir.model.parts import State, Values

In = TypeVar("In")
Out = TypeVar("Out")
Runner = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]
"""Makes a function that will not be differentiated into one that runs faster."""
_Pair = tuple[jax.Array, jax.Array]


def solve_for_derivatives(
    plan: Plan, values: Values, times: ArrayLike, start: ArrayLike, accuracy: Accuracy
) -> Solution:
    """`solve_member`, for callers that differentiate it forward, or in reverse if the plan says so.

    A failed member's derivatives are 0 here, so read its status.
    """
    if not plan.reverse:
        return solve_member(plan, values, times, start, _resolving(plan, values, start, accuracy))
    return with_pullback(
        lambda inputs: solve_member(replace(plan, reverse=False), *inputs),
        partial(_pullback, plan),
        _inputs(values, times, start, accuracy),
    )


def solve_outputs(
    plan: Plan,
    runner: Runner,
    values: Values,
    times: ArrayLike,
    start: ArrayLike,
    accuracy: Accuracy,
) -> State:
    """A solve's outputs, in a form that `grad`, `jacfwd` and `hessian` all accept.

    Unless the plan is `reverse`, the Jacobian is solved forward, for those inputs that are being
    differentiated, and JAX transposes the product with it.
    """
    forward = replace(plan, reverse=False)

    def plain(inputs: Inputs) -> State:
        return solve_member(forward, *inputs).outputs

    def differentiated(inputs: Inputs) -> State:
        return solve_for_derivatives(forward, *inputs).outputs

    def gradient(given: tuple[Inputs, Inputs, State]) -> Inputs:
        unused: list[Any] = [None] * (len(Solution._fields) - 1)
        return _pullback(plan, (*given[:2], Solution(given[2], *unused)))

    solve = transposable(plain, differentiated, runner)
    if plan.reverse:
        solve = partial(with_pullback, solve, transposable(gradient, gradient, runner))
    inputs = _inputs(values, times, start, accuracy)
    anchor = ravel_pytree(inputs[:3])[0]
    anchor = jnp.sum(anchor * (1 + jnp.cos(jnp.arange(anchor.size, dtype=anchor.dtype)) / 2))
    return {name: _nan_if_failed(output, anchor) for name, output in solve(inputs).items()}


def transposable(
    plain: Callable[[In], Out], differentiated: Callable[[In], Out], runner: Runner
) -> Callable[[In], Out]:
    """`plain`, with derivatives of any order and mode from the forward ones of `differentiated`."""
    function = jax.custom_jvp(runner(plain))

    def rule(primals: tuple[In], tangents: tuple[In]) -> tuple[Out, Out]:
        dots = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
        moved = [at for at, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

        def with_jacobian(inputs: In) -> tuple[Out, Out]:
            leaves, tree = jax.tree.flatten(inputs)
            flat, unravel = ravel_pytree([leaves[at] for at in moved])

            def of_moved(flat: jax.Array) -> tuple[Out, Out]:
                changed = dict(zip(moved, unravel(flat), strict=True))
                result = differentiated(
                    jax.tree.unflatten(tree, [changed.get(at, x) for at, x in enumerate(leaves)])
                )
                return result, result

            # A caller's `grad` runs this rule later, outside any setting that the solve was under.
            with jax.default_matmul_precision("highest"):
                return jax.jacfwd(of_moved, has_aux=True)(flat)

        jacobian, result = transposable(with_jacobian, with_jacobian, runner)(primals[0])
        direction = ravel_pytree([dots[at] for at in moved])[0]
        return result, jax.tree.map(lambda rows: jnp.sum(rows * direction, -1), jacobian)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _inputs(values: Values, times: ArrayLike, start: ArrayLike, accuracy: Accuracy) -> Inputs:
    given = dict(values), times, start, lax.stop_gradient(accuracy)
    return jax.tree.map(lambda x: jnp.asarray(x, float), given)


def _pullback(plan: Plan, given: tuple[Inputs, Inputs, Solution]) -> Inputs:
    """The solve itself runs as it always does, and only its gradient records the steps."""
    moved, still, cotangent = given
    values, _, start, accuracy = eqx.combine(moved, still)
    with jax.default_matmul_precision("highest"):
        still = *still[:3], _resolving(plan, values, start, accuracy)
        return adjoint.pullback(plan, moved, still, cotangent)


@jax.custom_jvp
def _nan_if_failed(output: jax.Array, anchor: jax.Array) -> jax.Array:
    """Where `output` is NaN, so is its derivative by whatever `anchor` is made of.

    A derivative of 0 would look converged. A plain NaN would spoil a gradient that members share,
    even with the failed one masked out. Overflow turns all but an exact zero into inf - inf.
    """
    return output


@_nan_if_failed.defjvp
def _nan_if_failed_rule(primals: _Pair, tangents: _Pair) -> _Pair:
    huge = jnp.where(jnp.isnan(primals[0]), jnp.finfo(primals[0].dtype).max, 0)
    rising, falling = tangents[1] * huge * huge * huge, tangents[1] * -huge * huge * huge
    return _nan_if_failed(*primals), tangents[0] + rising + falling


def _resolving(plan: Plan, values: Values, start: ArrayLike, accuracy: Accuracy) -> Accuracy:
    """Keep steps short enough for the derivatives when the state itself has nothing to follow.

    At an equilibrium, or with nobody infected, any step looks exact, but a perturbation still
    grows at its own pace.
    """
    model = plan.model
    values, start = lax.stop_gradient((dict(values), jnp.asarray(start, float)))
    initial = dynamics.initial_state(model, values)
    y, unravel = ravel_pytree(initial)

    def field(y: jax.Array) -> jax.Array:
        now = dynamics.Instant(model, start, unravel(y), values, dynamics.AT_REST)
        return ravel_pytree(now.derivative)[0]

    derivative, linear = jax.linearize(field, y)
    pushed = linear(linear(1 + jnp.cos(jnp.arange(y.size, dtype=y.dtype)) / 2))
    pace = jnp.sqrt(jnp.linalg.norm(linear(linear(pushed))) / jnp.linalg.norm(pushed))
    at_rest = jnp.all(jnp.abs(derivative) <= 1e-3 * pace * jnp.abs(y))
    if model.infected:
        at_rest |= sum(jnp.sum(jnp.abs(initial[name])) for name in model.infected) == 0
    longest = 3 * accuracy.rtol ** (1 / solvers.error_order(plan.solver)) / pace
    applies = at_rest & (pace > 0) & (not solvers.is_implicit(plan.solver))
    return accuracy._replace(
        longest_step=jnp.minimum(jnp.where(applies, longest, jnp.inf), accuracy.longest_step)
    )
