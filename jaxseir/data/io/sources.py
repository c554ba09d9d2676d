"""A path, bytes, an open file or a data frame to grids. A file's content says what it is.

Text, `.xlsx`, `.xls` and Parquet are read, alone or in a gzip or zip, and so are pandas frames and
series, a dict of columns, and anything with `to_pandas()`. Text may be UTF-8, UTF-16 or UTF-32. A
legacy code page is guessed, with the help of the names and labels that are asked for. Fields are
separated by commas, semicolons, tabs, bars or spaces, or as an Excel `sep=` line says.

A file may have 20,000 columns, and a cell for every 4 bytes of `max_bytes`: every 8 in Parquet, and
every 32 in a workbook, where blank cells up to the last value count too. The size of `.xlsx` and
Parquet files is checked before their cells are loaded.
"""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxseir.core.errors import DataError
from jaxseir.core.files import open_input
from jaxseir.data.io.delimited import split_text
from jaxseir.data.io.text import decode_noting
from jaxseir.data.io.workbooks import read_sheets
from jaxseir.data.messages import file_error, no_file, option_error, some, too_large
from jaxseir.data.parse.grid import Grid

MAX_BYTES = 512 * 2**20
BYTES_PER_CELL = 4
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_grids(
    source: object,
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    expected: Sequence[str] = (),
) -> dict[str, Grid]:
    """A grid for each sheet of a workbook. Anything else gives one."""
    if isinstance(source, Mapping) or hasattr(source, "iloc") or hasattr(source, "to_pandas"):
        from jaxseir.data.io.frames import frame_grid

        return {"": frame_grid(source, max_bytes // BYTES_PER_CELL)}
    raw, name, known = read_content(source, max_bytes)
    return grids_of(raw, name, sheet, separator, known or encoding, max_bytes, expected)


def read_content(source: object, max_bytes: int) -> tuple[bytes, str, str | None]:
    """A file's unpacked bytes, its name, and its encoding if it came as text."""
    raw, name = _content(source, max_bytes)
    encoding = None
    if isinstance(raw, str):
        raw, encoding = raw.encode("utf-8", "replace"), "utf-8"
    raw = _unpacked(raw, name, max_bytes)
    if len(raw) > max_bytes:
        raise _too_large(name, max_bytes)
    return raw, name, encoding


def grids_of(
    raw: bytes,
    name: str,
    sheet: str | int | None,
    separator: str | None,
    encoding: str | None,
    max_bytes: int,
    expected: Sequence[str],
) -> dict[str, Grid]:
    max_cells = max_bytes // BYTES_PER_CELL
    if raw.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        return read_sheets(raw, name, sheet, max_bytes)
    if sheet is not None:
        raise option_error("sheet", f"{name} is not a workbook, so it has no sheets")
    if raw.startswith(b"PAR1"):
        from jaxseir.data.io.frames import parquet_grid

        return {"": parquet_grid(raw, name, max_bytes, max_cells)}
    if raw.startswith(b"%PDF"):
        raise file_error(f"{name} is a PDF. Look for the same table as CSV or as a workbook")
    text, note = decode_noting(raw, name, encoding, expected)
    grid = split_text(text, name, separator, max_cells)
    return {"": replace(grid, notes=(note,) if note else ())}


def refuse_address(name: str) -> None:
    if re.match(r"\s*[a-z][a-z\d+.-]+://", name, re.I):
        raise file_error(f"{name:.200} is an address. Nothing is fetched: download the file first")


def _too_large(name: str, max_bytes: int) -> DataError:
    return too_large(
        f"{name} holds more than {max_bytes:,} bytes, the limit. Cut it to the rows that you need"
    )


def _content(source: Any, max_bytes: int) -> tuple[bytes | str, str]:
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source), "the data"
    if hasattr(source, "read"):
        name = os.path.basename(str(getattr(source, "name", "the data")))
        try:
            return source.read(max_bytes + 1), name
        except (OSError, ValueError) as error:
            raise file_error(f"cannot read {name}: {error}. Open it in binary mode") from None
    if not isinstance(source, str | os.PathLike):
        raise file_error(
            f"cannot read a {type(source).__name__}: give a path, bytes, an open file or a data "
            "frame. For arrays, use Counts(times, values)"
        )
    refuse_address(given := os.fsdecode(source))
    if "\n" in given or "\0" in given:
        raise file_error("this is text, not a path. Wrap a file's text in io.StringIO")
    path = Path(os.path.expanduser(given))
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise _too_large(path.name, max_bytes)
        with open_input(path) as file:
            return file.read((size or max_bytes) + 1), path.name  # a pipe has no size
    except FileNotFoundError:
        raise file_error(f"cannot read the data: {no_file(path)}") from None
    except OSError as error:
        raise file_error(f"cannot read {path}: {error.strerror or error}") from None


def _unpacked(raw: bytes, name: str, max_bytes: int) -> bytes:
    """The one file in a gzip or zip archive, up to just past the limit."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(max_bytes + 1)
        elif raw.startswith(b"PK\x03\x04") and (files := _archived(raw, name)):
            if len(files) > 1:
                raise file_error(f"{name} holds several files ({some(files)}). Unpack it first")
            with zipfile.ZipFile(io.BytesIO(raw)).open(files[0]) as file:
                raw = file.read(max_bytes + 1)
        if raw.startswith(b"PK\x03\x04") and len(raw) <= max_bytes and _archived(raw, name):
            raise file_error(f"{name} holds another archive. Unpack it first")
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise file_error(f"{name} is damaged or cut short: {error}") from None
    return raw


def _archived(raw: bytes, name: str) -> list[str]:
    """The files in a zip archive, or none if it is a workbook."""
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    files = [member.filename for member in members]
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise file_error(f"{name} is packed in an unusual way. Unpack it first")
    if {"content.xml", "xl/workbook.bin"} & {file.lower() for file in files}:
        raise file_error(f"{name} is an .ods or .xlsb workbook. Save it as .xlsx or as CSV")
    if "[Content_Types].xml" in files:
        return []
    return [file for file in files if not re.search(r"/$|^__MACOSX/|\.DS_Store$", file)]
