"""A model at one set of values, as NumPy functions of a flat state."""

import copy
import itertools
import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.r0 import Resting, at_rest
from jaxseir.analysis.structure import is_periodic, repeating, structure
from jaxseir.core.errors import InputError, SolveError
from jaxseir.model import dynamics
from jaxseir.model.identity import cache_key
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, as_batch
from jaxseir.runtime.keyed import remembered
from jaxseir.runtime.programs import precision

MAX_STATES = 600
NEUTRAL = 1e-11
"""A rate below this share of the model's fastest cannot be told from 0."""


class Local(NamedTuple):
    """For each of many states: its slope and Jacobian, and the initial state of its values."""

    slope: np.ndarray
    jacobian: np.ndarray
    initial: np.ndarray


class System:
    """The vector field under the rates in force at `at`.

    A state is a vector over `labels`, without the tallies unless `whole`. A *setting* is a vector
    of every value and then the time, so that each of many states can have values of its own.
    """

    def __init__(self, model: Model, values: Values | None, at: float, whole: bool = False) -> None:
        self.model, self.at, self.batch = model, at, as_batch(model, values)
        if self.batch.size > 1:
            raise InputError(
                f"this works on one set of values, but they make a batch of {self.batch.size:,}. "
                "For many, use js.r0, js.bifurcation or js.parameter_map"
            )
        self.values = {name: array[0] for name, array in self.batch.members.items()}
        self.setting = np.concatenate([*map(np.ravel, self.values.values()), [at]])
        self.tallies = () if whole else structure(model).tallies
        self.names = [name for name in layout_of(model).states if name not in self.tallies]
        self.kept = np.flatnonzero(layout_of(model).mask(layout_of(model).states, self.names))
        if len(self.kept) > MAX_STATES:
            raise InputError(
                f"{model.name} has {len(self.kept):,} states, and equilibria are sought for at "
                f"most {MAX_STATES}. js.r0 has no such limit"
            )
        self.infected = layout_of(model).mask(self.names, infected_states(model))
        self.signed = layout_of(model).mask(
            self.names, [s for s in self.names if layout_of(model).bounds[s][0] < 0]
        )
        self.groups = [", ".join(labels) for labels in itertools.product(*model.groups.values())]
        self.labels = [f"{s}[{g}]" if g else s for s in self.names for g in self.groups]
        self._program = remembered(("field", cache_key(model)), lambda: _compiled(model))
        self.whole_initial = self._table(np.ones((1, len(self.kept))), None)[0, :, -1]
        self.initial = self.whole_initial[self.kept]
        self.rest: Resting = jax.tree.map(lambda array: array[0], at_rest(model, self.batch, at))
        self.settled = self.rest.status == Rest.SETTLED and bool(model.infected)
        # A cycle is found by solving, and so to fewer digits.
        rounding = 1e-9 if is_periodic(model) else 1e-13
        self.disease_free = without_dust(self.rest.state[self.kept], self.initial, rounding)
        known = [self.initial, *([self.disease_free] if self.settled else [])]
        self.size = max(float(np.abs(state).sum()) for state in known) or 1.0
        self.survey(self.setting[None])

    def local(self, states: np.ndarray, settings: np.ndarray | None = None) -> Local:
        table, kept = self._table(states, settings), self.kept
        if self.tallies:
            table = table[:, kept][:, :, [*kept, -2, -1]]
        return Local(table[..., -2], table[..., :-2], table[..., -1])

    def survey(self, settings: np.ndarray) -> None:
        """From random states under these settings, learn the conserved totals and the pace."""
        random, size = np.random.default_rng(0), len(self.kept)
        shape = max(2 * size + 24, len(settings)), size
        decades = random.uniform(0, 1, shape) * random.choice([1, 6], (shape[0], 1))
        states = self.size / size * 10.0**-decades
        settings = settings[np.arange(len(states)) % len(settings)]
        if self.model.period is not None:
            settings[:, -1] += random.uniform(0, 1, len(states)) * np.nan_to_num(self.rest.period)
        slope, jacobian, _ = self.local(states, settings)
        finite = np.isfinite(slope).all(1) & np.isfinite(jacobian).all((1, 2))
        if finite.sum() <= size or not np.isfinite(self.initial).all():
            raise SolveError(f"the rates of {self.model.name} are not finite at these values")
        diagonals = np.abs(np.diagonal(jacobian[finite], axis1=1, axis2=2))
        self.pace = float(np.quantile(diagonals.max(1), 0.1)) or 1.0
        self.coupled = np.any(jacobian[finite] != 0, axis=0)
        self.laws, self.pivots = _conserved(np.vstack([slope[finite], *self._jumps()]))

    def settings(self, changes: dict[str, np.ndarray]) -> np.ndarray:
        """The setting with each of these values in turn, the same in every group."""
        settings = np.tile(self.setting, (len(next(iter(changes.values()))), 1))
        for name, numbers in changes.items():
            settings[:, _columns(self.model)[name]] = numbers[:, None]
        return settings

    def under(self, setting: np.ndarray) -> "System":
        """The same system, with what was learnt of it, at other values."""
        other, shapes = copy.copy(self), layout_of(self.model).shapes
        other.setting = setting
        other.values = {k: setting[at].reshape(shapes[k]) for k, at in _columns(self.model).items()}
        return other

    def batch_of(self, settings: np.ndarray) -> Batch:
        members = dict(self.batch.members)
        for name, columns in _columns(self.model).items():
            if np.any(settings[:, columns] != self.setting[columns]):
                members[name] = settings[:, columns].reshape(
                    -1, *layout_of(self.model).shapes[name]
                )
        return Batch((len(settings),), members)

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        """Jacobians with one state eliminated for each conserved total."""
        free = np.delete(np.arange(len(self.kept)), self.pivots)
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

    def as_values(self, state: np.ndarray, tallies: Any = np.nan) -> dict[str, Any]:
        """States, with any leading axes, in the form that `values` takes."""
        model, lead = self.model, state.shape[:-1]
        full = np.empty((*lead, len(layout_of(model).states) * len(self.groups)))
        full[...], full[..., self.kept] = tallies, state
        levels = np.moveaxis(full.reshape(*lead, -1, *layout_of(model).group_shape), len(lead), 0)
        return dynamics.as_values(model, dict(zip(layout_of(model).states, levels, strict=True)))

    def from_values(self, values: Values) -> np.ndarray:
        """The inverse of `as_values`."""
        state = dict(values)
        for first, *later in layout_of(self.model).stages.values():
            state[first] = state[first] - sum(state[name] for name in later)
        shape = np.shape(state[self.names[0]])
        lead = shape[: len(shape) - len(self.model.groups)]
        return np.concatenate([np.reshape(state[s], (*lead, -1)) for s in self.names], axis=-1)

    def absent(self, state: np.ndarray) -> tuple[str, ...]:
        """The infected compartments that are empty, or the groups in which they are."""
        levels, found = self.as_values(state), []
        for name in self.model.infected:
            empty = list(itertools.compress(self.groups, np.ravel(levels[name]) == 0))
            found += [name] if empty == self.groups else [f"{name}[{group}]" for group in empty]
        return tuple(found)

    def kind(self, state: np.ndarray) -> str:
        if not self.model.infected:
            return "equilibrium"
        return "endemic" if state[self.infected].any() else "disease-free"

    def tallies_at(self, state: np.ndarray) -> np.ndarray:
        """At an equilibrium a tally is infinite if it grows, and otherwise could be anything."""
        slope = self._table(state[None], None)[0, :, -2]
        return np.where(slope > 0, np.inf, np.where(slope < 0, -np.inf, np.nan))

    @property
    def p(self) -> Any:
        """The parameters in force, for formulas that are worked out once."""
        return dynamics.parameters(self.model, self.values, self.at)

    @property
    def numbers(self) -> SimpleNamespace:
        """The parameters as NumPy numbers."""
        with precision():
            pairs = zip(self.model.parameters, self.p, strict=True)
            return SimpleNamespace(**{name: np.asarray(value)[()] for name, value in pairs})

    def _table(self, states: np.ndarray, settings: np.ndarray | None) -> np.ndarray:
        full, count = len(layout_of(self.model).states) * len(self.groups), len(states)
        lanes = 32 if full <= 16 else 4 if full <= 64 else 1
        rows = np.zeros((math.ceil(count / lanes) * lanes, full + len(self.setting)))
        rows[:count, self.kept] = states
        rows[:count, full:] = self.setting if settings is None else settings
        with precision():
            blocks = [self._program(rows[at : at + lanes]) for at in range(0, len(rows), lanes)]
        return np.concatenate([np.asarray(block) for block in blocks])[:count]

    def _jumps(self) -> list[np.ndarray]:
        """The directions in which repeating pulses move people."""
        each, names = np.eye(len(self.groups)), np.array(self.names, object)
        stages = layout_of(self.model).stages
        return [
            np.kron(1.0 * (names == pulse.target) - (names == source), each) * self.size * self.pace
            for pulse in repeating(self.model)
            for source in stages.get(pulse.source or "", [None])
        ]


def without_dust(states: np.ndarray, initial: np.ndarray, rounding: float = 1e-13) -> np.ndarray:
    """Settled states, with 0 for what has drained to within rounding of it."""
    drained = np.abs(states) <= rounding * np.maximum(np.abs(initial), 1e-3 * np.abs(initial).sum())
    return np.where(drained, 0, states)


def _columns(model: Model) -> dict[str, slice]:
    ends = np.cumsum([0, *map(math.prod, layout_of(model).shapes.values())])
    return dict(
        zip(
            layout_of(model).shapes, itertools.starmap(slice, itertools.pairwise(ends)), strict=True
        )
    )


def _compiled(model: Model) -> Callable[[np.ndarray], jax.Array]:
    size = len(layout_of(model).states) * math.prod(layout_of(model).group_shape)

    def local(row: jax.Array) -> jax.Array:
        values = {
            k: row[size:][at].reshape(layout_of(model).shapes[k])
            for k, at in _columns(model).items()
        }
        slope = partial(flat_slope, model, values, row[-1])
        initial = pack(dynamics.initial_state(model, values), layout_of(model).states)
        return jax.numpy.column_stack([jax.jacfwd(slope)(row[:size]), slope(row[:size]), initial])

    return jax.jit(jax.vmap(local))


def flat_slope(model: Model, values: Values, t: Any, state: jax.Array) -> jax.Array:
    now = dynamics.Instant(
        model, t, layout_of(model).unpack(state, layout_of(model).states), values
    )
    return pack(now.derivative, layout_of(model).states)


def _conserved(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums that none of these slopes changes, and for each a state that it alone holds."""
    tiny = np.finfo(float).tiny
    units = np.median(np.abs(slopes), axis=0)
    units = np.where(units > 0, units, np.abs(slopes).max(0))
    units = np.where(units > 0, units, units.max() or 1)
    scaled = slopes / units
    scaled /= np.abs(scaled).max(1, keepdims=True) + tiny
    laws = scipy.linalg.null_space(scaled, 1e-12).T
    if not len(laws):
        return laws, np.zeros(0, int)
    *_, order = scipy.linalg.qr(laws, pivoting=True)
    pivots = np.sort(np.asarray(order)[: len(laws)])
    laws = np.linalg.solve(laws[:, pivots], laws)
    laws = np.where(np.abs(laws) > 1e-9, laws, 0) * units[pivots, None] / units
    return np.where(np.abs(np.abs(laws) - 1) < 1e-6, np.sign(laws), laws), pivots
