"""The disease-free cycle of a periodic model, and the threshold of Wang and Zhao (2008)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.analysis.reproduction.disease_free import (
    Rest,
    Settled,
    in_units,
    settle,
    uninfected_rates,
    uninfected_start,
)
from jaxseir.analysis.structure import accumulators
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import SolveOptions
from jaxseir.model import dynamics
from jaxseir.model.dependence import dependence
from jaxseir.model.held import AT, common_period, held, repeating
from jaxseir.model.layout import pack
from jaxseir.model.matrices import choose, grows, perron_root
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.next_generation import a_trace, infected_states, nearly_none, rates
from jaxseir.model.parts import Pulse, State, Time, Values, share, value_of
from jaxseir.model.spec import layout_of
from jaxseir.simulation.saving import Save
from jaxseir.simulation.traceable import solve_one

_FAINTEST = 40.0
"""A threshold below exp(-40) is 0, and one above exp(40) is infinite."""


class _Newton(NamedTuple):
    log_boost: jax.Array
    moved: jax.Array
    steps: jax.Array
    unboosted: tuple[jax.Array, jax.Array]


class Cycle:
    """One period of a model from the time `at`, linearised at no infection. Traceable.

    A model that oscillates by itself states no period, and is given its `period`.
    """

    def __init__(
        self, model: Model, values: Values, at: Time, period: jax.Array | None = None
    ) -> None:
        self.model, self.values, self.at = held(model), {**values, AT: at}, at
        self.original, self.layout = model, layout_of(model)
        self.p = dynamics.parameters(self.model, self.values)
        self.period = common_period(model, self.p) if period is None else period
        self.infected = infected_states(model)
        self.others = [name for name in self.layout.states if name not in self.infected]
        self.start = uninfected_start(model, values)
        self.trace = (
            a_trace(self.period)
            if dependence(model).branches
            else nearly_none(model, at, self.start, values)
        )
        self.rtol = max(1e-11, 20 * float(jnp.finfo(self.period.dtype).eps))
        self.keys = {name: f"state{place}" for place, name in enumerate(self.layout.states)}
        self.plain, self.linear = self._derived(self.others), self._derived([*self.layout.states])

    def disease_free(self, derivatives: bool = False) -> Settled:
        """The state at `at` that comes back a period later."""

        def change(state: State) -> State:
            end = self._after_a_period(self.plain, state, self.others)
            return {name: end[self.keys[name]] - state[name] for name in self.others}

        found = settle(
            self.original, change, self.start, self.others, 10 * self.rtol, derivatives, 0.0, 300
        )
        status = jnp.where(jnp.isnan(self.period), Rest.NO_PERIOD.value, found.status)
        if (moving := ~self.layout.mask(self.others, accumulators(self.original))).any():
            sizes = jnp.abs(pack(found.state, self.others)) * moving
            scaled = lax.stop_gradient(in_units(found.jacobian, sizes))
            doublings = jnp.finfo(scaled.dtype).nmant // 3
            unstable = grows(scaled, doublings, status == Rest.SETTLED)
            status = jnp.where(unstable, Rest.UNSTABLE.value, status)
        imported = (status == Rest.SETTLED) & self._imports(found.state)
        return found._replace(status=jnp.where(imported, Rest.IMPORTED.value, status))

    def _imports(self, state: State) -> jax.Array:
        """Whether cases arise with nobody infected, at any of some times in the period."""
        if not self.infected or not dependence(self.original).may_infect:
            return jnp.array(False)

        def arriving(t: jax.Array) -> jax.Array:
            return pack(
                dynamics.Instant(self.model, t, state, self.values).derivative, self.infected
            )

        return jnp.any(jax.vmap(arriving)(self.at + self.period * jnp.arange(16) / 16) > 0)

    def monodromy(self, state: State, log_boost: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What a period does to a trace of infection: a matrix, and the log of its scale.

        New infections are multiplied by `exp(log_boost)`.
        """

        def column(seed: jax.Array) -> tuple[jax.Array, jax.Array]:
            seeded = state | self.layout.unpack(seed, self.infected)
            end = self._after_a_period(self.linear, seeded, [*seeded], boost=jnp.exp(log_boost))
            return pack(end, [self.keys[name] for name in self.infected]), end["growth"].ravel()[0]

        size = len(pack(state, self.infected))
        columns, growth = jax.vmap(column)(jnp.eye(size, dtype=self.period.dtype))
        greatest = lax.stop_gradient(jnp.max(growth))
        return columns.T * jnp.exp(growth - greatest), greatest

    def threshold(self, state: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What new infections must be divided by for a period to change nothing, and `monodromy`.

        The log of the multiplier is convex in the log of the boost, so Newton's method is safe.
        """

        def log_multiplier(log_boost: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            matrix, scale = self.monodromy(state, log_boost)
            return jnp.log(perron_root(matrix)) + scale, (matrix, scale)

        def step(now: _Newton) -> _Newton:
            log_boost, _, steps, unboosted = now
            level, derivative, monodromy = jax.jvp(
                log_multiplier, (log_boost,), (jnp.ones_like(log_boost),), has_aux=True
            )
            move = jnp.clip(
                jnp.where(derivative > 0, -level / derivative, -2 * jnp.sign(level)), -2, 2
            )
            unboosted = choose(steps, unboosted, monodromy)
            return _Newton(log_boost + move, jnp.abs(move), steps + 1, unboosted)

        def going(now: _Newton) -> jax.Array:
            unsettled = (now.moved > self.rtol**0.6) | (now.steps < 2)
            return unsettled & (jnp.abs(now.log_boost) < _FAINTEST) & (now.steps < 60)

        zero, size = jnp.zeros_like(self.period), len(pack(state, self.infected))
        begun = _Newton(zero, zero, jnp.int32(0), (jnp.zeros((size, size), zero.dtype), zero))
        log_boost, _, steps, unboosted = lax.while_loop(going, step, begun)
        extreme = jnp.where(log_boost > 0, 0, jnp.inf)
        found = jnp.where(jnp.abs(log_boost) >= _FAINTEST, extreme, jnp.exp(-log_boost))
        return jnp.where(steps < 60, found, jnp.nan), *unboosted

    def _after_a_period(
        self, model: Model, state: State, names: list[str], **parameters: jax.Array
    ) -> State:
        # The state may be at rest while a derivative is not, so the steps are kept short.
        options = SolveOptions(self.rtol, longest_step=lax.stop_gradient(self.period) / 64)  # pyright: ignore[reportArgumentType]
        save = Save(self.at + self.period[None], self.at, tuple(model.compartments), stops=True)
        given = {self.keys[name]: state[name] for name in names} | parameters
        return {k: path[0] for k, path in solve_one(model, given, save, options).outputs.items()}

    def _derived(self, names: list[str]) -> Model:
        """A model of these states. The infected keep their sum, and `growth` takes its log."""
        model, keys, linear = self.model, self.keys, len(names) > len(self.others)
        none = jnp.zeros_like(pack(self.start, self.infected))

        def equations(t: Time, y: Names, p: Names) -> State:
            state = self.start | {name: y[keys[name]] for name in self.others}
            now = dynamics.Instant(model, t, state, self.values)
            derivative = uninfected_rates(now, self.others)
            if not linear:
                return {keys[name]: derivative[name] for name in names} | {"growth": jnp.zeros(())}
            mix = pack(y, [keys[name] for name in self.infected])
            new, out = jax.jvp(
                lambda x: rates(model, t, state, self.values, x), (none + self.trace,), (mix,)
            )[1]
            change = p.boost * new - out
            growth = share(jnp.sum(change), jnp.sum(mix))
            derivative |= self.layout.unpack(change - growth * mix, self.infected)
            return {keys[name]: derivative[name] for name in names} | {"growth": growth}

        compartments = dict.fromkeys([*(keys[name] for name in names), "growth"], 0.0)
        return Model(
            model.name,
            compartments,
            {"boost": 1.0},
            [keys[name] for name in names if name in self.infected],
            equations=equations,
            groups=model.groups,
            bounds=dict.fromkeys(compartments, (None, None)),
            pulses=[part for pulse in repeating(model) for part in self._parts(pulse, names)],
        )

    def _parts(self, pulse: Pulse, names: list[str]) -> list[Pulse]:
        """A pulse, stage by stage. Nobody passes between the uninfected and a mere trace."""
        p, sources = self.p, self.layout.stages[pulse.source] if pulse.source else (None,)
        infected = pulse.source in self.infected
        target = pulse.target if (pulse.target in self.infected) == infected else None
        if not {*sources, target} - {None} or not {*sources, target} <= {*names, None}:
            return []
        kind = "amount" if pulse.fraction is None else "fraction"
        size = value_of(getattr(pulse, kind), p)
        if kind == "amount" and infected:
            kind, size = "fraction", 1.0 * (size > 0)
        elif kind == "amount" and len(sources) > 1:
            raise InputError(
                f"the periodic threshold needs the pulse from {pulse.source!r}, which has stages, "
                "as a fraction and not an amount",
                code=Code.UNSUPPORTED,
                field="model",
            )
        every, start = value_of(pulse.every, p), value_of(pulse.start, p)
        part = partial(Pulse, every=lambda _: every, start=lambda _: start)
        keys, moved = {None: None} | self.keys, {kind: lambda _: size}
        return [part(keys[source], keys[target], **moved) for source in sources]  # pyright: ignore[reportArgumentType]
