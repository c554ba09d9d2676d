"""`jaxseir simulate`."""

from typing import Annotated, Any

from typer import Option

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver

ROWS_SHOWN = 400


def simulate(
    model: o.ModelName,
    settings: o.Set = None,
    until: o.Until = None,
    every: o.Every = None,
    start: o.Start = None,
    outputs: o.Outputs = None,
    infected: o.Infected = None,
    stochastic: Annotated[bool, Option("--stochastic", help="Run as whole people.")] = False,
    replicates: Annotated[int | None, Option(help="The number of stochastic runs.")] = None,
    seed: o.Seed = None,
    step: Annotated[float | None, Option(help="The length of a stochastic step.")] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    dtype: o.Dtype = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Solve a model over time. A list, as in --set "beta=[0.2,0.3]", makes a batch."""
    job = {"task": "simulate", **o.model_fields(model, settings, infected)}
    job |= {"until": until, "every": every, "start": start, "outputs": o.names(outputs)}
    job |= {"stochastic": stochastic, "replicates": replicates, "seed": seed, "step": step}
    job |= {"rtol": rtol, "atol": atol, "solver": solver, "max_steps": max_steps, "dtype": dtype}
    deliver(job, as_json, out, plot, text=_table if out is None else repr)


def _table(run: Any) -> str:
    from jaxseir.core.display import columns

    if run.ok.ndim or len(run.times) > ROWS_SHOWN:
        return f"{run.summary()}\n\nFor every number, use --out or --json."
    frame = run.sum_groups().to_frame()
    return f"{columns(list(frame), frame.to_numpy().tolist())}\n\n{run.summary()}"
