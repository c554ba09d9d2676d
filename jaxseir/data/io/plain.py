"""A short cut for long tables of bare numbers, as programs write them, which need no guess."""

import io
import re

import numpy as np

LONG = 100_000  # bytes. A shorter file is read quickly enough cell by cell.
_NAMES = re.compile(rb'(?:\xef\xbb\xbf)?[\w"]*([,;\t]?)[\w",;\t]*\r?\n')


def plain_columns(raw: bytes, max_bytes: int) -> dict[str, np.ndarray] | None:
    """The columns of a Parquet or CSV file, or None unless all are named and full of numbers."""
    if len(raw) < LONG:
        return None
    import pyarrow as pa
    from pyarrow import csv, parquet

    try:
        if raw.startswith(b"PAR1"):
            file = parquet.ParquetFile(io.BytesIO(raw))
            fields = file.schema_arrow
            if 8 * file.metadata.num_rows * len(fields) > max_bytes:
                return None
            table = file.read([name for name in fields.names if not name.startswith("__index_")])
        elif (head := _NAMES.match(raw)) and (mark := _decimal_mark(raw, head[1] or b",")):
            parsing = csv.ParseOptions(delimiter=head[1].decode() or ",")
            converting = csv.ConvertOptions(decimal_point=mark)
            table = csv.read_csv(io.BytesIO(raw), None, parsing, converting)
        else:
            return None
    except (pa.ArrowException, OSError, ValueError):
        return None
    names = table.column_names
    first = int(names[:1] == [""])  # the rows' numbers, from pandas or R
    columns = dict(zip(names[first:], table.columns[first:], strict=True))
    numeric = (
        pa.types.is_floating(c.type) or pa.types.is_integer(c.type) for c in columns.values()
    )
    if len(set(names)) < len(names) or not all(numeric):
        return None
    arrays = {name: column.to_numpy().astype(float) for name, column in columns.items()}
    return arrays if all(np.isfinite(array).all() for array in arrays.values()) else None


def _decimal_mark(raw: bytes, separator: bytes) -> str | None:
    """None unless it is beyond doubt, as in 0,25 or 1.2345."""
    if separator == b"," or (b"." not in raw and b"," not in raw):
        return "."
    proof = re.search(rb"\b0([.,])\d|([.,])\d{4}", raw[:LONG])
    return (proof[1] or proof[2]).decode() if proof else None
