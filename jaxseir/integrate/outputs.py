"""A member's outputs, read off the interpolants of its steps."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.controller import Tolerance
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.step import SolverState
from jaxseir.model import dynamics
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import effective_reproduction_number
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import layout_of


class Rows(NamedTuple):
    """The state at the first `filled` output times, and the time of the next."""

    filled: jax.Array
    time: jax.Array
    table: jax.Array


class Saver:
    """`valid` says whether the member could start. Times that differ by `rounding` are one."""

    def __init__(
        self,
        model: Model,
        values: Values,
        outputs: Sequence[str],
        times: jax.Array,
        coordinates: Coordinates,
        tolerance: Tolerance,
        valid: jax.Array,
        rounding: jax.Array,
    ) -> None:
        self.model, self.values, self.outputs, self.times = model, values, outputs, times
        self.coordinates, self.tolerance = coordinates, tolerance
        self.valid, self.rounding = valid, rounding
        parts = coordinates.shapes
        needed = {*outputs, *layout_of(model).states_of(outputs)}
        self._tabled = [name for name in parts if name in needed or not needed <= parts.keys()]

    def save(
        self, state: SolverState, curve: Interpolant | None, time: jax.Array
    ) -> tuple[SolverState, State]:
        """The outputs at `time`, which the last step has reached or passed."""
        after, y = self._read(state, curve, time)
        return after, self._named(state, time, y)

    def no_rows(self) -> Rows:
        width = self.coordinates.mask(self._tabled).sum()
        return Rows(jnp.int32(0), self.times[0], jnp.zeros((len(self.times), width)))

    def fill(self, state: SolverState, curve: Interpolant, rows: Rows) -> tuple[SolverState, Rows]:
        """Write a row for each output time that the step has passed."""
        times = jnp.append(self.times, jnp.inf)

        def write(carry: tuple[jax.Array, Rows]) -> tuple[jax.Array, Rows]:
            y, (filled, time, table) = carry
            after, y = self._read(state._replace(y=y), curve, time, passed=True)
            if len(self._tabled) < len(self.coordinates.shapes):
                y = pack(self.coordinates.unpack(y), self._tabled)
            table = lax.dynamic_update_index_in_dim(
                table, y, filled, 0, allow_negative_indices=False
            )
            time = lax.dynamic_index_in_dim(
                times, filled + 1, 0, False, allow_negative_indices=False
            )
            return after.y, Rows(filled + 1, time, table)

        if not self._tabled:
            return state, rows
        y, rows = lax.while_loop(
            lambda c: state.t > c[1].time + self.rounding, write, (state.y, rows)
        )
        return state._replace(y=y), rows

    def finish(self, state: SolverState, rows: Rows) -> State:
        """The outputs at every time. Those that no step has passed are where the run ended."""
        shapes = self.coordinates.shapes

        def one(place: jax.Array, time: jax.Array, row: jax.Array) -> State:
            if len(self._tabled) < len(shapes):
                parts = {name: jnp.zeros(shape) for name, shape in shapes.items()}
                row = self.coordinates.pack(parts | self.coordinates.unpack(row, self._tabled))
            last = jnp.where(place > rows.filled, self.coordinates.without_flows(state.y), state.y)
            return self._named(state, time, jnp.where(place < rows.filled, row, last))

        places = jnp.arange(len(self.times), dtype=jnp.int32)
        return (
            lax.map(lambda each: one(*each), (places, self.times, rows.table))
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

    def _named(self, state: SolverState, t: jax.Array, y: jax.Array) -> State:
        reached = (state.status == 0) | (self.valid & (state.t >= t - self.rounding))
        model, y = self.model, self.tolerance.without_dips(y)
        parts = self.coordinates.unpack(jnp.where(reached, y, jnp.nan))
        parts |= dynamics.as_values(model, parts)
        if all(name in parts for name in self.outputs):
            return {name: parts[name] for name in self.outputs}
        # Formulas read the state as it is, since NaN would spread into their derivatives.
        levels = self.coordinates.unpack(y)
        levels = {name: levels[name] for name in layout_of(model).states}
        now = dynamics.Instant(model, t, levels, self.values)

        def formula(name: str) -> jax.Array:
            if name in now.y:
                return now.y[name]
            return effective_reproduction_number(model, t, levels, self.values)

        return {
            k: parts[k] if k in parts else jnp.where(reached, formula(k), jnp.nan)
            for k in self.outputs
        }
