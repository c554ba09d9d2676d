"""Ren and Zhang's SEIR model, whose incidence depends on the ratio of infectious to susceptible."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
from jaxseir.models.common import vital_seir


def _incidence(t: Any, y: Any, p: Any) -> jax.Array:
    """k S^(h-l+1) I^l / (S^h + αI^h), as k S x^l / (1 + αx^h) with x = I/S.

    At I = 0 autodiff would meet 0^(h-1), so there it is given its tangent, which is kI for l = 1.
    For l < 1 the tangent is upright, and a vast slope stands for that.
    """
    inside = (y.S > 0) & (y.I > 0)
    S, I = jnp.where(inside, y.S, 1), jnp.where(inside, y.I, 1)
    log_ratio = jnp.log(I) - jnp.log(S)
    damping = 1 + p.alpha * jnp.exp(jnp.minimum(p.h * log_ratio, 80))
    saturated = p.k * I * jnp.exp((p.l - 1) * log_ratio) / damping
    tangent = jnp.where(p.l == 1, 1, jnp.where((p.l < 1) & (y.I == 0), 1e30, 0))
    return jnp.where(inside, saturated, jnp.where(y.S > 0, tangent * p.k * y.I, 0))


_INFECTION = Flow("S", "E", _incidence, formula="k * S^(h-l+1) * I^l / (S^h + alpha * I^h)")


def seir_ratio(**defaults: Any) -> Model:
    """SEIR with the incidence k S^(h-l+1) I^l / (S^h + αI^h). The paper treats l = 1.

    The paper has no numerical example, so the defaults are ours.
    """
    return vital_seir(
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
