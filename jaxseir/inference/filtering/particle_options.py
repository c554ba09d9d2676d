"""The particle filter's defaults and limits."""

from dataclasses import replace

from jaxseir.core import options
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import Option

USUAL_PARTICLES = 2000
PARTICLES = Option(
    "particles", int, None, f"The filter's particles, by default {USUAL_PARTICLES}.", 10, 10**6
)
STOCHASTIC = replace(options.STOCHASTIC, help="Count whole people, by a particle filter.")
FILTERING = (STOCHASTIC, PARTICLES, options.STEP)


def check_filtering(stochastic: bool, particles: int | None, step: float | None) -> None:
    """Refuse a filter's options that are out of range, or given without a filter."""
    for option, value in ((PARTICLES, particles), (options.STEP, step)):
        if option.check(value) is not None and not stochastic:
            message = f"{option.name} needs stochastic=True"
            raise InputError(message, code=Code.CONFLICT, field=option.name)
