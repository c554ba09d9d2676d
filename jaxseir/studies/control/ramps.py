"""A control as a part of a model: straight lines between levels at knots."""

import jax
import jax.numpy as jnp

from jaxseir.model.jaxprs import without_switches
from jaxseir.model.names import Names
from jaxseir.model.parts import Time, TimeVarying, value_of


class Ramps(TimeVarying):
    """`value` holds the levels at the knots `at`. Beyond the ends, the nearest level holds."""

    def at_time(self, t: Time, p: Names) -> jax.Array:
        knots, levels = value_of(self.at, p), value_of(self.value, p)
        passed = self.passed(t, knots)
        left, right = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(knots) - 1)
        width = jnp.where(right > left, knots[right] - knots[left], 1)
        return levels[left] + (t - knots[left]) / width * (levels[right] - levels[left])

    def passed(self, t: Time, knots: jax.Array) -> jax.Array:
        return jnp.searchsorted(knots, t, "right")


class TrialRamps(Ramps):
    """For solves that stop at the knots as output times, so they need not be events too."""

    def at_time(self, t: Time, p: Names) -> jax.Array:
        return super().at_time(without_switches(jnp.copy)(jnp.asarray(t, float)), p)


class EvenTrialRamps(TrialRamps):
    """Evenly spaced knots need no search."""

    def passed(self, t: Time, knots: jax.Array) -> jax.Array:
        place = (t - knots[0]) / (knots[-1] - knots[0]) * (len(knots) - 1)
        return jnp.clip(jnp.floor(place) + 1, 0, len(knots)).astype(jnp.int32)
