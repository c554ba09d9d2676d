"""A model's fields. `Model` adds their checks, and the methods that users call."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import date
from functools import cached_property
from typing import TypeVar

from jaxseir.model.layout import Layout
from jaxseir.model.parts import Change, Drift, Flow, OfState, Pulse, Quantity, Rate, Reset
from jaxseir.model.theorems import Inhibition, Theorem
from jaxseir.stats.distributions import Distribution

Spec = TypeVar("Spec", bound="ModelSpec")


@dataclass(frozen=True, eq=False, repr=False)
class ModelSpec:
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
    by: Mapping[str, Sequence[str]] = field(default_factory=dict)
    history: Mapping[str, Quantity] = field(default_factory=dict)
    start_date: date | None = None
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    drift: Mapping[str, Drift] = field(default_factory=dict)
    # Not an argument, so that a model derived from this one does not inherit its proofs.
    _theorems: tuple[Theorem | Inhibition, ...] = field(default=(), init=False)

    def __getstate__(self) -> dict[str, object]:
        """The fields, without what has been worked out from them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _layout(self) -> Layout:
        # `new_infections` are counted as the flow `infection`, if that name is free.
        taken = {*self.compartments, *self.parameters, *self.definitions, *self.flows}
        counted = ["infection"] if self.new_infections and "infection" not in taken else []
        return Layout(
            self.compartments,
            self.parameters,
            groups=self.groups,
            stages=self.stages,
            bounds=self.bounds,
            flows=(*self.flows, *counted),
            axes=self.by,
        )


def layout_of(model: ModelSpec) -> Layout:
    """A function and not an attribute, since a `Model`'s attributes are promises to users."""
    return model._layout


def rule_names(model: ModelSpec) -> list[str]:
    """A different name for each change and then each pulse.

    It is the rule's label, or else `beta`, `beta (2)` and so on for changes, and `pulse1`.
    """
    wanted = [change.label or change.name for change in model.changes]
    wanted += [pulse.label or f"pulse{k}" for k, pulse in enumerate(model.pulses, 1)]
    rules, names = (*model.changes, *model.pulses), {}
    # Those that results list have the first choice.
    for place in sorted(range(len(rules)), key=lambda place: rules[place].when is None):
        earlier = [wanted[other] for other in names].count(wanted[place])
        names[place] = f"{wanted[place]} ({earlier + 1})" if earlier else wanted[place]
    return [names[place] for place in range(len(rules))]


def has_triggers(model: ModelSpec) -> bool:
    return any(rule.when is not None for rule in (*model.changes, *model.pulses))


def reads_before(model: ModelSpec) -> bool:
    """Whether the size of some pulse reads the state."""
    return any(isinstance(size, OfState) for pulse in model.pulses for size in vars(pulse).values())


def theorems_of(model: ModelSpec) -> tuple[Theorem | Inhibition, ...]:
    return model._theorems


def with_theorems(model: Spec, *theorems: Theorem | Inhibition) -> Spec:
    """Attach what is known on paper to a model that has just been made."""
    object.__setattr__(model, "_theorems", theorems)
    return model


def unchecked(model: Spec, **changed: object) -> Spec:
    """Like `replace`, but without a new model's checks, which cannot read traced numbers."""
    other = object.__new__(type(model))
    vars(other).update(model.__getstate__() | changed)
    return other
