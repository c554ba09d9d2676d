"""A model's equations in SymPy, from its jaxpr, so that any model's are found in one way."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import sympy as sp

from jaxseir.analysis.reproduction.disease_free import uninfected_start
from jaxseir.analysis.symbolic.interpreter import TIME, each, interpret, jaxseir_delayed
from jaxseir.analysis.symbolic.limits import NoFormula, within
from jaxseir.analysis.symbolic.options import MAX_STATES, MAX_VALUES
from jaxseir.analysis.symbolic.scalars import (
    STEPS,
    Expr,
    Opaque,
    Stepped,
    expanded,
    rational,
    substituted,
)
from jaxseir.core.errors import Code, InputError, ModelError
from jaxseir.model import dynamics
from jaxseir.model.dynamics import Instant, Memory
from jaxseir.model.layout import USE_FORMULA, entry_labels
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import Hidden, State, Values
from jaxseir.model.shapes import axes_of, output_shape
from jaxseir.model.spec import layout_of, unchecked
from jaxseir.runtime.batches import as_batch


class Transfer(NamedTuple):
    """One entry of a flow. `name` is None between Erlang stages, and an end is None outside."""

    name: str | None
    source: Expr | None
    target: Expr | None
    rate: Expr
    infection: bool


@dataclass(frozen=True)
class Translation:
    """A model between its pulses, where every state that cannot be negative is above 0.

    Such states are positive symbols, so the guards against 0/0 and 0^h are gone, and so is a
    branch such as `r if I > 0 else 0`. Other branches are `Piecewise`, `Min` or `Max`. Symbols
    have the model's names: `beta`, `S[old]`, `E.2`, and `I(0)` for an initial value.

    Attributes:
        field: Each state's derivative, in the order of the model's vector.
        new_infections: The part of that which is new infections, for each infected state.
        flows: Empty for a model that is written as equations.
        initial: Each state's initial value.
        values: The number behind each symbol that is neither a state, a definition nor `TIME`.
        definitions: What each definition and derived parameter stands for, if they are `named`.
        disease_free: The levels that the model itself states.
        uninfected: The initial state, with the infected put back where they came from.
    """

    field: dict[Expr, Expr]
    new_infections: dict[Expr, Expr]
    flows: list[Transfer]
    initial: dict[Expr, Expr]
    values: dict[Expr, Expr]
    definitions: dict[Expr, Expr]
    disease_free: dict[Expr, Expr]
    uninfected: dict[Expr, Expr]

    @property
    def states(self) -> list[Expr]:
        return [*self.field]

    @property
    def infected(self) -> list[Expr]:
        return [*self.new_infections]


def translate(
    model: Model,
    values: Values | None = None,
    *,
    at: float | None = None,
    exact: bool = False,
    named: bool = False,
    memory: Memory | None = None,
    seconds: float = 10.0,
) -> Translation:
    """The model in SymPy, or `NoFormula` with the reason.

    Args:
        values: One set of parameters and initial values.
        at: The time. With None it is the symbol `TIME`.
        exact: Put every value in, as a rational, so that only the states are symbols.
        named: Keep definitions and derived parameters as symbols.
        memory: Without one, a delay or a trigger that latches is refused. With `AT_REST` triggers
            are off and the past is the present. With `DELAYED` the past reads `I(t - tau)`.
    """
    layout, batch = layout_of(model), as_batch(model, values)
    if batch.size != 1:
        message = f"formulas take one set of values, but these make a batch of {batch.size:,}"
        raise InputError(message, code=Code.WRONG_SHAPE, field="values")
    for what, count, most in (
        ("states", layout.size(), MAX_STATES),
        ("values", layout.size(layout.defaults), MAX_VALUES),
    ):
        if count > most:
            message = f"it has {count:,} {what}, and formulas are for at most {most:,}"
            raise NoFormula(message, code=Code.TOO_LARGE, field="model")
    given = {k: np.broadcast_to(batch.members[k][0], layout.shapes[k]) for k in layout.defaults}
    try:
        with jax.enable_x64(True):
            traced = _Traced(model, named, memory)
            return within(seconds, lambda: traced.translation(given, at, exact))
    except ModelError as error:
        if error.code != Code.UNSUPPORTED:
            raise
        raise NoFormula(str(error)) from None


def memory_needed(model: Model) -> Memory | None:
    """`AT_REST` for a model whose present state does not give its derivative."""
    with jax.enable_x64(True):
        try:
            jax.eval_shape(
                lambda: Instant(model, 0.0, dynamics.initial_state(model, {}), {}).derivative
            )
        except ModelError as error:
            if error.code != Code.UNSUPPORTED:
                raise
            return dynamics.AT_REST
    return None


DELAYED = Memory(past=lambda name, lag: lag)
"""Asks for delays to be written out."""


class _Traced:
    """JAX's part of the work, which is done before the clock starts."""

    def __init__(self, model: Model, named: bool, memory: Memory | None) -> None:
        self.model, self.layout, self.memory = model, layout_of(model), memory
        self.formulas = [k for k, default in self.layout.defaults.items() if callable(default)]
        self.named = named
        self.moves: list[Expr] = []
        kept = [*model.definitions] if named else []
        shapes = {k: jax.ShapeDtypeStruct(shape, float) for k, shape in self.layout.shapes.items()}
        now = jax.ShapeDtypeStruct((), float), {k: shapes[k] for k in self.layout.states}, shapes
        levels = jax.eval_shape(lambda *now: self._levels(kept, *now), *now)
        self.levels = _traced(lambda *now: self._levels(kept, *now), *now)
        self.defaults = _traced(self._defaults, shapes)
        self.start = _traced(self._start, shapes)
        self.rates = _traced(self._rates, *now, levels)

    def _instant(self, model: Model, t: jax.Array, state: State, values: Values) -> Instant:
        memory = self.memory
        if memory is DELAYED:
            memory = Memory(past=lambda name, lag: jaxseir_delayed(now.output(name), lag))
        now = Instant(model, t, state, values, memory)
        return now

    def _levels(self, names: list[str], t: jax.Array, state: State, values: Values) -> State:
        y = self._instant(self.model, t, state, values).y
        return {name: y[name] for name in names}

    def _defaults(self, values: Values) -> State:
        """Each formula, in terms of the values that it reads itself."""
        found = {}
        for name in self.formulas:
            others = {k: v for k, v in values.items() if k != name}
            found[name] = self.layout.value(name, others, self.layout.parameters(others))
        return found

    def _start(self, values: Values) -> tuple[State, State, State]:
        layout, p = self.layout, self.layout.parameters(values)
        stated = {}
        for name, level in (self.model.disease_free or {}).items():
            stated |= {stage: np.zeros(layout.shapes[name]) for stage in layout.stages[name]}
            stated[name] = layout.store(name, layout.quantity(level, p, layout.axes[name]))
        return (
            dynamics.initial_state(self.model, values),
            stated,
            uninfected_start(self.model, values),
        )

    def _rates(
        self, t: jax.Array, state: State, values: Values, levels: State
    ) -> tuple[State, State, list[jax.Array], State]:
        model, layout = self.model, self.layout
        if levels:
            definitions = {k: lambda t, y, p, k=k: levels[k] for k in levels}
            model = unchecked(model, definitions=definitions)
        now = self._instant(model, t, state, values)
        self.moves = [(m.flow, m.source, m.leaves, m.target, m.joins) for m in now.moves]
        own = {
            k: layout.computed(jax.numpy.asarray(self.model.definitions[k](t, now.y, now.p), float))
            for k in levels
        }
        return now.derivative, now.new_infections, [move.rate for move in now.moves], own

    def translation(
        self, given: Mapping[str, np.ndarray], at: float | None, exact: bool
    ) -> Translation:
        layout, model = self.layout, self.model
        inputs, numbers, derived = self._values(given, exact)
        symbols = {k: self._symbols(k, layout.labels(k), layout.shapes[k]) for k in layout.states}
        time = np.array(TIME if at is None else rational(at))
        written = self.levels(numbers, time, symbols, inputs)
        levels = {name: self._definition(name, array) for name, array in written.items()}
        initial, stated, uninfected = self.start(numbers, inputs)
        shown = {}
        if self.named and not any(change.name in model.parameters for change in model.changes):
            for name in derived.keys() & model.parameters.keys():
                inputs[name] = self._symbols(name, layout.labels(name), layout.shapes[name])
            shown = _by_symbol(inputs, derived, [k for k in model.parameters if k in derived])
        steady = numbers | {x: substituted(expanded(x, shown), numbers) for x in shown}
        field, new, rates, own = self.rates(steady, time, symbols, inputs, levels)
        flows = []
        for (name, source, leaves, target, joins), rate in zip(self.moves, rates, strict=True):
            infection = bool(name and target and dynamics.is_infection(model, model.flows[name]))
            for place in np.ndindex(rate.shape):
                start, end = (
                    None if entries is None else symbols[state].flat[entries[place]]
                    for state, entries in ((source, leaves), (target, joins))
                )
                flows.append(Transfer(name, start, end, rate[place], infection))
        result = Translation(
            _by_symbol(symbols, field, layout.states),
            _by_symbol(symbols, new, infected_states(model)),
            flows,
            _by_symbol(symbols, initial, layout.states),
            numbers,
            shown | _by_symbol(levels, own, [k for k in model.definitions if k in levels]),
            _by_symbol(symbols, stated, stated),
            _by_symbol(symbols, uninfected, layout.states),
        )
        used = [*result.field.values(), *result.new_infections.values()]
        if opaque := sp.Tuple(*used, *result.definitions.values()).atoms(Opaque):
            name = min(x.name for x in opaque)
            raise NoFormula(f"it uses {name}, which has no formula")
        return result

    def _values(
        self, given: Mapping[str, np.ndarray], exact: bool
    ) -> tuple[dict[str, np.ndarray], dict[Expr, Expr], dict[str, np.ndarray]]:
        """What each value is given as, the number behind each symbol, and the derived values."""
        layout, numbers = self.layout, {}
        exactly = {name: each(rational, array) for name, array in given.items()}
        if exact:
            return exactly, {}, {}
        symbols = {}
        for name, array in given.items():
            labels = [f"{k}(0)" if name in layout.states else k for k in layout.labels(name)]
            symbols[name] = self._symbols(name, labels, array.shape, array)
        formulas = self.defaults({}, symbols)
        inputs, derived = dict(exactly), {}
        for name, array in given.items():
            follows = bool(np.all(array == USE_FORMULA))
            if follows and any(x.free_symbols for x in formulas[name].flat):
                derived[name] = formulas[name]
            elif not isinstance(name, Hidden):
                own = np.broadcast_to(formulas[name] if follows else exactly[name], array.shape)
                labels = [x.name for x in symbols[name].flat]
                inputs[name] = self._symbols(name, labels, array.shape, own.astype(float))
                numbers |= dict(zip(inputs[name].flat, own.flat, strict=True))
        same = _by_symbol(symbols, inputs, given.keys() - derived.keys())
        return inputs, numbers, {k: each(lambda x: x.xreplace(same), v) for k, v in derived.items()}

    def _symbols(
        self, name: str, labels: list[str], shape: tuple[int, ...], at: np.ndarray | None = None
    ) -> np.ndarray:
        """A value that is 0 is not called positive, so that a test of it is kept."""
        signed = self.layout.bounds[name][0] < 0
        zero = np.zeros(len(labels), bool) if at is None else np.ravel(at) == 0
        kinds = ["real" if signed else "nonnegative" if flag else "positive" for flag in zero]
        made = [sp.Symbol(k, **{kind: True}) for k, kind in zip(labels, kinds, strict=True)]
        return np.array(made, object).reshape(shape)

    def _definition(self, name: str, written: np.ndarray) -> np.ndarray:
        axes = axes_of(self.model, name) or ()
        groups = {axis: self.model.groups[axis] for axis in axes}
        labels = entry_labels(name, output_shape(self.model, name), groups)

        def symbol(label: str, formula: Expr) -> Expr:
            kind = Stepped if formula.has(*STEPS) or formula.is_number else sp.Symbol
            return kind(label, **{"positive" if formula.is_positive else "real": True})

        return each(symbol, np.array(labels, object).reshape(written.shape), written)


def _traced(function: Callable[..., object], *like: object) -> Callable[..., Expr]:
    """`function`, as one of the values of the constant symbols, and then of arrays of formulas."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*like)

    def run(values: Mapping[Expr, Expr], *inputs: object) -> Expr:
        results = interpret(jaxpr, jax.tree.leaves(inputs), values)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _by_symbol(
    symbols: Mapping[str, np.ndarray], arrays: Mapping[str, object], names: Iterable[str]
) -> dict[Expr, Expr]:
    return {
        symbol: entry
        for name in names
        for symbol, entry in np.broadcast(symbols[name], np.asarray(arrays[name], object))
    }
