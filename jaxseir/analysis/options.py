"""The options of the analyses."""

from jaxseir.core.options import Option

AT = Option("at", float, None, "The time whose rates are used. By default, 0.", dates=True)
UNTIL = Option("until", float, None, "When they must have died out. By default, ever.", dates=True)
STARTS = Option(
    "starts", int, 2048, "The starts that test global stability. 0 runs none.", 0, 10**6
)
LYAPUNOV_STARTS = Option("starts", int, 4096, "The states in which V is tried.", 1, STARTS.high)
POINTS = Option("points", int, 61, "The levels on each axis of a map.", 2, 1000)
OUTPUT = Option("output", str, "r0", "What is mapped: r0, endemic, or a compartment.")
CYCLES = Option("cycles", bool, False, "Follow periodic orbits too. Seasons and pulses need this.")
MAX_CYCLE_STATES = 64
"""The most states for which cycles, and curves in two values, are followed."""
