"""The options of `js.ensemble` and `js.compare`."""

from jaxseir.core.options import Option

DEFAULT_MEMBERS = 1024
MAX_SCENARIOS = 100

MEMBERS = Option("n", int, None, "Members. By default, all that are listed.", 1, 4 * 10**9)
SAMPLING = Option("sampling", str, "sobol", "sobol or random.", choices=("sobol", "random"))
CHUNK_SIZE = Option("chunk_size", int, None, "Members solved at a time.", 1, 10**10)
