"""The defaults and limits of tracks."""

from dataclasses import replace

from jaxseir.core import options
from jaxseir.core.options import Option
from jaxseir.inference.options import FORECAST_DRAWS, LIKELIHOOD

MEMBERS_EACH, KALMAN_MEMBERS, PARTICLES = 15, (120, 600), 1000
"""The Kalman filter has so many members for each number that it learns, within these limits."""
FEW_PEOPLE = 2000
"""A population no larger than this is followed as discrete counts, by the particle filter."""

MEMBERS = Option(
    "members",
    int,
    None,
    "The ensemble's size. By default {} to {}, by the model's size, or {:,} particles.".format(
        *KALMAN_MEMBERS, PARTICLES
    ),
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
DRAWS = replace(FORECAST_DRAWS, default=600, help="Trajectories of each place, with their noise.")
BACKTEST_DRAWS = replace(DRAWS, default=240)

FLAGS = (LIKELIHOOD, METHOD, MEMBERS, STEP)
