"""Keep what a file inherits in step with the names that it moves and adds."""

from dataclasses import dataclass, replace
from typing import Any

from jaxseir.formats.expressions.trees import Equations
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Rate
from jaxseir.models import textbook


@dataclass(frozen=True)
class _Redirected:
    """A function that finds the `moved` names in `y` when it looks in `p`, and the reverse."""

    rate: Rate
    moved: frozenset[str]

    def __call__(self, t: Any, y: Names, p: Names) -> Any:
        return self.rate(t, _Either(y, p, self.moved), _Either(p, y, self.moved))


class _Either:
    def __init__(self, first: Names, second: Names, moved: frozenset[str]) -> None:
        self._first, self._second, self._moved = first, second, moved

    def __getitem__(self, name: str) -> Any:
        elsewhere = name in self._moved and name not in self._first
        return (self._second if elsewhere else self._first)[name]

    __getattr__ = __getitem__

    def __contains__(self, name: str) -> bool:
        return name in self._first


def adapted(base: Model, parts: dict[str, Any]) -> dict[str, Any]:
    """The functions of `base`, for a file that made a parameter a definition, or the reverse."""
    moved = frozenset(
        (base.parameters.keys() & parts["definitions"])
        | (base.definitions.keys() & parts["parameters"])
    )
    if not moved:
        return {}

    def redirected(rate: Rate | None) -> Any:
        return rate and _Redirected(rate, moved)

    changed = {
        "region": None,  # Its limits may be formulas of what now varies.
        "flows": {name: replace(f, rate=redirected(f.rate)) for name, f in base.flows.items()},
        "definitions": {name: redirected(f) for name, f in parts["definitions"].items()},
        "new_infections": {name: redirected(f) for name, f in base.new_infections.items()},
    }
    if isinstance(base.equations, Equations):
        slopes = tuple((name, redirected(f)) for name, f in base.equations.slopes)
        return {**changed, "equations": Equations(slopes)}
    return changed


def sums_everyone(flow: Flow) -> bool:
    """Whether its rate is the textbook one, whose N takes in the compartments that are added."""
    rate = flow.rate
    while isinstance(rate, _Redirected):
        rate = rate.rate
    return rate is textbook.incidence


def with_true_totals(parts: dict[str, Any]) -> dict[str, Flow]:
    """The flows, with formulas that show what their N now sums."""
    formula = textbook.incidence_formula(parts["compartments"])
    return {
        name: replace(flow, formula=formula)
        if sums_everyone(flow) and flow.formula != formula
        else flow
        for name, flow in parts["flows"].items()
    }
