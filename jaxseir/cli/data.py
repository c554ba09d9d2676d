"""`jaxseir data`, and the reading flags that every command with a data file shares."""

import functools
import inspect
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Option

from jaxseir.cli import deliver as d
from jaxseir.cli import options as o
from jaxseir.core import options
from jaxseir.core.errors import Code, InputError
from jaxseir.core.files import csv_text, note_input
from jaxseir.data.options import CHOOSING, READING

if TYPE_CHECKING:
    from jaxseir.core.records import Record
    from jaxseir.data import Counts

File = Annotated[
    str, Argument(metavar="FILE", help="CSV, text, Excel or Parquet; or - for standard input.")
]
_REPEATED = {"value": "COLUMN", "time": "COLUMN", "where": "COLUMN=LABEL", "missing": "MARK"}
_METAVARS = {**_REPEATED, "since": "DATE", "until": "DATE", "groups": "COLUMN"}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give the flags to a command that has a `file`. They arrive as its argument `source`."""

    @functools.wraps(command)
    def run(**given: object) -> None:
        flags = {option.name: given.pop(option.name) for option in READING}
        command(source=_source(str(given["file"]), flags), **given)

    parameters = inspect.signature(command).parameters.values()
    own = [p for p in parameters if p.name != "source" and p.kind != p.VAR_KEYWORD]
    vars(run)["__signature__"] = inspect.Signature([*own, *map(_flag, READING)])
    return run


def _flag(option: options.Option) -> inspect.Parameter:
    name = option.name
    flag = Option(
        f"--{name.replace('_', '-')}",
        help=option.help + " May be repeated." * (name in _REPEATED),
        metavar="|".join(option.choices) or _METAVARS.get(name),
        rich_help_panel="Choosing data" if option in CHOOSING else "If the file is ambiguous",
    )
    kind = Annotated[(list[str] if name in _REPEATED else option.kind) | None, flag]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _source(file: str, fields: "Record") -> "Record":
    """The fields of a job's `DataSource`."""
    fields["where"] = _selection(fields["where"])
    for name in ("value", "time"):
        given = fields[name] or None
        fields[name] = given[0] if given and len(given) == 1 else given
    if file == "-":
        from base64 import b64encode

        from jaxseir.data.io.sources import MAX_BYTES

        note_input(sys.stdin.buffer, "standard input")
        content = b64encode(sys.stdin.buffer.read(MAX_BYTES + 1)).decode()
        fields |= {"base64": content, "name": "standard input"}
    else:
        fields["file"] = file
    return {name: given for name, given in fields.items() if given is not None}


def _selection(pairs: list[str] | None) -> dict[str, list[str]] | None:
    found: dict[str, list[str]] = {}
    for pair in pairs or ():
        # Under an ASCII locale, Python hands over the bytes of other letters undecoded.
        text = pair.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
        column, equals, label = text.partition("=")
        if not (column.strip() and equals):
            message = f"--where takes COLUMN=LABEL, not {pair!r}"
            raise InputError(message, code=Code.SYNTAX, field="where")
        found.setdefault(column.strip(), []).append(label.strip())
    return found or None


@with_reading_flags
def data(
    file: File, source: dict, as_json: o.Json = False, out: o.Out = None, plot: o.Plot = None
) -> None:
    """Show how a data file is read: CSV of time and value, with notes on standard error."""
    from jaxseir import jobs

    # `deliver` prepares JAX, which reading does not need.
    d.check_destination(out, "--out", d.TABLES)
    d.check_destination(plot, "--plot", d.FIGURES)
    job = jobs.parse_job({"task": "data", "data": source})
    with d.noting_warnings() as warned:
        counts = cast("Counts", job.run(jobs.Context(Path())))
    for note in counts.notes:
        if note not in warned:
            d.note(f"note: {note}")

    def record() -> str:
        return json.dumps(jobs.record(job, counts, warned), allow_nan=False)

    d.hand_over(
        out,
        plot,
        counts.to_frame,
        record,
        counts.plot,
        lambda _: record() if as_json else _table(counts),
    )


def _table(counts: "Counts") -> str:
    """Whole numbers without a point, and others with every digit."""

    def digits(value: object) -> str:
        return "" if value != value else str(value).removesuffix(".0")

    if counts.values.ndim > 1:
        return re.sub(r"(?m)\.0$", "", csv_text(counts.to_frame())).rstrip()
    rows = zip(counts.times.tolist(), counts.per_period.tolist(), strict=True)
    return "\n".join(["time,value", *(f"{digits(time)},{digits(value)}" for time, value in rows)])


COMMANDS = (data,)
