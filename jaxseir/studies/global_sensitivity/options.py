"""The options of `js.sobol`."""

from typing import Literal

from jaxseir.core.options import Option

Method = Literal["sobol", "prcc", "dgsm"]
DEFAULT_METHODS: tuple[Method, ...] = ("sobol", "prcc")
MOST_POINTS = 2**19

POINTS = Option("n", int, None, "Points in the design. By default, as needed.", 64, 2**30)
TOLERANCE = Option("tolerance", float, 0.01, "The intervals' half-width.", 1e-15, 1)
