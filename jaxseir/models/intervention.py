"""Zhou and Zhang's SEIR model, in which interventions damp transmission as prevalence rises."""

from collections.abc import Callable
from typing import Any

from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
from jaxseir.models.common import vital_seir

_PARAMETERS = {
    "beta": (0.2, "transmission rate for each pair of people"),
    "alpha": (0.01, "strength of interventions; incidence peaks at I = 1/sqrt(alpha)"),
}
_INFECTION = Flow(
    "S",
    "E",
    lambda t, y, p: p.beta * y.S * y.I / (1 + p.alpha * y.I * y.I),
    formula="beta * S * I / (1 + alpha * I^2)",
)


def seir_intervention(f: Callable[[Any, Any], Any] | None = None, **defaults: Any) -> Model:
    """SEIR with the incidence βSI/f(I), by default with f(I) = 1 + αI².

    `f(I, p)` may be any pure JAX function, and keywords then add the parameters that it needs.
    The defaults are those of the paper's Figure 1.
    """
    infection, parameters = _INFECTION, _PARAMETERS
    if f is not None:
        infection = Flow(
            "S", "E", lambda t, y, p: p.beta * y.S * y.I / f(y.I, p), formula="beta * S * I / f(I)"
        )
        known = seir_intervention()._defaults
        added = {k: (v, "a parameter of f") for k, v in defaults.items() if k not in known}
        parameters = parameters | added
    return vital_seir(
        infection,
        parameters,
        defaults,
        name="seir-intervention",
        description="SEIR in which interventions damp transmission as prevalence rises",
        source=(
            "Zhou and Zhang, Global Analysis of an SEIR Epidemic Model with Infectious Force under "
            "Intervention Strategies, J. Appl. Math. Phys. 7:1706 (2019), "
            "doi:10.4236/jamp.2019.78117"
        ),
    )
