"""Text to a grid: find what separates the fields, and split them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from jaxseir.core.errors import DataError
from jaxseir.data.messages import option_error, too_large
from jaxseir.data.parse.dates import stamp
from jaxseir.data.parse.grid import Grid, grid_of, tidy
from jaxseir.data.parse.names import COUNTS
from jaxseir.data.parse.numbers import is_number

SPACES, ALIGNED, NONE = " ", "  ", ""
MAX_LINE = 1_000_000
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_FIELDS = {SPACES: re.compile(r'"[^"]*"|[^ \t]+'), ALIGNED: re.compile(r"[^ \t]+(?: [^ \t]+)*")}


def split_text(text: str, name: str, separator: str | None, max_cells: int) -> Grid:
    if re.match(r"\s*(<!doctype|<html|<\?xml|<table)", text, re.I):
        raise DataError(
            f"{name} is a web page or XML, not a table. Download the raw CSV or workbook"
        )
    if re.match(r'\s*(\[\s*[\[{]|\{\s*")', text):
        raise DataError(f"{name} is JSON. Save it as CSV, or load it and pass the data frame")
    # Blanked, not removed, so that lines keep their numbers.
    text = re.sub(r"\A\s*?```.*|```\s*\Z", "", text) if "```" in text else text
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.I):
        text, separator = text[declared.end() :], separator or declared[1]
    if _each_line_is_quoted(text):
        text = re.sub(r'(?m)^"(.*)"$', lambda line: line[1].replace('""', '"'), text)
    separator = _NAMED.get(separator, separator) if separator else _separator(text, name)
    if (len(separator) > 1 and separator != ALIGNED) or separator in ('"', "\n", "\r"):
        raise option_error("separator", f"give one character, tab or space, not {separator!r:.20}")
    grid = grid_of(name, _rows(_lines(text, name), separator, name), max_cells)
    return replace(grid, separator=separator)


def _each_line_is_quoted(text: str) -> bool:
    """A spreadsheet that took the wrong separator saves each whole row as one field."""
    lines = text[:100_000].strip().split("\n")[:10]
    several_names = re.search("[,;]", lines[0]) and not is_number(lines[0].strip('"'))
    return bool(several_names) and all(re.fullmatch(r'"(?:[^"]|"")*+"', line) for line in lines)


def _lines(text: str, name: str) -> Iterator[str]:
    for found in re.finditer(r".*\n|.+", text):
        if found.end() - found.start() > MAX_LINE:
            raise too_large(f"{name} has a line of more than {MAX_LINE:,} characters, the limit")
        yield found[0]


def _rows(lines: Iterable[str], separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    if separator in (NONE, SPACES, ALIGNED):
        for at, line in enumerate(lines, 1):
            if line := line.strip().removeprefix("# "):
                fields = _FIELDS[separator].findall(line) if separator else [line]
                yield at, [field.strip('"') for field in fields]
        return
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    unclosed = "a quotation mark opens a field that swallows the rows below. Close or remove it"
    try:
        for fields in reader:
            if reader.line_num > line and any(_holds_rows(field, separator) for field in fields):
                raise DataError(f"{name}, line {line}: {unclosed}")
            if fields:
                yield line, fields
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(f"{name}, line {line}: {unclosed}") from None


def _holds_rows(field: str, separator: str) -> bool:
    below = [line.split(separator) for line in field.split("\n")[1:20] if line]
    rows = [cells for cells in below if len(cells) > 1 and _value_length(cells[:50]) > 0]
    return 2 * len(rows) > len(below)


def _value_length(cells: Iterable[str]) -> int:
    return sum(len(cell) + 1 for cell in map(tidy, cells) if is_number(cell) or stamp(cell))


def _separator(text: str, name: str) -> str:
    """The one under which most of the text falls into cells that are numbers or dates."""
    lines = [line[:2000] for line in islice(filter(str.strip, _lines(text, name)), 150)]

    def score(separator: str) -> float:
        try:
            rows = [fields for line in lines for _, fields in _rows([line], separator, name)]
        except DataError:
            return 0
        return sum(_value_length(row) for row in rows if len(row) > 1 or separator == NONE)

    # Spaces are also found within cells, so they must do clearly better than a real separator.
    weights = {"\t": 1, ";": 1, "|": 1, ",": 0.99, NONE: 0.9, ALIGNED: 0.6, SPACES: 0.59}
    scores = {mark: weight * score(mark) for mark, weight in weights.items() if mark in text}
    best = max(scores, key=lambda mark: scores[mark])
    if best in (SPACES, ALIGNED, NONE):
        for mark in "\t;|,":
            if (
                scores.get(mark)
                and sum(mark in line for line in lines) > 0.9 * len(lines)
                and (best != NONE or mark in lines[0])
            ):
                return mark
    if best == "," and "," not in lines[0] and _one_column_with_commas(lines):
        return NONE
    return best


def _one_column_with_commas(lines: list[str]) -> bool:
    """One name, over numbers that have commas in them."""
    cells = [tidy(line) for line in lines[1:]]
    mixed = sum("," not in cell for cell in cells) > len(cells) / 5
    return all(map(is_number, cells)) and (mixed or (" " not in lines[0] and lines[0] in COUNTS))
