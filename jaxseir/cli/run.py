"""`jaxseir run`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.options import PLACEMENT


@o.with_flags(*PLACEMENT)
def run(
    job: Annotated[
        Path, Argument(help="A job file, in TOML or JSON, or what --json printed earlier.")
    ],
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Run any task, with every option, from a job file. Paths in it are relative to the file."""
    from jaxseir.jobs.files import read_job

    flags = {name: value for name, value in options.items() if value is not None}
    deliver({**read_job(job), **flags}, as_json, out, plot, scheduler=scheduler, folder=job.parent)
