"""`jaxseir serve`."""

import os
from pathlib import Path
from typing import Annotated

import platformdirs
from typer import Option

from jaxseir.cli import options as o
from jaxseir.core.errors import import_extra
from jaxseir.service.settings import Limits, Settings


def serve(
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = Settings.port,
    host: Annotated[str, Option(help="Any address but loopback needs a token.")] = Settings.host,
    token: Annotated[
        str | None, Option(envvar="JAXSEIR_TOKEN", help="What callers must send as a bearer.")
    ] = None,
    allow_host: Annotated[
        list[str] | None, Option(metavar="NAME", help="A name that callers reach the server by.")
    ] = None,
    store: Annotated[
        Path | None,
        Option(
            envvar="JAXSEIR_STORE",
            help="The SQLite file of jobs, or its folder. By default, in your data folder.",
        ),
    ] = None,
    workers: Annotated[
        int, Option(min=1, max=256, help="Jobs that run at once.")
    ] = Settings.job_workers,
    quick_workers: Annotated[
        int, Option(min=3, max=256, help="The most workers for the quick routes.")
    ] = Settings.quick_workers,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler for large jobs.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Change a limit, as in job_seconds=600."),
    ] = None,
    batching: Annotated[bool, Option(help="Solve like requests as one batch.")] = True,
    access_log: Annotated[bool, Option("--access-log", help="Log each request.")] = False,
) -> None:
    """Serve the HTTP interface and its page."""
    store = (store or platformdirs.user_data_path("jaxseir") / "jobs.sqlite").expanduser()
    settings = Settings(
        store=store / "jobs.sqlite" if os.path.isdir(store) else store,
        host=host,
        port=port,
        token=token,
        allowed_hosts=tuple(o.names(allow_host) or ()),
        job_workers=workers,
        quick_workers=quick_workers,
        batching=batching,
        scheduler=scheduler,
        access_log=access_log,
        limits=Limits.changed(o.assignments(limit, "--limit")),
    )
    for module in ("fastapi", "uvicorn", "prometheus_client", "plotly"):
        import_extra(module, "serve")
    if scheduler is not None:
        import_extra("distributed", "cluster")
    from jaxseir.service import server

    server.serve(settings)
