"""The options and limits of formulas and reports. Reading them needs neither SymPy nor JAX."""

from jaxseir.core.options import Option

TIME_LIMIT = Option(
    "time_limit", float, 10.0, "The seconds that SymPy may use on each formula.", 0.01, 600
)
MAX_STATES = 60
MAX_VALUES = 1000
MAX_INFECTED = 24
MAX_SOLVED = 12
