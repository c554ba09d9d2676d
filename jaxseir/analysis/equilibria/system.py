"""A model at one set of values, as NumPy functions of a flat state."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from jaxseir.analysis.reproduction.carriers import with_carriers
from jaxseir.analysis.reproduction.disease_free import AT_REST
from jaxseir.analysis.reproduction.resting import at_rest
from jaxseir.analysis.reproduction.steady import steady
from jaxseir.analysis.structure import accumulators
from jaxseir.core.errors import Code, InputError, SolveError
from jaxseir.core.options import SolveOptions
from jaxseir.model import dynamics
from jaxseir.model.fields import DelayedField
from jaxseir.model.held import repeating
from jaxseir.model.identity import delayed
from jaxseir.model.layout import pack
from jaxseir.model.matrices import Tree
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, as_batch, map_batch
from jaxseir.runtime.mapping import Arrays

STATE, TIME = ".state", ".time"
"""Where a function that `System.map` runs finds its state and its time, among the values."""
MAX_STATES = 600
NEUTRAL = 1e-11
"""A rate below this share of the model's fastest cannot be told from 0."""


class Local(NamedTuple):
    """For each of many states: its derivative and Jacobian, and the initial state of its values."""

    derivative: np.ndarray
    jacobian: np.ndarray
    initial: np.ndarray


class System:
    """The vector field under the rates in force at `at`.

    A state is a vector over `labels`, without the accumulators unless `whole`. `settings` are a
    batch with a member for each of many states, so that each can have values of its own. Its
    `model` counts as infected whatever carries the infection.

    A model with delays is refused, unless the caller says that it knows of `delays`. The field is
    then that of a state that has long been at rest, and its Jacobian does not tell stability.
    """

    def __init__(
        self,
        model: Model,
        values: Values | None,
        at: float,
        whole: bool = False,
        delays: bool = False,
    ) -> None:
        self.delayed = bool(delayed(model))
        if self.delayed and not delays:
            message = "this is not supported for a model with a delay"
            raise InputError(message, code=Code.UNSUPPORTED, field="model")
        self.at, self.values, self.batch = at, values, as_batch(model, values)
        if self.batch.size > 1:
            raise InputError(
                f"this works on one set of values, but they make a batch of {self.batch.size:,}. "
                "For many, use js.r0, js.bifurcation or js.parameter_map",
                code=Code.WRONG_SHAPE,
                field="values",
            )
        self.model = model = with_carriers(model, self.batch, at)
        self.layout = layout = layout_of(model)
        self.accumulators = () if whole else accumulators(model)
        self.names = names = [name for name in layout.states if name not in self.accumulators]
        self.indices = np.flatnonzero(layout.mask(layout.states, names))
        if len(self.indices) > MAX_STATES:
            raise InputError(
                f"{model.name} has {len(self.indices):,} states, and equilibria are sought for at "
                f"most {MAX_STATES}. js.r0 has no such limit",
                code=Code.TOO_LARGE,
                field="model",
            )
        self.infected = layout.mask(names, infected_states(model))
        self.signed = layout.mask(names, [name for name in names if layout.bounds[name][0] < 0])
        self.labels = [label for name in names for label in layout.labels(name)]
        self.groups = np.concatenate([self.groups_of(name) for name in names])
        self.whole_initial = self.map(_local, np.ones((1, len(self.indices))))[2][0]
        self.initial = self.whole_initial[self.indices]
        self.rest = _only(at_rest(model, self.batch, at))
        self.settled = int(self.rest.status) in AT_REST and bool(model.infected)
        self.period = float(self.rest.cycle[0]) if self.rest.cycle else None
        # A cycle is found by solving, and so to fewer digits.
        rounding = 1e-9 if self.rest.cycle else 1e-13
        self.disease_free = without_residue(self.rest.state[self.indices], self.initial, rounding)
        known = [self.initial, *([self.disease_free] if self.settled else [])]
        self.size = max(float(np.abs(state).sum()) for state in known) or 1.0
        self.survey(self.batch)

    def map(
        self,
        function: Callable[[Model, Values, Values], tuple[jax.Array, ...]],
        states: np.ndarray,
        settings: Batch | None = None,
        shared: Values | None = None,
    ) -> list[np.ndarray]:
        """`function(model, values, shared)` in each of these states."""
        whole = np.zeros((len(states), self.layout.size()))
        whole[:, self.indices] = states
        members = {TIME: np.array([self.at]), STATE: whole} | (settings or self.batch).members
        # A thread takes longer to start than a block of Jacobians does.
        batch, options = Batch((len(states),), members), SolveOptions(workers=1)
        return list(map(np.asarray, map_batch(function, self.model, batch, shared or {}, options)))

    def local(self, states: np.ndarray, settings: Batch | None = None) -> Local:
        (derivative, jacobian, initial), at = self.map(_local, states, settings), self.indices
        if self.accumulators:
            return Local(derivative[:, at], jacobian[:, at[:, None], at], initial[:, at])
        return Local(derivative, jacobian, initial)

    def whole_jacobians(self, states: np.ndarray) -> np.ndarray:
        """Over every state of the model, the accumulators too."""
        return self.map(_local, states)[1]

    def by_delay(self, states: np.ndarray, settings: Batch | None = None) -> list[np.ndarray]:
        """The lags, the Jacobians by the present state, and those by the state each lag ago."""
        (lags, *jacobians), at = self.map(_by_delay, states, settings), self.indices
        return [lags, *(each[..., at[:, None], at] for each in jacobians)]

    def survey(self, settings: Batch) -> None:
        """Learn the conserved totals and the scale of the rates, from random states."""
        random, size = np.random.default_rng(0), len(self.indices)
        shape = max(2 * size + 24, settings.size), size
        decades = random.uniform(0, 1, shape) * random.choice([1, 6], (shape[0], 1))
        states = self.size / size * 10.0**-decades
        settings = settings.take(np.arange(len(states)) % settings.size)
        if self.model.period is not None:
            phases = random.uniform(0, 1, len(states))
            settings.members[TIME] = self.at + phases * np.nan_to_num(self.period or 0)
        derivative, jacobian, _ = self.local(states, settings)
        finite = np.isfinite(derivative).all(1) & np.isfinite(jacobian).all((1, 2))
        if finite.sum() <= size or not np.isfinite(self.initial).all():
            raise SolveError(f"the rates of {self.model.name} are not finite at these values")
        diagonals = np.abs(np.diagonal(jacobian[finite], axis1=1, axis2=2))
        self.rate_scale = float(np.quantile(diagonals.max(1), 0.1)) or 1.0
        self.coupled = np.any(jacobian[finite] != 0, axis=0)
        self.laws, self.pivots = _conserved(np.vstack([derivative[finite], *self._jumps()]))
        if self.delayed and len(self.laws):
            late = self.by_delay(states, settings)[2][finite]
            if np.any(np.abs(self.laws @ late) > 1e-9 * np.abs(self.laws) @ np.abs(late)):
                raise InputError(
                    "equilibria are not supported where all who enter a compartment leave it after "
                    "a delay, since they then depend on the history. Let some die, or use stages",
                    code=Code.UNSUPPORTED,
                    field="model",
                )

    def settings(self, changes: Arrays) -> Batch:
        """The system's values with each of these in turn, the same in every group."""
        shapes = self.layout.shapes
        varied = {k: np.multiply.outer(v, np.ones(shapes[k])) for k, v in changes.items()}
        return Batch((len(next(iter(changes.values()))),), self.batch.members | varied)

    def under(self, setting: Batch) -> "System":
        """The same system, with what was learnt of it, at other values."""
        other = copy.copy(self)
        other.batch = setting
        return other

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        """Jacobians with one state eliminated for each conserved total."""
        free = np.delete(np.arange(len(self.indices)), self.pivots)
        rows = jacobian[..., free, :]
        return rows[..., free] - rows[..., self.pivots] @ self.laws[:, free]

    def onto_totals(self, states: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """States scaled until they have these conserved totals. What is empty stays so."""
        laws = self.laws
        for _ in range(40 if len(laws) else 0):
            gaps = totals - states @ laws.T
            if np.all(np.abs(gaps) <= 1e-14 * (np.abs(states) @ np.abs(laws.T))):
                break
            weights = np.where(self.signed, self.size, states)
            gram = (laws * weights[:, None]) @ laws.T
            gram += np.eye(len(laws)) * (1e-14 * gram + 1e-30 * self.size)
            change = np.linalg.solve(gram, gaps[..., None])[..., 0] @ laws
            states = states + weights * np.where(self.signed, change, change.clip(-0.99, 99))
            states[(change < -0.99) & ~self.signed & (states < 1e-20 * self.size)] = 0
        return states

    def as_values(self, state: np.ndarray, accumulated: ArrayLike = np.nan) -> Arrays:
        """States, with any leading axes, in the form that `values` takes."""
        whole = np.empty((*state.shape[:-1], self.layout.size()))
        whole[...], whole[..., self.indices] = accumulated, state
        levels = self.layout.unpack(whole, self.layout.states)
        return dynamics.as_values(self.model, {name: level[()] for name, level in levels.items()})

    def from_values(self, values: Values) -> np.ndarray:
        """The inverse of `as_values`. A later stage that is left out is empty."""
        state = dict(values)
        for first, *later in self.layout.stages.values():
            state |= {name: 0 * state[first] for name in later if name not in state}
            state[first] = state[first] - sum(state[name] for name in later)
        shape = np.shape(state[self.names[0]])
        lead = shape[: len(shape) - len(self.layout.shapes[self.names[0]])]
        return np.concatenate([np.reshape(state[s], (*lead, -1)) for s in self.names], axis=-1)

    def groups_of(self, name: str) -> list[str]:
        """What follows a state's name in the label of each entry: `[young]`, or nothing."""
        return [label.removeprefix(name) for label in self.layout.labels(name)]

    def absent(self, state: np.ndarray) -> tuple[str, ...]:
        """The infected compartments that are empty, or the groups in which they are."""
        levels, found = self.as_values(state), []
        for name in self.model.infected:
            empty = np.ravel(levels[name]) == 0
            found += [name] if empty.all() else np.array(self.layout.labels(name))[empty].tolist()
        return tuple(found)

    def kind(self, state: np.ndarray) -> str:
        if not self.model.infected:
            return "equilibrium"
        return "endemic" if state[self.infected].any() else "disease-free"

    def accumulated_at(self, state: np.ndarray) -> np.ndarray:
        """At an equilibrium, an accumulator that grows is infinite. Any other is undetermined."""
        derivative = self.map(_local, state[None])[0][0]
        return np.where(derivative > 0, np.inf, np.where(derivative < 0, -np.inf, np.nan))

    @property
    def p(self) -> Names:
        """The parameters in force, as NumPy numbers."""
        known = _only(map_batch(_parameters, self.model, self.batch, self.at))
        return Names("parameter", [*self.model.parameters], known.__getitem__, known)

    def _jumps(self) -> list[np.ndarray]:
        """The directions in which repeating pulses move people."""
        each = self.size * self.rate_scale * (np.unique(self.groups)[:, None] == self.groups)
        mask = partial(self.layout.mask, self.names)
        return [
            each * mask([pulse.target]) - each * mask([source])
            for pulse in repeating(self.model)
            for source in self.layout.stages.get(pulse.source or "", [None])
        ]


def without_residue(states: np.ndarray, initial: np.ndarray, rounding: float = 1e-13) -> np.ndarray:
    """Settled states, with 0 for what has drained to within rounding of it."""
    drained = np.abs(states) <= rounding * np.maximum(np.abs(initial), 1e-3 * np.abs(initial).sum())
    return np.where(drained, 0, states)


def flat_field(model: Model, values: Values, state: jax.Array) -> jax.Array:
    layout = layout_of(model)
    levels = layout.unpack(state, layout.states)
    now = dynamics.Instant(model, values[TIME], levels, steady(model, values))
    return pack(now.derivative, layout.states)


def _only(members: Tree) -> Tree:
    return jax.tree.map(lambda array: array[0], members)


def _local(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    field, initial = partial(flat_field, model, values), dynamics.initial_state(model, values)
    state = values[STATE]
    return field(state), jax.jacfwd(field)(state), pack(initial, layout_of(model).states)


def _by_delay(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    field = DelayedField(model, values, values[TIME])
    return field.lags, *field.jacobians(values[STATE])


def _parameters(model: Model, values: Values, at: float) -> State:
    p = dynamics.parameters(model, values, at)
    starts = (f"{name}(0)" for name in layout_of(model).defaults)
    return {
        str(name): layout_of(model).flat(name.removesuffix("(0)"), p[name])
        for name in (*model.parameters, *starts)
    }


def _conserved(derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums that none of these derivatives changes, and for each a state that it alone holds."""
    tiny = np.finfo(float).tiny
    units = np.median(np.abs(derivatives), axis=0)
    units = np.where(units > 0, units, np.abs(derivatives).max(0))
    units = np.where(units > 0, units, units.max() or 1)
    scaled = derivatives / units
    scaled /= np.abs(scaled).max(1, keepdims=True) + tiny
    laws = scipy.linalg.null_space(scaled, 1e-12).T
    if not len(laws):
        return laws, np.zeros(0, int)
    *_, order = scipy.linalg.qr(laws, pivoting=True)
    pivots = np.sort(np.asarray(order)[: len(laws)])
    laws = np.linalg.solve(laws[:, pivots], laws)
    laws = np.where(np.abs(laws) > 1e-9, laws, 0) * units[pivots, None] / units
    return np.where(np.abs(np.abs(laws) - 1) < 1e-6, np.sign(laws), laws), pivots
