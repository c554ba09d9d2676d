"""The options of `read_counts` that are also a job's fields and a command's flags."""

from jaxseir.core.options import Option


def _text(name: str, help: str, *choices: str) -> Option[str, None]:
    return Option(name, str, None, help, choices=choices)


KIND = _text("kind", "What a row holds.", "incidence", "cumulative", "level")
COMBINE = _text("combine", "What to do with several rows for one time.", "sum", "mean", "last")
CHOOSING = (
    _text("value", "The column of values. Several make one group each."),
    _text("time", "The column of times, or several: start,end or year,week or year,month,day."),
    _text("where", "For some columns, the label or labels of the rows to keep."),
    _text("since", "The first date or time to keep."),
    _text("until", "The last date or time to keep."),
    KIND,
    Option("period", float, None, "The time that a row counts. By default, the usual spacing."),
    _text("groups", "A column whose labels, such as ages, become the values' second axis."),
)
DISAMBIGUATING = (
    COMBINE,
    Option("count_rows", bool, None, "Whether each row is one case."),
    _text("date_order", "The order of day, month and year in 01/02/2024.", "dmy", "mdy", "ymd"),
    _text(
        "dated_by", "Whether a row's date is the start or the end of its period.", "start", "end"
    ),
    _text("absent", "What a period with no row is. By default, missing.", "missing", "zero"),
    _text("weeks", "How weeks are numbered.", "iso", "mmwr"),
    _text("decimal", "The decimal mark.", ".", ","),
    _text("missing", "Further marks of a missing value, such as -999."),
    _text("sheet", "A workbook's sheet, by name or by number from 1."),
    _text("separator", "What separates fields: a character, tab or space."),
    _text("encoding", "A text file's encoding, such as cp1250."),
)
READING = (*CHOOSING, *DISAMBIGUATING)
