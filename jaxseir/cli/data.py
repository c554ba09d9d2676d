"""`jaxseir data`, and the reading flags that every command with a data file shares."""

import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxseir.cli import deliver as d
from jaxseir.cli import options as o
from jaxseir.core.errors import InputError
from jaxseir.core.files import csv_text


def _choosing(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Choosing data")


def _settling(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="If the file is ambiguous")


File = Annotated[
    str, Argument(metavar="FILE", help="CSV, text, Excel or Parquet; or - for standard input.")
]
Value = Annotated[list[str] | None, _choosing("The column of values. Repeat for groups.", "COLUMN")]
Time = Annotated[
    list[str] | None, _choosing("The column of times, or its parts, as in year,week.", "COLUMN")
]
Where = Annotated[
    list[str] | None, _choosing("Keep the rows with this label. May be repeated.", "COLUMN=LABEL")
]
Since = Annotated[str | None, _choosing("The first date or time to keep.", "DATE")]
Until = Annotated[str | None, _choosing("The last date or time to keep.", "DATE")]
Kind = Annotated[str | None, _choosing("incidence (counts per period), cumulative or level.")]
Period = Annotated[float | None, _choosing("The time that a row counts. By default, the spacing.")]
Groups = Annotated[str | None, _choosing("The column that names groups, such as ages.", "COLUMN")]
Combine = Annotated[str | None, _settling("For several rows a date: sum, mean or last.")]
CountRows = Annotated[
    bool | None,
    Option(
        "--count-rows", help="Each row is one case.", rich_help_panel="If the file is ambiguous"
    ),
]
DateOrder = Annotated[str | None, _settling("dmy (day first), mdy (month first) or ymd.")]
Weeks = Annotated[str | None, _settling("How weeks are numbered: iso or mmwr.")]
Decimal = Annotated[str | None, _settling("The decimal mark, a point or a comma.", "MARK")]
Missing = Annotated[list[str] | None, _settling("A mark of no value, such as -999.", "MARK")]
Sheet = Annotated[str | None, _settling("A workbook's sheet, by name or by number from 1.")]
Separator = Annotated[str | None, _settling("A character, or tab or space.")]
Encoding = Annotated[str | None, _settling("The text encoding, such as cp1250.")]

_PLAIN = ("since", "until", "kind", "period", "groups", "combine", "count_rows", "date_order")
_PLAIN += ("weeks", "decimal", "missing", "sheet", "separator", "encoding")


def source_fields(flags: Mapping[str, Any]) -> dict[str, Any]:
    """A `DataSource`'s fields from a command's `locals()`, which hold any of the flags above."""
    fields = {name: flags.get(name) for name in _PLAIN} | {"where": _selection(flags.get("where"))}
    for name in ("value", "time"):
        given = flags.get(name) or None
        fields[name] = given[0] if isinstance(given, list) and len(given) == 1 else given
    if flags["file"] == "-":
        from base64 import b64encode

        from jaxseir.data.io.sources import MAX_BYTES

        content = b64encode(sys.stdin.buffer.read(MAX_BYTES + 1)).decode()
        fields |= {"base64": content, "name": "standard input"}
    else:
        fields["file"] = str(flags["file"])
    return {name: given for name, given in fields.items() if given is not None}


def _selection(pairs: list[str] | None) -> dict[str, list[str]] | None:
    found: dict[str, list[str]] = {}
    for pair in pairs or ():
        # Under an ASCII locale, Python hands over the bytes of other letters undecoded.
        column, equals, label = _utf8(pair).partition("=")
        if not (column.strip() and equals):
            raise InputError(f"--where takes COLUMN=LABEL, not {pair!r}")
        found.setdefault(column.strip(), []).append(label.strip())
    return found or None


def _utf8(argument: str) -> str:
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def data(
    file: File,
    value: Value = None,
    time: Time = None,
    where: Where = None,
    since: Since = None,
    until: Until = None,
    kind: Kind = None,
    period: Period = None,
    groups: Groups = None,
    combine: Combine = None,
    count_rows: CountRows = None,
    date_order: DateOrder = None,
    weeks: Weeks = None,
    decimal: Decimal = None,
    missing: Missing = None,
    sheet: Sheet = None,
    separator: Separator = None,
    encoding: Encoding = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Show how a data file is read: CSV of time and value, with notes on standard error."""
    fields = source_fields(locals())
    from jaxseir import jobs

    # `deliver` prepares JAX, which reading does not need.
    d.check_destination(out, "--out", d.TABLES)
    d.check_destination(plot, "--plot", d.FIGURES)
    d.keep_input(file, out)
    job = jobs.parse_job({"task": "data", "data": fields})
    with d.noting_warnings() as warned:
        counts: Any = job.run(jobs.Context(Path()))
    for note in counts.notes:
        if note not in warned:
            d.note(f"note: {note}")

    def record() -> str:
        return json.dumps(jobs.record(job, counts, warned), allow_nan=False)

    if out is not None:
        d.write_table(out, counts.to_frame, record)
    if plot is not None:
        d.write_figure(plot, counts.plot())
    print(record() if as_json else _table(counts))


def _table(counts: Any) -> str:
    """Whole numbers without a point, and others with every digit."""

    def digits(value: Any) -> str:
        return "" if value != value else str(value).removesuffix(".0")

    if counts.values.ndim > 1:
        return re.sub(r"(?m)\.0$", "", csv_text(counts.to_frame())).rstrip()
    rows = zip(counts.times.tolist(), counts.per_period.tolist(), strict=True)
    return "\n".join(["time,value", *(f"{digits(time)},{digits(value)}" for time, value in rows)])


COMMANDS = (data,)
