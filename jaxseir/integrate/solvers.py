"""One attempted step of any diffrax solver."""

from functools import cache
from typing import Any, NamedTuple, TypeGuard

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.options import SolverLike
from jaxseir.integrate.implicit import Field, Tolerances, implicit_step
from jaxseir.integrate.interpolant import Stages, coefficients_of, stage_weights, within_interpolant

Solver = diffrax.AbstractSolver

EXPLICIT: Solver = diffrax.Tsit5()
IMPLICIT: Solver = diffrax.Kvaerno5()
LONG_STATE = 8
_ANY_TERM = diffrax.ODETerm(lambda t, y, args: y)
_NAMES = (
    *("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston", "Euler"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "ImplicitEuler"),
)


class Attempt(NamedTuple):
    """The new state, its error, the field there, and the `change` and `q` of the interpolant."""

    y: jax.Array
    error: jax.Array
    derivative: jax.Array
    change: jax.Array
    q: tuple[jax.Array, ...]
    stages: Stages | None = None


def as_solver(solver: SolverLike) -> Solver:
    """A diffrax solver from an instance, a class or a name. `"auto"` begins with `EXPLICIT`."""
    if isinstance(solver, str):
        return _named(solver)
    if isinstance(solver, type) and issubclass(solver, Solver):
        solver = solver()
    if not isinstance(solver, Solver):
        raise InputError(
            f"solver must be 'auto', a name or a diffrax solver, not {solver!r:.60}",
            code=Code.WRONG_TYPE,
            field="solver",
        )
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"{type(solver).__name__} needs a system split into terms, not one ODE",
            code=Code.UNSUPPORTED,
            field="solver",
        )
    return solver


def is_implicit(solver: Solver) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def forward_differentiable(solver: Solver) -> Solver:
    """diffrax's own loop over stages has reverse derivatives only, unless it is told otherwise."""
    if not isinstance(solver, diffrax.AbstractRungeKutta):
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda leaf: leaf is None)


def error_order(solver: Solver) -> float:
    """The power of the step size that the error estimate grows with."""
    return float(_adaptive(solver).error_order(_ANY_TERM) or 2)


def attempt(
    solver: Solver,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y: jax.Array,
    derivative: jax.Array,
    tolerances: Tolerances,
) -> Attempt:
    """Step from `t0` to `t1`. `derivative` is the field at the start."""
    if _is_plain_explicit(solver):
        return _unrolled(solver, field, t0, t1, y, derivative)
    if _is_plain_implicit(solver):
        change, error, end, q = implicit_step(
            solver.tableau, field, t0, t1, y, derivative, tolerances
        )
        return Attempt(y + change, jnp.where(jnp.isnan(change), jnp.nan, error), end, change, q)
    return _stepped(solver, field, t0, t1, y, tolerances)


def q_terms(solver: Solver) -> int:
    """How many coefficients the `q` of a step has."""
    if _is_plain_explicit(solver):
        return len(stage_weights(solver))
    return 3 if _is_plain_implicit(solver) else max(_adaptive(solver).order(_ANY_TERM) or 0, 2) - 1


def _is_plain_explicit(solver: Solver) -> TypeGuard[diffrax.AbstractERK]:
    tableau = getattr(solver, "tableau", None)
    explicit = isinstance(tableau, diffrax.ButcherTableau) and not tableau.implicit
    return explicit and type(solver).step is diffrax.AbstractERK.step


def _is_plain_implicit(solver: Solver) -> TypeGuard[diffrax.Kvaerno5]:
    return isinstance(solver, diffrax.AbstractESDIRK) and type(solver).step is diffrax.Kvaerno5.step


@cache
def _named(name: str) -> Solver:
    known = {"auto": EXPLICIT, "explicit": EXPLICIT, "implicit": IMPLICIT}
    known |= {each.lower(): getattr(diffrax, each)() for each in _NAMES}
    if name.lower() not in known:
        raise unknown_name("solver", name, known, "solver")
    return known[name.lower()]


def _unrolled(
    solver: Any,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y0: jax.Array,
    derivative: jax.Array,
) -> Attempt:
    """diffrax's explicit step with its loop over stages written out."""
    tableau, h, stages = solver.tableau, t1 - t0, [derivative]

    def increment(weights: np.ndarray) -> jax.Array:
        terms = [float(w) * k for w, k in zip(weights, stages, strict=True) if w]
        return h * sum(terms[1:], terms[0]) if terms else jnp.zeros_like(y0)

    y1 = change = y0
    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        y1 = y0 + (change := increment(weights))
        stages.append(field(t0 + float(node) * h, y1))
    error, q = increment(tableau.b_error), tuple(map(increment, stage_weights(solver)))
    if solver.order(_ANY_TERM) > len(q) + 2:  # Dopri8's steps would outrun its interpolant.
        error = within_interpolant(error, q[-1])
    both = Stages(stage_weights(solver), stages) if y0.size > LONG_STATE else None
    if tableau.ssal and tableau.fsal:
        return Attempt(y1, error, stages[-1], change, q, both)
    change = increment(tableau.b_sol)
    y1 = y0 + change
    return Attempt(y1, error, field(t1, y1), change, q, both)


def _stepped(
    solver: Any, field: Field, t0: jax.Array, t1: jax.Array, y: jax.Array, tolerances: Tolerances
) -> Attempt:
    if is_implicit(solver):
        # diffrax's default root finder gives up so readily that it takes ten times the steps.
        solver = eqx.tree_at(lambda s: s.root_finder, solver, optimistix.Chord(*tolerances))  # pyright: ignore[reportArgumentType]
    terms, solver = q_terms(solver), _adaptive(solver)
    # A NaN inside a linear solve's derivative raises for the whole batch, so it is kept out of the
    # solver, and put back in the error.
    term = diffrax.ODETerm(lambda t, y, _: _tame(field(jnp.asarray(t), y)))
    begin, end, y0 = _tame(t0), _tame(t1), _tame(y)
    memory = solver.init(term, begin, end, y0, None)
    y1, error, dense, _, result = solver.step(term, begin, end, y0, None, memory, False)
    curve, change = solver.interpolation_cls(t0=0.0, t1=1.0, **dense), y1 - y0
    q = coefficients_of(jax.vmap(lambda x: curve.evaluate(x) - y0 - x * change), terms, y0.dtype)
    derivative = field(t1, y1)
    sound = (result == diffrax.RESULTS.successful) & (derivative == _tame(derivative))
    error = jnp.where(jnp.isnan(derivative), jnp.nan, jnp.where(sound, error, jnp.inf))
    return Attempt(y1, error, derivative, change, tuple(q))


def _tame(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < jnp.sqrt(jnp.finfo(jnp.result_type(x)).max), x, 0)


def _adaptive(solver: Solver) -> Any:
    """A solver with no error estimate of its own gets one from two half steps."""
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)
