"""Zhou and Zhang's SEIR model, in which interventions damp transmission as prevalence rises."""

import math
from collections.abc import Callable

import jax

from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Quantity
from jaxseir.model.spec import layout_of, with_theorems
from jaxseir.model.theorems import Inhibition, Theorem, at_most_one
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


def r0(p: Names) -> float:
    """R0 in closed form, for f(0) = 1."""
    return p.beta * p.A * p.q / (p.mu * (p.mu + p.q) * (p.mu + p.delta + p.gamma))


def endemic(p: Names) -> dict[str, float]:
    """The endemic state in closed form, for R0 > 1. I* is written so that α may be 0."""
    root = (p.beta**2 + 4 * p.alpha * p.mu**2 * (r0(p) - 1)) ** 0.5
    I = 2 * p.mu * (r0(p) - 1) / (p.beta + root)
    S = p.A / p.mu * (1 + p.alpha * I**2) / r0(p)
    return {"S": S, "E": (p.mu + p.delta + p.gamma) * I / p.q, "I": I, "R": p.gamma * I / p.mu}


def _stays_below_the_turn(p: Names) -> bool:
    most = min(p.alpha * p.A / p.mu, math.sqrt(p.alpha) * r0(p) / 2)
    return r0(p) > 1 and endemic(p)["I"] * most < 1


_THEOREMS = (
    Inhibition(lambda I, p: 1 + p.alpha * I * I),
    Theorem(
        "disease-free",
        lambda p: p.mu > 0 and at_most_one(r0(p)),
        "R0 ≤ 1, so L = qE + (μ+q)I does not rise where S ≤ A/μ",
        "q * E + (mu + q) * I",
        r"q E + (\mu + q) I",
    ),
    Theorem(
        "endemic",
        lambda p: p.mu > 0 and _stays_below_the_turn(p),
        "R0 > 1 and α·I*·min(A/μ, R0/(2√α)) < 1, so in the long run V = Σ w(x − x* ln x) does not "
        "rise",
        "S - S_star * log(S) + E - E_star * log(E) + (mu + q) / q * (I - I_star * log(I))",
        r"S - S^* \ln S + E - E^* \ln E + \frac{\mu + q}{q} (I - I^* \ln I)",
    ),
)


def seir_intervention(
    f: Callable[[jax.Array, Names], jax.Array] | None = None, **defaults: Quantity
) -> Model:
    """SEIR with the incidence βSI/f(I), by default with f(I) = 1 + αI².

    `f(I, p)` may be any pure JAX function, and keywords then add the parameters that it needs.
    The defaults are those of the paper's Figure 1.
    """
    infection, parameters = _INFECTION, _PARAMETERS
    if f is not None:
        infection = Flow(
            "S", "E", lambda t, y, p: p.beta * y.S * y.I / f(y.I, p), formula="beta * S * I / f(I)"
        )
        known = layout_of(seir_intervention()).defaults
        added = {k: (v, "a parameter of f") for k, v in defaults.items() if k not in known}
        parameters = parameters | added
    model = vital_seir(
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
    return with_theorems(model, *(_THEOREMS if f is None else [Inhibition(f)]))
