"""`jaxseir simulate`."""

from typing import TYPE_CHECKING

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.options import (
    DTYPE,
    PLACEMENT,
    REPLICATES,
    SEED,
    SOLVING,
    STEP,
    STOCHASTIC,
    TIMING,
)

if TYPE_CHECKING:
    from jaxseir.simulation.run import Run

ROWS_SHOWN = 400


@o.with_flags(*TIMING, STOCHASTIC, REPLICATES, SEED, STEP, *SOLVING, DTYPE, *PLACEMENT)
def simulate(
    model: o.ModelName,
    settings: o.Set = None,
    outputs: o.Outputs = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Solve a model over time. A list, as in --set "beta=[0.2,0.3]", makes a batch."""
    job = {"task": "simulate", **o.model_fields(model, settings, infected), **options}
    job["outputs"] = o.names(outputs)
    deliver(job, as_json, out, plot, text=_table, brief=repr)


def _table(run: "Run") -> str:
    from jaxseir.core.display import columns

    if run.ok.ndim or len(run.times) > ROWS_SHOWN:
        return f"{run.summary()}\n\nFor every number, use --out or --json."
    frame = run.sum_groups().to_frame()
    for name in frame.select_dtypes("datetime"):
        frame[name] = frame[name].astype(str)
    return f"{columns(list(frame), frame.to_numpy().tolist())}\n\n{run.summary()}"
