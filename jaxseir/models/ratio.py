"""Ren and Zhang's SEIR model, whose incidence depends on the ratio of infectious to susceptible."""

import jax
import jax.numpy as jnp

from jaxseir.model.jaxprs import without_switches
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Quantity, Time
from jaxseir.model.spec import with_theorems
from jaxseir.model.theorems import Theorem, at_most_one
from jaxseir.models.common import vital_seir


@without_switches
def _occupied(level: jax.Array) -> jax.Array:
    """A guard, at which the incidence does not jump."""
    return level > 0


def _incidence(t: Time, y: Names, p: Names) -> jax.Array:
    """k S^(h-l+1) I^l / (S^h + αI^h), as k S x^l / (1 + αx^h) with x = I/S.

    At I = 0 autodiff would meet 0^(h-1), so there it is given its tangent, which is kI for l = 1.
    For l < 1 the tangent is upright, and a vast derivative stands for that.
    """
    inside = _occupied(y.S) & _occupied(y.I)
    S, I = jnp.where(inside, y.S, 1), jnp.where(inside, y.I, 1)
    log_ratio = jnp.log(I) - jnp.log(S)
    damping = 1 + p.alpha * jnp.exp(jnp.minimum(p.h * log_ratio, 80))
    saturated = p.k * I * jnp.exp((p.l - 1) * log_ratio) / damping
    steep = jnp.where(p.l == 1, 1, jnp.where((p.l < 1) & (y.I == 0), 1e30, 0))
    tangent = steep / jnp.where(p.h == 0, 1 + p.alpha, 1)
    return jnp.where(inside, saturated, jnp.where(_occupied(y.S), tangent * p.k * y.I, 0))


_INFECTION = Flow("S", "E", _incidence, formula="k * S^(h-l+1) * I^l / (S^h + alpha * I^h)")


def r0(p: Names) -> float:
    """R0 in closed form, for l = 1."""
    return p.k * p.q / ((p.mu + p.q) * (p.mu + p.delta + p.gamma))


def endemic(p: Names) -> dict[str, float]:
    """The endemic state in closed form, for l = 1 and R0 > 1."""
    x = ((r0(p) - 1) / p.alpha) ** (1 / p.h)
    S = p.A * r0(p) / (p.mu * r0(p) + p.k * x)
    I = x * S
    return {"S": S, "E": (p.mu + p.delta + p.gamma) * I / p.q, "I": I, "R": p.gamma * I / p.mu}


def _covered(p: Names) -> bool:
    return p.l == 1 and min(p.A, p.mu, p.h) > 0


_THEOREMS = (
    Theorem(
        "disease-free",
        lambda p: _covered(p) and at_most_one(r0(p)),
        "l = 1 and R0 ≤ 1, so L = qE + (μ+q)I does not rise",
        "q * E + (mu + q) * I",
        r"q E + (\mu + q) I",
    ),
    Theorem(
        "endemic",
        lambda p: _covered(p) and p.h <= 1 and p.alpha > 0 and r0(p) > 1,
        "l = 1, h ≤ 1 and R0 > 1, so Volterra's function with ∂V/∂S = 1 − F(S*, I*)/F(S, I*) "
        "does not rise",
        "S - (S + alpha * I_star^h * (log(S) if h == 1 else S^(1 - h) / (1 - h)))"
        " / (1 + alpha * (I_star / S_star)^h)"
        " + E - E_star * log(E) + (mu + q) / q * (I - I_star * log(I))",
        r"S - \int^S \frac{F(S^*, I^*)}{F(s, I^*)} \, ds + E - E^* \ln E"
        r" + \frac{\mu + q}{q} (I - I^* \ln I)",
    ),
)


def seir_ratio(**defaults: Quantity) -> Model:
    """SEIR with the incidence k S^(h-l+1) I^l / (S^h + αI^h). The paper treats l = 1.

    The paper has no numerical example, so the defaults are ours.
    """
    model = vital_seir(
        _INFECTION,
        {
            "k": (1.5, "transmission rate"),
            "alpha": (0.5, "strength of the psychological or inhibitory effect"),
            "h": (2.0, "power of I/S in the inhibition"),
            "l": (1.0, "power of I/S in the force of infection"),
        },
        defaults,
        name="seir-ratio",
        description="SEIR with an incidence that depends on the ratio I/S",
        source=(
            "Ren and Zhang, Global Analysis of an SEIR Epidemic Model with a Ratio-Dependent "
            "Nonlinear Incidence Rate, J. Appl. Math. Phys. 5:2311 (2017), "
            "doi:10.4236/jamp.2017.512188"
        ),
    )
    return with_theorems(model, *_THEOREMS)
