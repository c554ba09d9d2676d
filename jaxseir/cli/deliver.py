"""Run a command's job, and hand over the result as the flags ask."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxseir.cli.cache import keep_compiled_programs
from jaxseir.core.errors import InputError, ResultWarning
from jaxseir.core.files import check_writable, csv_text, written_whole
from jaxseir.runtime.background import while_compiling

TABLES = (".csv", ".parquet", ".json")
FIGURES = (".png", ".svg", ".pdf")


def deliver(
    description: Mapping[str, Any],
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    *,
    scheduler: str | None = None,
    folder: Path = Path(),
    text: Callable[[Any], str] = lambda result: result.summary(),
    figure: Callable[[Any], Any] = lambda result: result.plot(),
) -> Any:
    """Fields of `description` that are None are left to the job's defaults. Gives the result."""
    from jaxseir import jobs

    check_destination(out, "--out", TABLES)
    check_destination(plot, "--plot", FIGURES)
    job = jobs.parse_job({k: v for k, v in description.items() if v is not None})
    keep_compiled_programs()
    imports = [] if plot is None else [partial(import_module, "jaxseir.plot.style")]
    with noting_warnings() as noted, _cluster(scheduler) as client, while_compiling(*imports):
        result = job.run(jobs.Context(folder, progress=True, client=client))

    def record() -> str:
        return json.dumps(jobs.record(job, result, noted), allow_nan=False)

    if out is not None:
        write_table(out, result.to_frame, record)
    if plot is not None:
        write_figure(plot, figure(result))
    print(record() if as_json else text(result))
    return result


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


def write_table(path: Path, frame: Callable[[], Any], record: Callable[[], str]) -> None:
    suffix = path.suffix.lower()
    with written_whole(path) as draft:
        if suffix == ".parquet":
            frame().to_parquet(draft, index=False)
        else:
            draft.write_text(record() if suffix == ".json" else csv_text(frame()), encoding="utf-8")
    note(f"wrote {path}")


def write_figure(path: Path, figure: Any) -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=150)
    note(f"wrote {path}")


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Print our warnings as plain notes, each once, and collect them."""
    noted: list[str] = []

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, ResultWarning):
            usual(message, category, *where)
        elif str(message) not in noted:
            noted.append(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        usual, warnings.showwarning = warnings.showwarning, show
        yield noted


def _cluster(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    from jaxseir.runtime.clusters import connect

    return connect(scheduler)
