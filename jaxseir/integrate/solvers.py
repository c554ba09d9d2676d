"""One attempted step of any diffrax solver."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax.flatten_util import ravel_pytree

from jaxseir.core.errors import InputError, unknown_name
from jaxseir.integrate.implicit import implicit_step
from jaxseir.model.parts import State
from jaxseir.runtime.backends.xla_hints import kept

Field = Callable[[jax.Array, State], State]
Solver = diffrax.AbstractSolver

EXPLICIT: Solver = diffrax.Tsit5()
IMPLICIT: Solver = diffrax.Kvaerno5()
_NAMES = (
    *("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston", "Euler"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "ImplicitEuler"),
)


class Attempt(NamedTuple):
    y: State
    error: State
    slope: State


def as_solver(solver: Any) -> Solver:
    """A diffrax solver from an instance, a class or a name. `"auto"` begins with `EXPLICIT`."""
    if isinstance(solver, str):
        return _named(solver)
    if isinstance(solver, type) and issubclass(solver, Solver):
        solver = solver()
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be 'auto', a name or a diffrax solver, not {solver!r:.60}")
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(f"{type(solver).__name__} needs a system split into terms, not one ODE")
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
    return float(_adaptive(solver).error_order(diffrax.ODETerm(lambda t, y, args: y)) or 2)


def attempt(
    solver: Solver,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y: State,
    slope: State,
    tolerances: tuple[Any, Any],
) -> Attempt:
    """Step from `t0` to `t1`. `slope` is the field at the start."""
    plain_runge_kutta = type(solver).step is diffrax.AbstractERK.step
    tableau = getattr(solver, "tableau", None)
    if plain_runge_kutta and isinstance(tableau, diffrax.ButcherTableau) and not tableau.implicit:
        return _unrolled(tableau, field, t0, t1, y, slope)
    if isinstance(solver, diffrax.AbstractESDIRK) and type(solver).step is diffrax.Kvaerno5.step:
        return _implicit(solver.tableau, field, t0, t1, y, slope, tolerances)
    return _stepped(solver, field, t0, t1, y, tolerances)


@cache
def _named(name: str) -> Solver:
    known = {"auto": EXPLICIT, "explicit": EXPLICIT, "implicit": IMPLICIT}
    known |= {each.lower(): getattr(diffrax, each)() for each in _NAMES}
    if name.lower() not in known:
        raise unknown_name("solver", name, known)
    return known[name.lower()]


def _unrolled(
    tableau: diffrax.ButcherTableau,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y0: State,
    slope: State,
) -> Attempt:
    """diffrax's explicit step with its loop over stages written out, so that XLA can fuse it."""
    h, slopes = t1 - t0, [slope]

    def increment(weights: Any) -> State:
        def weighted(name: str) -> jax.Array:
            terms = [float(w) * k[name] for w, k in zip(weights, slopes, strict=True) if w]
            return h * sum(terms[1:], terms[0])

        return {name: weighted(name) for name in y0}

    y1 = y0
    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        y1 = kept(jax.tree.map(jnp.add, y0, increment(weights)))
        slopes.append(kept(field(t0 + float(node) * h, y1)))
    if tableau.ssal and tableau.fsal:
        return Attempt(y1, increment(tableau.b_error), slopes[-1])
    y1 = jax.tree.map(jnp.add, y0, increment(tableau.b_sol))
    return Attempt(y1, increment(tableau.b_error), field(t1, y1))


def _implicit(
    tableau: Any,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y: State,
    slope: State,
    tolerances: tuple[Any, Any],
) -> Attempt:
    flat, unravel = ravel_pytree(y)

    def flat_field(t: jax.Array, flat: jax.Array) -> jax.Array:
        return ravel_pytree(field(t, unravel(flat)))[0]

    rates = ravel_pytree(slope)[0]
    flat, error = implicit_step(tableau, flat_field, t0, t1, flat, rates, tolerances)
    error = jnp.where(jnp.isnan(flat), jnp.nan, error)
    return Attempt(unravel(flat), unravel(error), field(t1, unravel(flat)))


def _stepped(
    solver: Any, field: Field, t0: jax.Array, t1: jax.Array, y: State, tolerances: tuple[Any, Any]
) -> Attempt:
    if is_implicit(solver):
        # diffrax's default root finder gives up so readily that it takes ten times the steps.
        solver = eqx.tree_at(lambda s: s.root_finder, solver, optimistix.Chord(*tolerances))
    solver = _adaptive(solver)
    flat, unravel = ravel_pytree(y)
    # A NaN inside a linear solve's derivative raises for the whole batch, so it is kept out of the
    # solver, and put back in the error.
    term = diffrax.ODETerm(
        lambda t, flat, _: _tame(ravel_pytree(field(jnp.asarray(t), unravel(flat)))[0])
    )
    begin, end, flat = _tame(t0), _tame(t1), _tame(flat)
    memory = solver.init(term, begin, end, flat, None)
    flat, error, _, _, result = solver.step(term, begin, end, flat, None, memory, False)
    slope = field(t1, unravel(flat))
    rates = ravel_pytree(slope)[0]
    error = jnp.where(
        (result == diffrax.RESULTS.successful) & (rates == _tame(rates)), error, jnp.inf
    )
    return Attempt(unravel(flat), unravel(jnp.where(jnp.isnan(rates), jnp.nan, error)), slope)


def _tame(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < jnp.sqrt(jnp.finfo(jnp.result_type(x)).max), x, 0)


def _adaptive(solver: Solver) -> Any:
    """A solver with no error estimate of its own gets one from two half steps."""
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)
