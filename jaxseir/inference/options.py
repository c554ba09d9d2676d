"""The defaults and limits of fits, and of all that is asked of one."""

from dataclasses import replace

from jaxseir.core import options
from jaxseir.core.options import Option

LIKELIHOOD = Option(
    "likelihood", str, "negbin", "negbin, poisson, normal, lognormal, binomial or betabinomial."
)
SMOOTHNESS = Option("smoothness", float, 0.3, "The sd of the log change between pieces.", 1e-4)
STARTS = Option("starts", int, 16, "How many points to descend from.", 1, 1024)
STARTS_OF_MANY = replace(STARTS, default=8)
LEVEL = Option("level", float, 0.95, "The level of intervals.", 0, 1, exclusive=True)
RTOL = replace(options.RTOL, default=1e-8)

REFITS = Option("n", int, 200, "How many sets of drawn data to refit.", 10, 20_000)
BOOTSTRAP = replace(REFITS, name="bootstrap", default=None)
CHAINS = Option("chains", int, 4, "The number of chains.", 2, 64)
DRAWS = Option("draws", int, 1000, "The draws to keep from each chain.", 20, 10**5)
WARMUP = Option("warmup", int, 500, "The steps of tuning in each chain.", 20, 10**5)

HORIZON = Option(
    "horizon", float, None, "How far to forecast; days, with dates.", 0, exclusive=True
)
ORIGINS = Option("origins", int, 4, "How many earlier origins to forecast from.", 1, 200)
FORECAST_DRAWS = Option("n", int, 1000, "Draws of the estimates.", 20, 100_000)
BACKTEST_DRAWS = replace(FORECAST_DRAWS, default=500)
CURVE_DRAWS = replace(FORECAST_DRAWS, default=400)
VALUE_DRAWS = replace(FORECAST_DRAWS, low=1, high=10**7)

FLAGS = (LIKELIHOOD, SMOOTHNESS, STARTS, LEVEL, BOOTSTRAP, HORIZON)
