"""Fits of models that remember: a trigger in force, and a delay. Their forecasts must too."""

import numpy as np
import pytest
from pytest import approx
from scipy import special

import jaxseir as js

DAYS = np.arange(1.0, 7)
GROWTH = """
parameters = { r = 0.4, lag = 2 }
compartments = { I = 1e6 }
"""


def test_a_trigger_stays_in_force_when_a_forecast_changes_a_value():
    """I doubles, and then falls until it is half of what it began with."""
    model = (
        GROWTH + 'equations = { I = "(r - 0.25) * I" }\n'
        'changes = [{ name = "r", factor = 0.25, when = "I > 2e6", release = "I < 5e5" }]'
    )
    turn = np.log(2) / 0.25
    levels = 2e6 * np.exp(np.where(turn > DAYS, 0.25, -0.125) * (DAYS - turn))
    fit = js.fit(model, {"I": levels}, "r", likelihood="poisson", bounds={"r": (0.3, 0.8)})
    assert fit.estimates["r"] == approx(0.5, rel=1e-5)
    ahead = fit.forecast(2, {"r": "r / 2"}, n=20)["I"].mean
    assert ahead == approx(levels[-1] * np.exp([-0.1875, -0.375]), rel=1e-3)


def test_a_delay_keeps_its_past_when_a_forecast_changes_a_value():
    def exact(t):
        """By the method of steps."""
        k = np.arange(6)
        return 1e6 * np.sum((0.25 * (t - 2 * (k - 1)).clip(0)) ** k / special.factorial(k))

    model = GROWTH + 'equations = { I = "r * delay(I, lag)" }'
    fit = js.fit(model, {"I": [*map(exact, DAYS)]}, "r", likelihood="poisson")
    assert fit.estimates["r"] == approx(0.25, rel=1e-5)
    # Within one lag, three times the rate adds three times as much.
    ahead = fit.forecast(2, {"r": "3 * r"}, n=20)["I"].mean
    assert ahead == approx([3 * exact(t) - 2 * exact(6) for t in (7, 8)], rel=1e-3)
    with pytest.raises(js.InputError, match="model with a delay"):
        fit.forecast(2, {"I": 5}, n=20)
