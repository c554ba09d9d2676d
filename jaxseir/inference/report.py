"""A fit as text."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.inference.optimise.search import AGREE

if TYPE_CHECKING:
    from jaxseir.inference.result import Fit


@dataclass(frozen=True)
class Row:
    """One estimated number. `error` is its standard error, which on a bound is NaN."""

    name: str
    estimate: float
    low: float
    high: float
    error: float
    remark: str


def summary_of(fit: "Fit") -> str:
    series = " and ".join(
        f"{np.isfinite(each.observed).sum():,} values of {name} ({each.likelihood})"
        for name, each in fit.series.items()
    )
    rows = [(row.name, row.estimate, row.low, row.high, row.remark) for row in fit.table]
    if fit.r0 is not None and fit.r0_interval is not None:
        rows.append(("R0", fit.r0, *fit.r0_interval, "derived"))
    cells = [
        (name, *(float(number(x, 5)) for x in figures), remark) for name, *figures, remark in rows
    ]
    agreeing = np.sum(fit.starts > fit.starts[0] - AGREE)
    outcome = "Converged" if fit.converged else "NOT CONVERGED"
    lines = [
        f"Fit of {fit.name} to {series}",
        columns(("", "estimate", f"{100 * fit.level:g}% from", "to", ""), cells),
        f"Log-likelihood {fit.log_likelihood:.4f}, AIC {fit.aic:.2f}. "
        f"{outcome}; {agreeing} of {len(fit.starts)} starts reached this optimum",
        *fit.extras._summaries(),
        *(f"note: {each}" for each in fit.notes),
        *(f"warning: {each}" for each in fit.warnings),
    ]
    return "\n".join(lines)
