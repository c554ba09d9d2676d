"""How a rate wanders: an Ornstein–Uhlenbeck process in its logarithm."""

import math


def transition(sd: float, per: float, half_life: float, dt: float) -> tuple[float, float]:
    """The share of a deviation that is left after `dt`, and the sd of the noise that joins it.

    `sd` is that of the noise over one `per`. An infinite `half_life` gives a plain random walk.
    """
    if math.isinf(half_life):
        return 1.0, sd * math.sqrt(dt / per)
    rate = math.log(2) / half_life
    return math.exp(-rate * dt), sd * math.sqrt(
        math.expm1(-2 * rate * dt) / math.expm1(-2 * rate * per)
    )
