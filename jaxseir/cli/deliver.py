"""Run a command's job, and hand over the result as the flags ask."""

import json
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxseir.cli.cache import keep_compiled_programs
from jaxseir.core import errors
from jaxseir.core.errors import InputError
from jaxseir.core.files import check_writable, csv_text, written_whole
from jaxseir.runtime.background import while_compiling
from jaxseir.runtime.clusters import connect

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TABLES = (".csv", ".parquet", ".json")
FIGURES = (".png", ".svg", ".pdf")


def deliver(
    description: Mapping[str, object],
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    *,
    scheduler: str | None = None,
    folder: Path = Path(),
    text: Callable[[Any], str] = lambda result: result.summary(),
    figure: Callable[[Any], "Figure"] = lambda result: result.plot(),
) -> None:
    """Fields of `description` that are None are left to the job's defaults."""
    from jaxseir import jobs

    check_destination(out, "--out", TABLES)
    check_destination(plot, "--plot", FIGURES)
    job = jobs.parse_job({k: v for k, v in description.items() if v is not None})
    keep_compiled_programs()
    imports = [] if plot is None else [partial(import_module, "jaxseir.plot.style")]
    cluster = nullcontext() if scheduler is None else connect(scheduler)
    with noting_warnings() as noted, cluster as client, while_compiling(*imports):
        result = job.run(jobs.Context(folder, progress=True, client=client))

    def record() -> str:
        return json.dumps(jobs.record(job, result, noted), allow_nan=False)

    if out is not None:
        write_table(out, result.to_frame, record)
    if plot is not None:
        write_figure(plot, figure(result))
    print(record() if as_json else text(result))


def note(message: str) -> None:
    print(message, file=sys.stderr)


def check_destination(path: Path | None, flag: str, suffixes: tuple[str, ...]) -> None:
    if path is not None:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}")
        check_writable(path)


def keep_input(source: Path | str, out: Path | None) -> None:
    if out is not None and out.exists() and Path(source).exists() and out.samefile(source):
        raise InputError(f"--out {out}: that would replace the input. Choose another name")


def write_table(path: Path, frame: Callable[[], "pd.DataFrame"], record: Callable[[], str]) -> None:
    suffix = path.suffix.lower()
    with written_whole(path) as draft:
        if suffix == ".parquet":
            frame().to_parquet(draft, index=False)
        else:
            draft.write_text(record() if suffix == ".json" else csv_text(frame()), encoding="utf-8")
    note(f"wrote {path}")


def write_figure(path: Path, figure: "Figure") -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=150)
    note(f"wrote {path}")


def noting_warnings() -> AbstractContextManager[list[str]]:
    """Print our warnings as plain notes, each once, and collect them."""
    return errors.noting_warnings(lambda message: note(f"warning: {message}"))
