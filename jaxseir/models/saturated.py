"""The SEIS model with a saturated incidence."""

from typing import Any

from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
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


def seis_saturated(**defaults: Any) -> Model:
    """SEIS with the incidence βSI/(1 + mI).

    The defaults are the paper's second example. Its Greek letters are lost in our copy, so we read
    the numbers in the order in which the text introduces the symbols, and choose m = 0.5.
    """
    return build(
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
