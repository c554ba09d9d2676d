"""A member's outputs, read off the interpolants of its steps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.controller import Tolerance
from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.step import SolverState
from jaxseir.model import dynamics
from jaxseir.model.layout import pack
from jaxseir.model.matrices import choose
from jaxseir.model.next_generation import effective_reproduction_number
from jaxseir.model.parts import State, Values
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of


class Rows(NamedTuple):
    """The state at the first `filled` output times, and the time of the next.

    Formulas that read more than the state are worked out as they are passed.
    """

    filled: jax.Array
    time: jax.Array
    table: jax.Array
    formulas: State


class Saver:
    """`valid` says whether the member could start. Times that differ by `rounding` are one."""

    def __init__(
        self,
        field: Field,
        outputs: Sequence[str],
        times: jax.Array,
        tolerance: Tolerance,
        valid: jax.Array,
        rounding: jax.Array,
    ) -> None:
        self.field, self.model, self.outputs, self.times = field, field.model, outputs, times
        self.coordinates, self.tolerance = field.coordinates, tolerance
        self.valid, self.rounding = valid, rounding
        parts = self.coordinates.shapes
        self._formulas = [name for name in outputs if name not in parts]
        self.reads_held = bool(self._formulas and (field.rules or field.slides or field.history))
        needed = {*outputs, *layout_of(self.model).states_of(outputs)}
        self._tabled = [name for name in parts if name in needed or not needed <= parts.keys()]

    def save(
        self, state: SolverState, curve: Interpolant | None, time: jax.Array, held: Held
    ) -> tuple[SolverState, State]:
        """The outputs at `time`, which the last step has reached or passed."""
        after, y = self._read(state, curve, time)
        return after, self._named(state, time, y, self._worked_out(time, y, held))

    def no_rows(self) -> Rows:
        width = self.coordinates.mask(self._tabled).sum()
        count, names = len(self.times), self._formulas if self.reads_held else ()
        formulas = {k: jnp.zeros((count, *output_shape(self.model, k))) for k in names}
        return Rows(jnp.int32(0), self.times[0], jnp.zeros((count, width)), formulas)

    def fill(
        self, state: SolverState, curve: Interpolant, rows: Rows, held: Held
    ) -> tuple[SolverState, Rows]:
        """Write a row for each output time that the step has passed."""
        times = jnp.append(self.times, jnp.inf)

        def write(carry: tuple[jax.Array, Rows]) -> tuple[jax.Array, Rows]:
            y, (filled, time, *tables) = carry
            after, y = self._read(state._replace(y=y), curve, time, passed=True)
            formulas = self._worked_out(time, y, held) if self.reads_held else {}
            if len(self._tabled) < len(self.coordinates.shapes):
                y = pack(self.coordinates.unpack(y), self._tabled)
            put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
            tables = jax.tree.map(lambda old, new: put(old, new, filled, 0), tables, [y, formulas])
            time = lax.dynamic_index_in_dim(
                times, filled + 1, 0, False, allow_negative_indices=False
            )
            return after.y, Rows(filled + 1, time, *tables)

        if not self._tabled:
            return state, rows
        y, rows = lax.while_loop(
            lambda c: state.t > c[1].time + self.rounding, write, (state.y, rows)
        )
        return state._replace(y=y), rows

    def finish(self, state: SolverState, rows: Rows, held: Held) -> State:
        """The outputs at every time. Those that no step has passed are where the run ended."""
        shapes = self.coordinates.shapes
        final = self._worked_out(state.t, state.y, held) if self.reads_held else {}

        def one(place: jax.Array, time: jax.Array, row: jax.Array, formulas: State) -> State:
            if len(self._tabled) < len(shapes):
                parts = {name: jnp.zeros(shape) for name, shape in shapes.items()}
                row = self.coordinates.pack(parts | self.coordinates.unpack(row, self._tabled))
            last = jnp.where(place > rows.filled, self.coordinates.without_flows(state.y), state.y)
            y, formulas = choose(place < rows.filled, (row, formulas), (last, final))
            return self._named(state, time, y, formulas or self._worked_out(time, y, held))

        places = jnp.arange(len(self.times), dtype=jnp.int32)
        return (
            lax.map(lambda each: one(*each), (places, self.times, *rows[2:]))
            if self._tabled
            else {}
        )

    def _read(
        self, state: SolverState, curve: Interpolant | None, time: jax.Array, passed: bool = False
    ) -> tuple[SolverState, jax.Array]:
        """The state at `time`. The solver's flows keep only what they have moved since then."""
        y, later, is_flow = state.y, jnp.zeros_like(state.y), self.coordinates.is_flow
        if curve is not None:
            inside, theta = passed or state.t > time + self.rounding, curve.fraction(time)
            y = curve.level(theta) if passed else jnp.where(inside, curve.level(theta), y)
            later = jnp.where(inside, curve.remaining(theta), 0)
        if not is_flow.any():
            return state, y
        return state._replace(y=jnp.where(is_flow, later, state.y)), jnp.where(
            is_flow, state.y - later, y
        )

    def _worked_out(self, t: jax.Array, y: jax.Array, held: Held) -> State:
        """The outputs that are formulas."""

        def formulas(state: State, values: Values) -> State:
            now = dynamics.Instant(self.model, t, state, values)
            return {
                k: now.output(k)
                if k in now.y
                else effective_reproduction_number(self.model, t, state, values)
                for k in self._formulas
            }

        if not self._formulas:
            return {}
        return self.field.observed(formulas, t, self.tolerance.without_dips(y), held)

    def _named(self, state: SolverState, t: jax.Array, y: jax.Array, formulas: State) -> State:
        reached = (state.status == 0) | (self.valid & (state.t >= t - self.rounding))
        parts = self.coordinates.unpack(jnp.where(reached, self.tolerance.without_dips(y), jnp.nan))
        parts |= dynamics.as_values(self.model, parts)
        return {
            k: parts[k] if k in parts else jnp.where(reached, formulas[k], jnp.nan)
            for k in self.outputs
        }
