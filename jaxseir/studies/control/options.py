"""The options of `js.optimal_control`."""

from jaxseir.core.options import Option

DEFAULT_RTOL = 1e-8
KNOTS = Option("knots", int, 101, "How many points make a control's curve.", 2, 2000)
MEMBERS = Option("n", int, 32, "Members to draw.", 1, 100_000)
MAX_ITERATIONS = Option("max_iterations", int, 3000, "The optimiser's most steps.", 1, 10**6)
