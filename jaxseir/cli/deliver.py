"""Run a command's job, and hand over the result as the flags ask."""

import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxseir.core import errors
from jaxseir.core.errors import InputError
from jaxseir.core.files import WriteError, cannot_write, claim_output, csv_text, written_whole
from jaxseir.runtime.background import while_compiling
from jaxseir.runtime.clusters import connect

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxseir.core.results import Result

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
    brief: Callable[[Any], str] | None = None,
    figure: Callable[[Any], "Figure"] = lambda result: result.plot(),
    drawn: Sequence[str] = (),
    also: Mapping[Path, Callable[[Any, Path], None]] | None = None,
) -> None:
    """Fields of `description` that are None are left to the job's defaults.

    `brief` is printed in place of `text` when `out` holds the result. `drawn` are the
    compartments that `figure` needs, so that a slip in one is found before the work. `also`
    has further files, each with a function that writes the result to it.
    """
    from jaxseir import jobs

    check_destination(out, "--out", TABLES)
    check_destination(plot, "--plot", FIGURES)
    job = jobs.parse_job({k: v for k, v in description.items() if v is not None})
    imports = [] if plot is None else [partial(import_module, "jaxseir.plot.style")]
    cluster = nullcontext() if scheduler is None else connect(scheduler)
    with noting_warnings() as noted, cluster as client, while_compiling(*imports):
        context = jobs.Context(folder, progress=True, client=client)
        known = job.load_model(context).compartments if drawn else {}
        if unknown := [name for name in drawn if name not in known]:
            raise errors.unknown_name("compartment", unknown[0], known)
        try:
            result, failure = job.run(context), None
        except WriteError as error:
            if not isinstance(error.result, jobs.Result):
                raise
            result, failure = error.result, error

    def record() -> str:
        return json.dumps(jobs.record(job, result, noted), allow_nan=False)

    def printed(saved: bool) -> str:
        return record() if as_json else (brief if saved and brief else text)(result)

    writes = [partial(write, result, path) for path, write in (also or {}).items()]
    hand_over(out, plot, result.to_frame, record, partial(figure, result), printed, writes)
    if failure:
        raise failure


def hand_over(
    out: Path | None,
    plot: Path | None,
    frame: Callable[[], "pd.DataFrame"],
    record: Callable[[], str],
    figure: Callable[[], "Figure"],
    printed: Callable[[bool], str | None],
    writes: Sequence[Callable[[], None]] = (),
) -> None:
    """Write each file and print the result, whichever of them fails.

    `printed` is told whether `out` holds the result.
    """
    failures: list[Exception] = []

    def attempt(write: Callable[[], None]) -> bool:
        try:
            write()
        except Exception as error:
            failures.append(error)
            return False
        return True

    saved = out is not None and attempt(lambda: _write_table(out, frame, record))
    if plot is not None:
        attempt(lambda: _write_figure(plot, figure()))
    for write in writes:
        attempt(write)
    if (text := printed(saved)) is not None:
        attempt(lambda: _print(text))
    for error in failures[:-1]:
        note(f"error: {error}")
    if failures:
        raise failures[-1]


def note(message: str) -> None:
    print(message, file=sys.stderr)


def check_destination(path: Path | None, flag: str, suffixes: tuple[str, ...]) -> None:
    if path is not None:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}")
        claim_output(path, flag)


def write_result(result: "Result", path: Path) -> None:
    """Its figure, its table or its `to_dict`, by the path's suffix."""
    if path.suffix.lower() in FIGURES:
        _write_figure(path, result.plot())
    else:
        _write_table(path, result.to_frame, lambda: json.dumps(result.to_dict(), allow_nan=False))


def _write_table(
    path: Path, frame: Callable[[], "pd.DataFrame"], record: Callable[[], str]
) -> None:
    suffix = path.suffix.lower()
    with written_whole(path) as draft:
        if suffix == ".parquet":
            frame().to_parquet(draft, index=False)
        else:
            draft.write_text(record() if suffix == ".json" else csv_text(frame()), encoding="utf-8")
    note(f"wrote {path}")


def _write_figure(path: Path, figure: "Figure") -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=150)
    note(f"wrote {path}")


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Or Python would try again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise cannot_write("standard output", error) from None


def noting_warnings() -> AbstractContextManager[list[str]]:
    """Print our warnings as plain notes, each once, and collect them."""
    return errors.noting_warnings(lambda message: note(f"warning: {message}"))
