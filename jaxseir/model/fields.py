"""The vector field of a model with delays, as a smooth function for analysis.

States are vectors over `layout.states`. All is traceable, and has derivatives by the values.
"""

import jax
import jax.numpy as jnp

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.delays import Delays, Past
from jaxseir.model.dynamics import Instant, Memory
from jaxseir.model.layout import pack
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import ModelSpec, layout_of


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
