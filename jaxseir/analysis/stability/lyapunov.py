"""`js.check_lyapunov`: look for a state in which a function rises along the flow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import isolated
from jaxseir.analysis.equilibria.system import STATE, TIME, System, flat_field
from jaxseir.analysis.options import LYAPUNOV_STARTS
from jaxseir.analysis.stability.analyze import analyze
from jaxseir.analysis.stability.local import describe, totals
from jaxseir.analysis.stability.report import describe_region
from jaxseir.analysis.structure import is_periodic, time_notes
from jaxseir.core.calendar import Moment
from jaxseir.core.display import number
from jaxseir.core.errors import Code, Error, InputError, in_field
from jaxseir.core.options import SEED, as_seed
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, expression, load_model
from jaxseir.model.dynamics import Instant
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Hidden, Rate, Values
from jaxseir.model.spec import layout_of

Candidate = Callable[[Names, Names], ArrayLike] | str

CLIMBERS = 256
CLIMBS = 120
STATES_STORED = 1024
SIGNIFICANT = 1e-8
"""A rise below this share of the terms that cancel in it may be rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovCheck(Result):
    """What the search found.

    Attributes:
        name: The model's name.
        counterexample: A state in which V rises, or None.
        derivative: dV/dt there, or else the highest that was seen.
        starts: How many states were drawn.
        region: The limits that the search kept to.
        levels: V in some of the states that were tried.
        derivatives: dV/dt in the same states.
        notes: What to know in reading the rest.
    """

    name: str
    counterexample: dict[str, np.ndarray] | None
    derivative: float
    starts: int
    region: dict[str, tuple[float, float]]
    levels: np.ndarray
    derivatives: np.ndarray
    notes: tuple[str, ...] = ()

    def _table(self) -> dict[str, list[float]]:
        """The counterexample as a row, summed over groups, or no row."""
        state = totals(self.counterexample or {})
        return {k: [v] if state else [] for k, v in (state | {"dV/dt": self.derivative}).items()}

    def summary(self) -> str:
        if self.counterexample is None:
            verdict = (
                f"V was not seen to rise in {self.starts:,} states, or by climbing from the worst "
                "of them. That is evidence, not proof."
            )
        else:
            where = describe(self.counterexample)
            verdict = f"V is not a Lyapunov function: dV/dt = +{number(self.derivative)} at {where}"
        head = f"Lyapunov check of {self.name}, in {describe_region(self.region)}"
        return "\n".join([head, verdict, *self.notes])


class _Tried(NamedTuple):
    """For many states: V, dV/dt, that as a share of its terms, and the gradient of the share."""

    states: np.ndarray
    levels: np.ndarray
    derivatives: np.ndarray
    scores: np.ndarray
    uphill: np.ndarray


def check_lyapunov(
    model: ModelLike,
    V: Candidate,
    values: Values | None = None,
    *,
    at: Moment | None = None,
    region: Values | None = None,
    starts: int = LYAPUNOV_STARTS.default,
    seed: int | None = SEED.default,
) -> LyapunovCheck:
    """Search the region for a state in which `V` rises along the flow.

    `V` is a pure JAX function of `(y, p)`, or an expression. Either may use `S_star` and the like,
    which in Python are in `p`, for the stable endemic equilibrium or else the disease-free one.
    One that never rises, but has no minimum at an equilibrium, proves nothing and is refused.
    The other arguments are those of `analyze`.
    """
    model = load_model(model)
    time = as_time(at, model.start_date)
    starts, seed = LYAPUNOV_STARTS.check(starts), as_seed(seed)
    if is_periodic(model) and at is None:
        message = f"{model.name} is periodic. Give `at` to check V under one time's rates"
        raise InputError(message, code=Code.MISSING, field="at")
    system = System(model, values, time, whole=True)
    where = Region(system, region)
    points = analyze(model, values, at=at, region=region, starts=0).equilibria
    known = np.reshape([system.from_values(p.state) for p in points], (-1, len(system.indices)))
    where.widen(np.nan_to_num(known, posinf=0, neginf=0))
    chosen = max(points, key=lambda p: (p.stable is True, p.kind == "endemic"), default=None)
    rise = _rise(system, V, chosen.state if chosen else {})

    drawn = rise(where.sample(starts, np.random.default_rng(seed)))
    if not np.isfinite(drawn.scores).any():
        raise InputError("V or its derivative is NaN or infinite all over the region", field="V")
    notes = time_notes(model, time)
    if missed := np.sum(~np.isfinite(drawn.scores)):
        notes.append(f"V or its derivative is not finite in {missed:,} of the states.")
    climbed = rise(_climb(where, rise, drawn.states[np.argsort(-drawn.scores)[:CLIMBERS]]))
    # A plain sample makes a more telling example than the corner that a climb ends in.
    tried = drawn if drawn.scores.max() > SIGNIFICANT else climbed
    counterexample, derivative = None, np.nanmax([*drawn.derivatives, *climbed.derivatives])
    if (rising := tried.scores > SIGNIFICANT).any():
        worst = np.argmax(np.where(rising, tried.derivatives, -np.inf))
        counterexample, derivative = system.as_values(tried.states[worst]), tried.derivatives[worst]
    else:
        _check_minimum(system, rise, drawn, np.nan_to_num(known, posinf=0, neginf=0))
    return LyapunovCheck(
        name=model.name,
        counterexample=counterexample,
        derivative=float(derivative),
        starts=len(drawn.states),
        region=where.describe(),
        levels=drawn.levels[:STATES_STORED],
        derivatives=drawn.derivatives[:STATES_STORED],
        notes=tuple(notes),
    )


def _check_minimum(
    system: System, rise: Callable[[np.ndarray], _Tried], drawn: _Tried, equilibria: np.ndarray
) -> None:
    """It may be as low elsewhere, as LaSalle's principle allows, but not everywhere, nor lower."""
    levels = np.where(np.isfinite(drawn.levels), drawn.levels, np.nan)
    lowest, rounding = np.nanmin(levels), 1e-11 * np.nanmax(np.abs(levels))
    fault = "V has no minimum at the equilibrium, so it shows nothing of stability"
    if len(levels) > 1 and np.nanmax(levels) - lowest <= rounding:
        raise InputError(f"{fault}: it is {number(lowest)} all over the region", field="V")
    # On a continuum the minimum may be at an equilibrium that is not listed.
    if not len(equilibria) or not all(isolated(system, state) for state in equilibria):
        return
    there = rise(np.where((equilibria == 0) & ~system.signed, 1e-300, equilibria)).levels.min()
    if lowest < there - rounding - SIGNIFICANT * (np.nanmedian(levels) - lowest):
        where = describe(system.as_values(drawn.states[np.nanargmin(levels)]))
        message = f"{fault}: it is {number(there)} there, but {number(lowest)} at {where}"
        raise InputError(message, field="V")


@np.errstate(all="ignore")
def _climb(region: Region, rise: Callable[[np.ndarray], _Tried], states: np.ndarray) -> np.ndarray:
    """Gradient ascent in the logarithms of the states, each with a step size of its own."""
    system, steps = region.system, np.full((len(states), 1), 0.3)
    *_, scores, gradients = rise(states)
    for _ in range(CLIMBS):
        units = np.where(system.signed, system.size, states)
        ways = np.nan_to_num(gradients * units)
        ways *= steps / (np.abs(ways).max(1, keepdims=True) + 1e-300)
        moved = region.pull(np.where(system.signed, states + units * ways, states * np.exp(ways)))
        *_, new_scores, new_gradients = rise(moved)
        floor = system.signed | (moved >= np.minimum(states, 1e-12 * system.size))
        better = ((new_scores > scores) & floor.all(1))[:, None]
        states = np.where(better, moved, states)
        gradients = np.where(better, new_gradients, gradients)
        scores = np.where(better[:, 0], new_scores, scores)
        steps = np.where(better, np.minimum(1.5 * steps, 3), steps / 2)
        if steps.max() < 1e-9:
            break
    return states


@in_field("V")
def _rise(system: System, V: Candidate, equilibrium: Values) -> Callable[[np.ndarray], _Tried]:
    model = system.model
    taken = {*system.layout.defaults, *model.definitions, *model.flows}
    stars = {f"{name}_star": equilibrium.get(name, np.nan) for name in model.compartments}
    stars = {name: level for name, level in stars.items() if name not in taken}
    if isinstance(V, str):
        member = partial(_scored, expression(V, model, what="V", extra=tuple(stars)))
    elif callable(V):
        member = partial(_scored, lambda t, y, p: V(y, p))
    else:
        message = f"V must be a function of (y, p), or an expression, not {V!r:.60}"
        raise InputError(message, code=Code.WRONG_TYPE)

    def rise(states: np.ndarray) -> _Tried:
        return _Tried(states, *system.map(member, states, shared=stars))

    try:
        rise(system.initial[None])
    except Error:
        raise
    except (TypeError, ValueError) as error:
        message = f"V must be pure JAX, with jax.numpy in place of numpy: {error}"
        raise InputError(message, code=Code.UNSUPPORTED) from error
    return rise


def _scored(V: Rate, model: Model, values: Values, stars: Values) -> tuple[jax.Array, ...]:
    """The numbers of `_Tried`, for one state."""
    layout, field = layout_of(model), partial(flat_field, model, values)
    visible = [name for name in model.parameters if not isinstance(name, Hidden)]

    def level(state: jax.Array) -> jax.Array:
        now = Instant(model, values[TIME], layout.unpack(state, layout.states), values)
        p = Names("parameter", visible, lambda k: stars[k] if k in stars else now.p[k], [*stars])
        return jnp.sum(jnp.asarray(V(now.t, now.y, p), float))

    def score(state: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        height, gradient = jax.value_and_grad(level)(state)
        derivative, jacobian = field(state), jax.jacfwd(field)(state)
        terms = jnp.abs(gradient) @ (jnp.abs(jacobian) @ jnp.abs(state) + jnp.abs(derivative))
        return gradient @ derivative / jnp.where(terms > 0, terms, 1), (
            height,
            gradient @ derivative,
        )

    (share, (height, rate)), uphill = jax.value_and_grad(score, has_aux=True)(values[STATE])
    return height, rate, jnp.where(jnp.isfinite(share + height), share, -jnp.inf), uphill
