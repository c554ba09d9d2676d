"""The disease-free cycle of a periodic model, and the threshold of Wang and Zhao (2008)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.analysis.reproduction.disease_free import Rest, Settled, settle, uninfected_start
from jaxseir.analysis.structure import common_period, held
from jaxseir.core.errors import InputError
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Plan, solve_member
from jaxseir.model import dynamics
from jaxseir.model.layout import pack
from jaxseir.model.matrices import choose, perron_root
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states, nearly_none, rates
from jaxseir.model.parts import Pulse, State, Values, share, value_of
from jaxseir.model.spec import layout_of

_FAINTEST = 40.0
"""A threshold below exp(-40) is 0, and one above exp(40) is infinite."""


class Cycle:
    """One period of a model from the time `at`, linearised at no infection. Traceable."""

    def __init__(self, model: Model, values: Values, at: Any) -> None:
        self.model, self.values, self.at = held(model, values, at), values, at
        self.original, self.period = model, common_period(model, values)
        self.infected = infected_states(model)
        self.others = [name for name in layout_of(model).states if name not in self.infected]
        self.start = uninfected_start(model, values)
        self.trace = nearly_none(model, at, self.start, values)
        self.rtol = max(1e-11, 20 * float(jnp.finfo(self.period.dtype).eps))
        self.keys = {name: f"state{place}" for place, name in enumerate(layout_of(model).states)}
        self.plain, self.linear = (
            self._derived(self.others),
            self._derived(list(layout_of(model).states)),
        )

    def disease_free(self, derivatives: bool = False) -> Settled:
        """The state at `at` that comes back a period later."""

        def change(state: State) -> State:
            end = self.path(state, self.at + self.period[None])
            return {name: end[name][0] - state[name] for name in self.others}

        found = settle(
            self.original, change, self.start, self.others, 10 * self.rtol, derivatives, 0.0, 300
        )
        status = jnp.where(jnp.isnan(self.period), Rest.NO_PERIOD.value, found.status)
        return found._replace(status=status)

    def path(self, state: State, times: jax.Array) -> State:
        """The uninfected over time."""
        if not self.others:
            return {}
        given = {self.keys[name]: state[name] for name in self.others}
        end = self._solve(self.plain, given, times)
        return {name: end[self.keys[name]] for name in self.others}

    def monodromy(self, state: State, log_boost: Any = 0.0) -> tuple[jax.Array, jax.Array]:
        """What a period does to a trace of infection: a matrix, and the log of its scale.

        New infections are multiplied by `exp(log_boost)`.
        """

        def column(seed: jax.Array) -> tuple[jax.Array, jax.Array]:
            seeded = state | layout_of(self.model).unpack(seed, self.infected)
            given = {self.keys[name]: level for name, level in seeded.items()}
            given["boost"] = jnp.exp(log_boost)
            end = self._solve(self.linear, given, self.at + self.period[None])
            return pack(end, [self.keys[name] for name in self.infected]), end["growth"].ravel()[0]

        size = len(pack(state, self.infected))
        columns, growth = jax.vmap(column)(jnp.eye(size, dtype=self.period.dtype))
        greatest = lax.stop_gradient(jnp.max(growth))
        return columns.T * jnp.exp(growth - greatest), greatest

    def threshold(self, state: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What new infections must be divided by for a period to change nothing, and `monodromy`.

        The log of the multiplier is convex in the log of the boost, so Newton's method is safe.
        """

        def log_multiplier(log_boost: jax.Array) -> tuple[jax.Array, Any]:
            matrix, scale = self.monodromy(state, log_boost)
            return jnp.log(perron_root(matrix)) + scale, (matrix, scale)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            log_boost, _, steps, unboosted = carry
            level, slope, monodromy = jax.jvp(
                log_multiplier, (log_boost,), (jnp.ones_like(log_boost),), has_aux=True
            )
            move = jnp.clip(jnp.where(slope > 0, -level / slope, -2 * jnp.sign(level)), -2, 2)
            return log_boost + move, jnp.abs(move), steps + 1, choose(steps, unboosted, monodromy)

        def going(carry: tuple[Any, ...]) -> jax.Array:
            log_boost, moved, steps, _ = carry
            unsettled = (moved > self.rtol**0.6) | (steps < 2)
            return unsettled & (jnp.abs(log_boost) < _FAINTEST) & (steps < 60)

        zero, size = jnp.zeros_like(self.period), len(pack(state, self.infected))
        begun = zero, zero, jnp.int32(0), (jnp.zeros((size, size), zero.dtype), zero)
        log_boost, _, steps, unboosted = lax.while_loop(going, step, begun)
        extreme = jnp.where(log_boost > 0, 0, jnp.inf)
        found = jnp.where(jnp.abs(log_boost) >= _FAINTEST, extreme, jnp.exp(-log_boost))
        return jnp.where(steps < 60, found, jnp.nan), *unboosted

    def _solve(self, model: Model, given: Values, times: jax.Array) -> State:
        # The state may be at rest while a derivative is not, so the steps are kept short.
        accuracy = Accuracy(self.rtol, longest_step=lax.stop_gradient(self.period) / 64)
        plan = Plan(model, tuple(model.compartments))
        return solve_member(plan, given, times, self.at, accuracy).outputs

    def _derived(self, names: list[str]) -> Model:
        """A model of these states. The infected keep their sum, and `growth` takes its log."""
        model, keys, linear = self.model, self.keys, len(names) > len(self.others)
        none = jnp.zeros_like(pack(self.start, self.infected))

        def equations(t: Any, y: Any, p: Any) -> State:
            state = self.start | {name: y[keys[name]] for name in self.others}
            slope = dynamics.Instant(model, t, state, self.values).derivative
            if not linear:
                return {keys[name]: slope[name] for name in names} | {"growth": jnp.zeros(())}
            mix = pack(y, [keys[name] for name in self.infected])
            new, out = jax.jvp(
                lambda x: rates(model, t, state, self.values, x), (none + self.trace,), (mix,)
            )[1]
            change = p.boost * new - out
            pace = share(jnp.sum(change), jnp.sum(mix))
            slope |= layout_of(model).unpack(change - pace * mix, self.infected)
            return {keys[name]: slope[name] for name in names} | {"growth": pace}

        compartments = dict.fromkeys([*(keys[name] for name in names), "growth"], 0.0)
        return Model(
            model.name,
            compartments,
            {"boost": 1.0},
            [keys[name] for name in names if name in self.infected],
            equations=equations,
            groups=model.groups,
            bounds=dict.fromkeys(compartments, (None, None)),
            pulses=[part for pulse in model.pulses for part in self._parts(pulse, names)],
        )

    def _parts(self, pulse: Any, names: list[str]) -> list[Pulse]:
        """A pulse, stage by stage. Nobody passes between the uninfected and a mere trace."""
        p = dynamics.parameters(self.model, self.values)
        sources = layout_of(self.model).stages.get(pulse.source, (None,))
        infected = pulse.source in self.infected
        target = pulse.target if (pulse.target in self.infected) == infected else None
        if not {*sources, target} - {None} or not {*sources, target} <= {*names, None}:
            return []
        if pulse.fraction is not None:
            size = {"fraction": lambda _: value_of(pulse.fraction, p)}
        elif infected:
            size = {"fraction": lambda _: 1.0 * (value_of(pulse.amount, p) > 0), "amount": None}
        elif len(sources) == 1:
            size = {"amount": lambda _: value_of(pulse.amount, p)}
        else:
            raise InputError(
                f"the periodic threshold needs the pulse from {pulse.source!r}, which has stages, "
                "as a fraction and not an amount"
            )
        keys: dict[Any, str] = self.keys
        return [
            replace(pulse, source=keys.get(source), target=keys.get(target), **size)
            for source in sources
        ]
