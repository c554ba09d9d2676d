"""What the built-in models share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxseir.core.errors import unknown_name
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow, Quantity, Values

Described = Mapping[str, tuple[Quantity, str]]
"""A default and a meaning for each name."""


def linear(source: str, target: str | None, rate: str) -> Flow:
    """People leave `source` at the per capita `rate`."""
    return Flow(source, target, lambda t, y, p: p[rate] * y[source], formula=f"{rate} * {source}")


def deaths(compartments: Described, rate: str) -> dict[str, Flow]:
    return {f"death_{k}": replace(linear(k, None, rate), any_stage=True) for k in compartments}


RECRUITMENT = Flow(None, "S", lambda t, y, p: p.A, formula="A")


def build(compartments: Described, parameters: Described, defaults: Values, **rest: Any) -> Model:
    described = {**parameters, **compartments}
    for name in defaults:
        if name not in described:
            raise unknown_name("parameter or compartment", name, described)
    values = {name: value for name, (value, _) in described.items()} | dict(defaults)
    return Model(
        compartments={name: values[name] for name in compartments},
        parameters={name: values[name] for name in parameters},
        infected=[name for name in ("E", "I") if name in compartments],
        meanings={name: meaning for name, (_, meaning) in described.items()},
        **rest,
    )


def vital_seir(infection: Flow, parameters: Described, defaults: Values, **about: str) -> Model:
    """The SEIR model of both SEIR papers, around an incidence and its `parameters`."""
    compartments = {
        "S": (0.7, "susceptible"),
        "E": (0.2, "exposed, not yet infectious"),
        "I": (0.1, "infectious"),
        "R": (0.0, "recovered"),
    }
    shared = {
        "A": (1.0, "recruitment, in people a unit of time"),
        "mu": (0.15, "natural death rate"),
        "q": (0.1, "rate at which the exposed become infectious"),
        "delta": (0.05, "death rate from the disease"),
        "gamma": (0.1, "recovery rate"),
    }
    flows = {
        "recruitment": RECRUITMENT,
        "infection": infection,
        "onset": linear("E", "I", "q"),
        "recovery": linear("I", "R", "gamma"),
        "disease_death": linear("I", None, "delta"),
        **deaths(compartments, "mu"),
    }
    region = {"total": lambda p: p.A / p.mu}
    return build(
        compartments, shared | {**parameters}, defaults, flows=flows, region=region, **about
    )
