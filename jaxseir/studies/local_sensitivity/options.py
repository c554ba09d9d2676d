"""The options of `js.sensitivity` and `js.threshold`."""

from dataclasses import replace

from jaxseir.analysis import options
from jaxseir.core.options import Option

DEFAULT_RTOL = 1e-9
AT = replace(
    options.AT, help="For R0 and endemic levels, the time whose rates are held.", dates=True
)
MEASURE = Option("measure", str, "R0", "R0, endemic(I), peak(I) and so on.")
TARGET = Option(
    "target", float, None, "What the measure should be. For R0, 1 by default.", dates=True
)
