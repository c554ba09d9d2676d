"""A model's description. `dynamics` turns it into numbers."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxseir.model import checks, contacts, dynamics, printing
from jaxseir.model.parts import Change, Flow, Pulse, Quantity, Rate, Reset, Values


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Compartments, parameters and the flows between them, as pure JAX functions.

    Args:
        name: What results call the model.
        compartments: Initial values: numbers, or functions of `p`.
        parameters: Defaults: numbers, arrays, or functions of `p`.
        infected: The compartments that carry the infection, for R0.
        flows: Named `Flow`s. Each can be an output, which gives its incidence.
        definitions: Named functions of `(t, y, p)`, read as `y.name` and usable as outputs.
        equations: `f(t, y, p)`, in place of flows. See `from_vector_field`.
        new_infections: With `equations`, the rate of new infections into each compartment.
        groups: Labels for each axis, such as `{"age": [...]}`. Compartments become arrays.
        stages: The number of Erlang stages of a compartment.
        bounds: `(low, high)` for what is not simply non-negative. `None` is no bound.
        period: The period of a seasonal model.
        disease_free: The disease-free state, where it should not be found by solving.
        region: Where analysis searches: a limit or `(low, high)` for a compartment, a sum
            such as `"S + E + I"`, or `"total"`.
        description: One line on what the model is.
        source: Where it was published.
        meanings: What each parameter and compartment stands for.
        formulas: The text of definitions, equations and defaults, for printing.
        changes: Made by `with_change`.
        pulses: Made by `with_pulse`.
    """

    name: str = "model"
    compartments: Mapping[str, Quantity] = field(default_factory=dict)
    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    infected: Sequence[str] = ()
    flows: Mapping[str, Flow] = field(default_factory=dict)
    _: KW_ONLY
    definitions: Mapping[str, Rate] = field(default_factory=dict)
    equations: Rate | None = None
    new_infections: Mapping[str, Rate] = field(default_factory=dict)
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    stages: Mapping[str, int] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    period: Quantity = None
    disease_free: Mapping[str, Quantity] | None = None
    region: Mapping[str, Quantity] | None = None
    description: str = ""
    source: str = ""
    meanings: Mapping[str, str] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    changes: Sequence[Change] = ()
    pulses: Sequence[Pulse | Reset] = ()
    # Not an argument, so that a model derived from this one does not inherit its proofs.
    _theorems: tuple[Any, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        for name, tidy in checks.tidy_fields(self).items():
            object.__setattr__(self, name, tidy)
        checks.check_structure(self)
        checks.check_functions(self)
        contacts.check_contacts(self)

    @classmethod
    def from_vector_field(
        cls,
        f: Rate,
        compartments: Mapping[str, Quantity],
        parameters: Mapping[str, Quantity] | None = None,
        infected: Sequence[str] = (),
        *,
        name: str = "model",
        **options: Any,
    ) -> "Model":
        """A model from `f(t, y, p)`, which gives derivatives by name or in the compartments' order.

        R0 needs `infected` and `new_infections`. Other options are those of `Model`.
        """
        return cls(name, compartments, parameters or {}, infected, equations=f, **options)

    @cached_property
    def vector_field(self) -> Callable[..., Any]:
        """The pure function `f(t, y, p)`, with changes but without pulses.

        `y` is a mapping, a sequence or an array, and the derivative comes in the same form.
        `p` is a mapping of the parameters that differ from the defaults, or `None`.
        """
        return lambda t, y, p=None: dynamics.slope_like(self, t, y, p or {})

    def initial_state(self, values: Values | None = None) -> dict[str, Any]:
        """The `y` that `vector_field` starts from."""
        checks.check_value_names(self, values or {})
        return dynamics.initial_state(self, values or {})

    def with_parameters(self, **defaults: Quantity) -> "Model":
        """A new model with these parameters added, or with new defaults for known names."""
        initial = {name: defaults.pop(name) for name in self.compartments if name in defaults}
        for name, value in defaults.items():
            if self._shapes.get(name) and isinstance(value, int | float):
                defaults[name] = np.full(self._shapes[name], value)
        return replace(
            self,
            compartments={**self.compartments, **initial},
            parameters={**self.parameters, **defaults},
            formulas={k: v for k, v in self.formulas.items() if k not in {*initial, *defaults}},
        )._with_theorems(*self._theorems)

    def with_change(
        self,
        name: str,
        *,
        at: Quantity,
        until: Quantity = None,
        factor: Quantity = None,
        value: Quantity = None,
    ) -> "Model":
        """A new model in which `name` is scaled by `factor`, or set to `value`, from `at` on.

        Each argument is a number, a parameter's name or a function of `p`. Overlapping factors
        multiply, and apply to whichever `value` was added last among those in force.
        """
        return replace(self, changes=(*self.changes, Change(name, at, until, factor, value)))

    def with_pulse(
        self,
        source: str | None,
        target: str | None,
        *,
        fraction: Quantity = None,
        amount: Quantity = None,
        at: Quantity | Sequence[Quantity] = None,
        every: Quantity = None,
        start: Quantity = None,
        until: Quantity = None,
    ) -> "Model":
        """A new model that moves a `fraction` of `source`, or an `amount`, to `target` at once.

        Pulses come at the times `at`, or `every` so often from `start` (by default `every`) up
        to and including `until`. An amount is cut to what the source holds.
        """
        if at is not None:
            several = isinstance(at, list | tuple | range) or np.ndim(at) > 0
            at = tuple(at) if several else (at,)
        pulse = Pulse(source, target, fraction, amount, at, every, start, until)
        return replace(self, pulses=(*self.pulses, pulse))

    def __repr__(self) -> str:
        return printing.describe(self)

    # What follows is for the rest of the package.

    def _with_theorems(self, *theorems: Any) -> "Model":
        object.__setattr__(self, "_theorems", theorems)
        return self

    @cached_property
    def _group_shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.groups.values())

    @cached_property
    def _stage_names(self) -> dict[str, tuple[str, ...]]:
        """The states of each compartment: `E`, `E.2`, `E.3`. In a state, `E` is the first stage."""
        return {
            name: (name, *(f"{name}.{k}" for k in range(2, self.stages.get(name, 1) + 1)))
            for name in self.compartments
        }

    @cached_property
    def _states(self) -> tuple[str, ...]:
        return tuple(state for states in self._stage_names.values() for state in states)

    @cached_property
    def _defaults(self) -> dict[str, Quantity]:
        """Every name that `values` may set."""
        later_stages = dict.fromkeys(self._states, np.zeros(self._group_shape))
        return {**self.parameters, **later_stages, **self.compartments}

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The declared shape of each value. Axes in front of it are batch axes."""
        return dynamics.parameter_shapes(self) | dict.fromkeys(self._states, self._group_shape)

    @cached_property
    def _limits(self) -> dict[str, tuple[float, float]]:
        """The bounds of each value."""
        limits = dict.fromkeys(self._defaults, (0.0, math.inf))
        for name, (low, high) in self.bounds.items():
            limits[name] = (-math.inf if low is None else low, math.inf if high is None else high)
        return limits

    @cached_property
    def _flow_names(self) -> tuple[str, ...]:
        """Outputs that count. `new_infections` are counted as `infection` if that name is free."""
        taken = {*self._defaults, *self.definitions, *self.flows}
        counted = self.new_infections and "infection" not in taken
        return (*self.flows, "infection") if counted else tuple(self.flows)

    @cached_property
    def _structure(self) -> Hashable:
        """Equal for models that differ in numeric defaults alone, so they share their programs."""
        formulas = {name: f for name, f in self._defaults.items() if callable(f)}
        functions = self.flows, self.definitions, self.equations, self.new_infections, formulas
        events = self.changes, self.pulses, self.period
        about = self._shapes, self._limits, self.infected, self.disease_free
        return _Key(checks.hashable((functions, events, about)))


@dataclass(frozen=True)
class _Key:
    """A deep tuple that is hashed once, since each call of a verb looks its program up."""

    parts: Hashable

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _Key, (self.parts,)  # Hashes differ between processes.

    @cached_property
    def _hash(self) -> int:
        return hash(self.parts)
