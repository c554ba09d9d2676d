"""What a file inherits, kept in step with the names that it moves and adds."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace

import jax

from jaxseir.formats.expressions.trees import Equations
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, OfState, Quantity, Rate, Time
from jaxseir.model.spec import ModelSpec
from jaxseir.model.tidying import Event
from jaxseir.models import textbook


class Draft(SimpleNamespace):
    """The arguments of `Model` as a file is read. They start as those of the model it extends."""

    compartments: dict[str, Quantity]
    parameters: dict[str, Quantity]
    definitions: dict[str, Rate]
    flows: dict[str, Flow]
    by: dict[str, tuple[str, ...]]
    bounds: dict[str, tuple[float | None, float | None]]

    def __init__(self, base: ModelSpec) -> None:
        for name in (field.name for field in fields(base) if field.init):
            value = getattr(base, name)
            setattr(self, name, dict(value) if isinstance(value, Mapping) else value)


@dataclass(frozen=True)
class _Redirected:
    """A function that finds the `moved` names in `y` when it looks in `p`, and the reverse."""

    rate: Rate
    moved: frozenset[str]

    def __call__(self, t: Time, y: Names, p: Names) -> jax.Array:
        return self.rate(t, _Either(y, p, self.moved), _Either(p, y, self.moved))


class _Either:
    def __init__(self, first: Names, second: Names, moved: frozenset[str]) -> None:
        self._first, self._second, self._moved = first, second, moved

    def __getitem__(self, name: str) -> jax.Array:
        elsewhere = name in self._moved and name not in self._first
        return (self._second if elsewhere else self._first)[name]

    def __getattr__(self, name: str) -> jax.Array:
        return self[name] if name in self._moved else getattr(self._first, name)

    def __contains__(self, name: str) -> bool:
        return name in self._first


def redirect(base: Model, draft: Draft) -> None:
    """Adapt inherited functions to a file that made a parameter a definition, or the reverse."""
    moved = frozenset(
        (base.parameters.keys() & draft.definitions) | (base.definitions.keys() & draft.parameters)
    )
    if not moved:
        return

    def redirected(rates: Mapping[str, Rate]) -> dict[str, Rate]:
        return {name: rate and _Redirected(rate, moved) for name, rate in rates.items()}

    draft.region = None  # Its limits may be formulas of what now varies.
    draft.flows = {k: replace(f, rate=_Redirected(f.rate, moved)) for k, f in base.flows.items()}
    draft.definitions = redirected(draft.definitions)
    draft.new_infections = redirected(base.new_infections)

    def rule(old: Event) -> Event:
        new = redirected({key: getattr(old, key) for key in ("when", "release")})
        sizes = {k: size.rate for k, size in vars(old).items() if isinstance(size, OfState)}
        return replace(old, **new, **{k: OfState(f) for k, f in redirected(sizes).items()})

    draft.changes, draft.pulses = (*map(rule, base.changes),), (*map(rule, base.pulses),)
    if isinstance(base.equations, Equations):
        draft.equations = Equations(tuple(redirected(dict(base.equations.derivatives)).items()))


def sums_everyone(flow: Flow) -> bool:
    """Whether its rate is the textbook one, whose N takes in the compartments that are added."""
    rate = flow.rate
    while isinstance(rate, _Redirected):
        rate = rate.rate
    return rate is textbook.incidence


def restate_totals(draft: Draft) -> None:
    """Give the flows formulas that show what their N now sums."""
    formula = textbook.incidence_formula(draft.compartments)
    for name, flow in draft.flows.items():
        if sums_everyone(flow):
            draft.flows[name] = replace(flow, formula=formula)
