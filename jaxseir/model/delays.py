"""Which delays a model has, found by tracing it, and what they read before the start."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import JaxprEqn

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.dynamics import Instant, Memory, history, initial_state
from jaxseir.model.identity import delayed
from jaxseir.model.jaxprs import walk
from jaxseir.model.parts import Reset, State, Values
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import ModelSpec
from jaxseir.model.triggers import triggered

MAX_DELAYS = 32

Past = Callable[[str, jax.Array], jax.Array]


class Delays:
    """One member's delays. `function(t, state, past)` is what the solver will evaluate.

    Attributes:
        names, lags: What each distinct delay reads, and how long ago.
        calls: Which of them each call of `past` in `function` is, in order.
        shapes: The shape of each thing that is delayed.
        nesting: How deeply those things read the past themselves.
    """

    def __init__(
        self,
        model: ModelSpec,
        values: Values,
        function: Callable[[jax.Array, State, Past], object],
    ) -> None:
        self.model, self.values = model, values
        self.shapes = {name: output_shape(model, name) for name in delayed(model)}
        names: list[str] = []

        def lags(t: jax.Array, state: State) -> list[jax.Array]:
            found: list[jax.Array] = []

            def past(name: str, lag: jax.Array) -> jax.Array:
                names.append(name)
                found.append(lag)
                return jnp.broadcast_to(t, self.shapes[name])

            function(t, state, past)
            _read_the_rest(model, values, t, state, past)
            return found

        given = jnp.zeros(()), initial_state(model, values)
        jaxpr = jax.make_jaxpr(lags)(*given)
        terms = _Terms()
        varying = [_Term(-1, True)] * len(jax.tree.leaves(given))
        found = walk(jaxpr, varying, terms.of_equation, terms.of_constant)
        for name, term in zip(names, found, strict=True):
            if term.varies:
                fault = f"the delay of {name!r} reads the time, the state or a changed parameter"
                raise ModelError(f"{fault}, and must be constant", code=Code.UNSUPPORTED)
        keys = [*zip(names, found, strict=True)]
        distinct = [*dict.fromkeys(keys)]
        if len(distinct) > MAX_DELAYS:
            fault = f"the model has {len(distinct)} delays, past the limit of {MAX_DELAYS}"
            raise ModelError(fault, code=Code.TOO_LARGE)
        self.names, self.calls = [name for name, _ in distinct], [*map(distinct.index, keys)]
        each = lags(*given)
        self.lags = jnp.stack([each[keys.index(key)] for key in distinct])
        self.nesting = max(map(self._nesting, self.shapes))

    def before(self, name: str, t: jax.Array) -> jax.Array:
        """A compartment or a definition at a time before the start, when no trigger is on."""
        memory = Memory({}, lambda name, lag: self.before(name, t - lag))
        state = history(self.model, t, self.values)
        return Instant(self.model, t, state, self.values, memory).y[name].reshape(self.shapes[name])

    def _nesting(self, name: str) -> int:
        read: set[str] = set()

        def past(name: str, _: jax.Array) -> jax.Array:
            read.add(name)
            return jnp.zeros(self.shapes[name])

        def level() -> jax.Array:
            state = initial_state(self.model, self.values)
            return Instant(self.model, 0.0, state, self.values, Memory({}, past)).y[name]

        if name in self.model.definitions:
            jax.eval_shape(level)
        return max((1 + self._nesting(other) for other in read), default=0)


def _read_the_rest(
    model: ModelSpec, values: Values, t: jax.Array, state: State, past: Past
) -> None:
    """Outputs and pulses may have delays of their own."""
    in_force = dict.fromkeys(triggered(model), t > 0)
    now = Instant(model, t, state, values, Memory(in_force, past))
    for name in model.definitions:
        now.output(name)
    for pulse in model.pulses:
        now.after(pulse)
        if isinstance(pulse, Reset) and pulse.wait:
            pulse.wait(t, now.y, now.p)


class _Term(NamedTuple):
    """Equal for numbers that are computed in the same way."""

    number: int
    varies: bool = False


class _Terms:
    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def of_constant(self, value: jax.Array) -> _Term:
        few = not isinstance(value, Tracer)
        return _Term(self._number(np.asarray(value).tobytes() if few else id(value)))

    def of_equation(self, equation: JaxprEqn, operands: list[_Term]) -> list[_Term]:
        if any(each.varies for each in operands):
            return [_Term(-1, True)] * len(equation.outvars)
        key = equation.primitive, repr(equation.params), *operands
        return [_Term(self._number((key, at))) for at in range(len(equation.outvars))]

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))
