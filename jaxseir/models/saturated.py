"""The SEIS model with a saturated incidence."""

from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Quantity
from jaxseir.model.spec import with_theorems
from jaxseir.model.theorems import Theorem, at_most_one
from jaxseir.models.common import RECRUITMENT, build, deaths, linear

_COMPARTMENTS = {
    "S": (0.79, "susceptible"),
    "E": (0.25, "exposed, not yet infectious"),
    "I": (0.01, "infectious"),
}
_PARAMETERS = {
    "A": (0.74, "recruitment, in people a unit of time"),
    "d": (0.09, "natural death rate"),
    "beta": (0.87, "transmission rate for each pair of people"),
    "epsilon": (0.9, "rate at which the exposed become infectious"),
    "alpha": (0.25, "death rate from the disease"),
    "gamma": (0.01, "recovery rate, back to susceptible"),
    "m": (0.5, "saturation of the incidence"),
}
_FLOWS = {
    "recruitment": RECRUITMENT,
    "infection": Flow(
        "S",
        "E",
        lambda t, y, p: p.beta * y.S * y.I / (1 + p.m * y.I),
        formula="beta * S * I / (1 + m * I)",
    ),
    "onset": linear("E", "I", "epsilon"),
    "recovery": linear("I", "S", "gamma"),
    "disease_death": linear("I", None, "alpha"),
    **deaths(_COMPARTMENTS, "d"),
}


def r0(p: Names) -> float:
    """R0 in closed form."""
    return p.A * p.beta * p.epsilon / (p.d * (p.d + p.epsilon) * (p.d + p.alpha + p.gamma))


def endemic(p: Names) -> dict[str, float]:
    """The endemic state in closed form, for R0 > 1."""
    c = p.d + p.alpha + p.gamma
    bc = (p.d + p.epsilon) * c
    I = p.d * bc * (r0(p) - 1) / (p.d * bc * p.m + p.beta * (bc - p.gamma * p.epsilon))
    return {"S": bc * (1 + p.m * I) / (p.beta * p.epsilon), "E": c * I / p.epsilon, "I": I}


_DIES_OUT = Theorem(
    "disease-free",
    lambda p: p.d > 0 and at_most_one(r0(p)),
    "R0 ≤ 1, so L = εE + (d+ε)I does not rise where S ≤ A/d",
    "epsilon * E + (d + epsilon) * I",
    r"\epsilon E + (d + \epsilon) I",
)


def seis_saturated(**defaults: Quantity) -> Model:
    """SEIS with the incidence βSI/(1 + mI).

    The defaults are the paper's second example. Its Greek letters are lost in our copy, so we read
    the numbers in the order in which the text introduces the symbols, and choose m = 0.5.
    """
    model = build(
        _COMPARTMENTS,
        _PARAMETERS,
        defaults,
        flows=_FLOWS,
        region={"total": lambda p: p.A / p.d},
        name="seis-saturated",
        description="SEIS with a saturated incidence and no immunity",
        source=(
            "A paper on an SEIS model with saturated incidence, of which our copy has no title or "
            "authors. The incidence is that of Capasso and Serio, Math. Biosci. 42:43 (1978)"
        ),
    )
    return with_theorems(model, _DIES_OUT)
