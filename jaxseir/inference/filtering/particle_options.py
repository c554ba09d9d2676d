"""The particle filter's defaults and limits."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NoReturn

from jaxseir.core import options
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import Option

USUAL_PARTICLES = 2000
PARTICLES = Option(
    "particles", int, None, f"The filter's particles, by default {USUAL_PARTICLES}.", 10, 10**6
)
STOCHASTIC = replace(options.STOCHASTIC, help="Count whole people, by a particle filter.")
FILTERING = (STOCHASTIC, PARTICLES, options.STEP)

_REFUSED = {
    "pieces": "take pieces. Declare a change and estimate its factor, or use js.track",
    "optimizer": "take an optimizer, since its likelihood has no gradient",
    "many": "be one of many. Fit each data set by itself",
    "test": "test a value. See whether its profile interval holds it",
    "corrected": "correct a profile for the small sample",
    "bootstrap": "be bootstrapped. Use its profiles or its posterior",
    "backtest": "be backtested. Use js.track, or fit the earlier rows",
    "ode": "give what needs the ODE's likelihood",
}


def refuse(what: str, field: str | None = None) -> NoReturn:
    """Say that a stochastic fit cannot do this. By default it is also the `field` at fault."""
    field = field or what
    message = f"{field}: a stochastic fit cannot {_REFUSED[what]}"
    raise InputError(message, code=Code.UNSUPPORTED, field=field)


def check_sequel(fields: Iterable[str]) -> None:
    """Refuse those of a job's fields that do not go with `stochastic`."""
    for field in fields:
        if (what := "many" if field == "by" else field) in _REFUSED:
            refuse(what, field)


def check_filtering(stochastic: bool, particles: int | None, step: float | None) -> None:
    """Refuse a filter's options that are out of range, or given without a filter."""
    for option, value in ((PARTICLES, particles), (options.STEP, step)):
        if option.check(value) is not None and not stochastic:
            message = f"{option.name} needs stochastic=True"
            raise InputError(message, code=Code.CONFLICT, field=option.name)
