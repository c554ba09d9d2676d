"""The textbook models, in a closed population with the incidence βSI/N."""

from collections.abc import Iterable, Mapping

import jax

from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Quantity, Time, Values, share
from jaxseir.models.common import build, linear

_COMPARTMENTS = {
    "S": (990.0, "susceptible"),
    "E": (0.0, "exposed, not yet infectious"),
    "I": (10.0, "infectious"),
    "R": (0.0, "recovered"),
}
_PARAMETERS = {
    "beta": (0.3, "transmission rate"),
    "gamma": (0.1, "recovery rate"),
    "sigma": (0.2, "rate at which the exposed become infectious"),
    "omega": (0.01, "rate at which immunity wanes"),
}


def sir(**defaults: Quantity) -> Model:
    """Susceptible, infectious, then immune for good."""
    return _textbook("sir", {"recovery": ("I", "R", "gamma")}, defaults, "lasting immunity")


def sis(**defaults: Quantity) -> Model:
    """Susceptible, infectious, then susceptible again."""
    return _textbook("sis", {"recovery": ("I", "S", "gamma")}, defaults, "no immunity")


def seir(**defaults: Quantity) -> Model:
    """SIR with a latent period."""
    steps = {"onset": ("E", "I", "sigma"), "recovery": ("I", "R", "gamma")}
    return _textbook("seir", steps, defaults, "a latent period and lasting immunity")


def seirs(**defaults: Quantity) -> Model:
    """SEIR with immunity that wanes."""
    steps = {
        "onset": ("E", "I", "sigma"),
        "recovery": ("I", "R", "gamma"),
        "waning": ("R", "S", "omega"),
    }
    return _textbook("seirs", steps, defaults, "a latent period and waning immunity")


def incidence(t: Time, y: Names, p: Names) -> jax.Array:
    """βSI/N, where N sums every compartment, and so also those that a model file adds."""
    return p.beta * y.S * share(y.I, sum(y))


def incidence_formula(compartments: Iterable[str]) -> str:
    return f"beta * S * I / ({' + '.join(compartments)})"


def _textbook(
    name: str, steps: Mapping[str, tuple[str, str, str]], defaults: Values, trait: str
) -> Model:
    used = {"S", "beta", *(word for step in steps.values() for word in step)}
    compartments = {k: v for k, v in _COMPARTMENTS.items() if k in used}
    infection = Flow("S", [*compartments][1], incidence, formula=incidence_formula(compartments))
    flows = {flow: linear(*step) for flow, step in steps.items()}
    return build(
        compartments,
        {k: v for k, v in _PARAMETERS.items() if k in used},
        defaults,
        flows={"infection": infection, **flows},
        name=name,
        description=f"The textbook {name.upper()} model, with {trait}",
        source="Keeling and Rohani, Modeling Infectious Diseases in Humans and Animals (2008)",
    )
