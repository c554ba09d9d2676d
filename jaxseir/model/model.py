"""A model's description. `dynamics` turns it into numbers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxseir.core.console import printable
from jaxseir.model import checks, contacts, dynamics, identity, printing, tidying
from jaxseir.model.defaults import tidy_defaults
from jaxseir.model.parts import Change, Pulse, Quantity, Rate, Rule, State, Values
from jaxseir.model.spec import ModelSpec, with_theorems
from jaxseir.model.values import check_value_names
from jaxseir.model.vector_field import derivative_like


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelSpec):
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
        by: The axes of a compartment or a parameter, such as `{"I": ["age"], "W": []}`. A
            compartment otherwise has them all. The model's functions get arrays with a length of
            1 on the axes that they lack, so that arithmetic lines axes up by name.
        history: What `y.delay(name, lag)` finds in a compartment before the start: a number, or
            a function of `(t, p)`. By default it is the initial value.
        start_date: The day of t = 0. Time is then in days, and a date can stand for a time.
        priors: Distributions of parameters and initial values, such as `"lognormal(2, 0.1)"`.
        drift: How parameters wander when data are tracked: `sd`, `per` and `half_life` for each.
    """

    def __post_init__(self) -> None:
        vars(self).update(tidying.tidy_fields(self))
        vars(self).update(tidy_defaults(self))
        vars(self).update(tidying.tidy_events(self))
        checks.check_structure(self)
        identity.check_functions(self)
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
        return lambda t, y, p=None: derivative_like(self, t, y, p or {})

    def initial_state(self, values: Values | None = None) -> State:
        """The `y` that `vector_field` starts from."""
        check_value_names(self, values or {})
        return dynamics.initial_state(self, values or {})

    def with_parameters(self, **defaults: Quantity) -> "Model":
        """A new model with these parameters added, or with new defaults for known names."""
        initial = {name: defaults.pop(name) for name in self.compartments if name in defaults}
        for name, value in defaults.items():
            if self._layout.shapes.get(name) and isinstance(value, int | float):
                defaults[name] = np.full(self._layout.shapes[name], value)
        model = replace(
            self,
            compartments={**self.compartments, **initial},
            parameters={**self.parameters, **defaults},
            formulas={k: v for k, v in self.formulas.items() if k not in {*initial, *defaults}},
        )
        return with_theorems(model, *self._theorems)

    def with_change(
        self,
        name: str,
        *,
        at: Quantity = None,
        until: Quantity = None,
        factor: Quantity = None,
        value: Quantity = None,
        when: Rate | str | None = None,
        release: Rate | str | None = None,
        lasts: Quantity = None,
        after: Quantity = None,
        once: bool = False,
        label: str | None = None,
    ) -> "Model":
        """A new model in which `name` is scaled by `factor`, or set to `value`, from `at` on.

        Each argument is a number, a parameter's name or a function of `p`. Overlapping factors
        multiply, and apply to whichever `value` was added last among those in force.

        With `when`, text such as `"I > 100"` or a function of `(t, y, p)`, the change begins as
        that turns true, or `after` so long. It ends as `release` turns true, or `lasts` so long,
        or else holds while `when` does. With `once` it does not return. `label` names it in
        `run.events`.
        """
        trigger = _trigger(when, release, lasts, after, once, label)
        change = Change(name, at, until, factor, value, **trigger)
        return replace(self, changes=(*self.changes, change))

    def with_pulse(
        self,
        source: str | None,
        target: str | None,
        *,
        fraction: Quantity = None,
        amount: Quantity = None,
        at: Quantity | Sequence[Quantity] = None,
        every: Quantity = None,
        split: Quantity = None,
        start: Quantity = None,
        until: Quantity = None,
        when: Rate | str | None = None,
        release: Rate | str | None = None,
        lasts: Quantity = None,
        after: Quantity = None,
        once: bool = False,
        label: str | None = None,
    ) -> "Model":
        """A new model that moves a `fraction` of `source`, or an `amount`, to `target` at once.

        Pulses come at the times `at`, or `every` so often from `start` (by default `every`) up
        to and including `until`. Or they come `when` a condition turns true, as for `with_change`.
        An amount is cut to what the source holds. As text or a function of `(t, y, p)`, it reads
        the state as it was before any pulse of that instant. The ends and `split` are a `Flow`'s.
        """
        if at is not None:
            several = isinstance(at, list | tuple | range) or np.ndim(at) > 0
            at = tuple(at) if several else (at,)
        trigger = _trigger(when, release, lasts, after, once, label)
        pulse = Pulse(source, target, fraction, amount, at, every, start, until, split, **trigger)
        return replace(self, pulses=(*self.pulses, pulse))

    def __repr__(self) -> str:
        return printable(printing.describe(self))

    def _cache_key(self) -> Hashable:
        return identity.cache_key(self)


def _trigger(*given: Quantity) -> dict[str, Quantity]:
    return {field.name: value for field, value in zip(fields(Rule), given, strict=True)}
