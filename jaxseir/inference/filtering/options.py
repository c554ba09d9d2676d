"""The defaults and limits of tracks."""

from dataclasses import replace

from jaxseir.core import options
from jaxseir.core.options import Option
from jaxseir.inference.options import FORECAST_DRAWS, LIKELIHOOD

KALMAN_MEMBERS, PARTICLES = 200, 1000
FEW_PEOPLE = 2000
"""A population no larger than this is followed as discrete counts, by the particle filter."""

MEMBERS = Option(
    "members",
    int,
    None,
    f"The ensemble's size. By default {KALMAN_MEMBERS}, or {PARTICLES:,} particles.",
    20,
    100_000,
)
METHOD = Option(
    "method",
    str,
    "auto",
    f"kalman, particle, or auto: particle for up to {FEW_PEOPLE:,} people.",
    choices=("auto", "kalman", "particle"),
)
STEP = options.STEP
DRAWS = replace(FORECAST_DRAWS, default=600, help="Draws of each row, with its noise.")

FLAGS = (LIKELIHOOD, METHOD, MEMBERS, STEP)
