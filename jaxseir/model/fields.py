"""The vector field of a model with delays or thresholds, as smooth functions for analysis.

States are vectors over `layout.states`. All is traceable, and has derivatives by the values.
"""

import jax
import jax.numpy as jnp

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.delays import Delays, Past
from jaxseir.model.dynamics import Instant, Memory, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.switches import Holding, Switched


class DelayedField:
    """`y' = f(y, y(t - lags[0]), y(t - lags[1]), ...)` at the time `t`, with no trigger on.

    The model must have a delay. One of something that itself reads the past is refused.
    """

    def __init__(self, model: ModelSpec, values: Values, t: Time) -> None:
        self.model, self.values, self.t, self.layout = model, values, t, layout_of(model)
        self._delays = Delays(model, values, self._derivative)
        self.lags = self._delays.lags

    def __call__(self, y: jax.Array, delayed: jax.Array) -> jax.Array:
        """`delayed` has a row for each lag: the state that long ago."""
        calls, states = iter(self._delays.calls), self.layout.states

        def nested(name: str, _: jax.Array) -> jax.Array:
            fault = f"this is not supported for a delay of a delay, such as that of {name!r}"
            raise ModelError(fault, code=Code.UNSUPPORTED)

        def past(name: str, _: jax.Array) -> jax.Array:
            then = self.layout.unpack(delayed[next(calls)], states)
            return Instant(self.model, self.t, then, self.values, Memory({}, nested)).output(name)

        return self._derivative(self.t, self.layout.unpack(y, states), past)

    def jacobians(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A and each B at an equilibrium, whose roots solve det(λ - A - Σ B exp(-λ lag)) = 0."""
        present, delayed = jax.jacfwd(self, (0, 1))(y, jnp.tile(y, (len(self.lags), 1)))
        return present, jnp.swapaxes(delayed, 0, 1)

    def _derivative(self, t: Time, state: State, past: Past) -> jax.Array:
        now = Instant(self.model, t, state, self.values, Memory({}, past))
        return pack(now.derivative, self.layout.states)


class SidedField:
    """The field at the time `t`, with each of its `count` comparisons of the state held on a side.

    They are the inline conditions and the changes that have only a `when`. A threshold that is
    written twice is two comparisons. Delays and other triggers are refused.
    """

    def __init__(self, model: ModelSpec, values: Values, t: Time) -> None:
        layout = layout_of(model)

        def derivative(_: jax.Array, y: jax.Array) -> jax.Array:
            now = Instant(model, t, layout.unpack(y, layout.states), values)
            return pack(now.derivative, layout.states)

        y = pack(initial_state(model, values), layout.states)
        self._switched = Switched(derivative, jnp.zeros(()), y, watched=True)
        self.count = 0 if self._switched.sides is None else len(self._switched.sides.holds)

    def __call__(self, y: jax.Array, holds: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """The derivative, and each comparison's margin, which is positive where it is true.

        `holds` says which to take as true, wherever `y` is. By default, those that are.
        """
        holding = None if holds is None else Holding(jnp.asarray(holds, bool))
        read = self._switched.read(jnp.zeros(()), y, modes=self._switched.first, holding=holding)
        return read.value, read.sides.margin if self.count else jnp.zeros(0)
