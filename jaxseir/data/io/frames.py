"""Data frames, series and Parquet files to a grid."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxseir.core.errors import DataError, Error
from jaxseir.data.messages import file_error, too_large
from jaxseir.data.parse.grid import Grid, as_text, check_size, tidied


def frame_grid(source: object, max_cells: int, name: str = "the data frame") -> Grid:
    frame = _as_frame(source)
    check_size(name, *frame.shape, max_cells)
    texts, exact = [""], set()
    codes = np.zeros((len(frame) + 1, frame.shape[1]), np.int32)
    for at, (title, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.end_time
        elif column.dtype.kind == "m":
            column = column / pd.Timedelta(days=1)
        try:
            index, distinct = pd.factorize(column)
        except TypeError:  # cells that hold lists
            index, distinct = pd.factorize(column.astype(str))
        codes[0, at] = len(texts)
        codes[1:, at] = np.where(index < 0, 0, index + len(texts) + 1)
        titles = title if isinstance(title, tuple) else (title,)
        texts.append(" ".join(as_text(part, exact) for part in titles) or f"column {at + 1}")
        texts += [as_text(cell, exact) for cell in distinct]
    grid = tidied(name, texts, codes, np.arange(1, len(codes) + 1))
    return replace(grid, exact=exact, headed=True)


def _as_frame(source: Any) -> pd.DataFrame:
    source = source.to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(source, pd.Series):
        frame, unnamed = source.to_frame("value" if source.name is None else source.name), "time"
    else:
        try:
            frame, unnamed = pd.DataFrame(source), "index"
        except (TypeError, ValueError) as error:
            raise DataError(f"these columns make no table: {error}") from None
        if frame.columns.equals(pd.RangeIndex(frame.shape[1])) and frame.shape[1] < 4:
            frame = frame.rename(columns=lambda at: f"column {at + 1}")
        if frame.index.names == [None] and frame.index.dtype.kind in "iu":
            if frame.shape[1] != 1 or frame.dtypes.iloc[0].kind not in "iuf":
                return frame
            unnamed = "time"
    # An index that repeats a column adds nothing.
    if frame.index.names == [frame.index.name] and frame.index.name in frame.columns:
        return frame
    titles = [unnamed if title is None else title for title in frame.index.names]
    return frame.reset_index(names=titles, allow_duplicates=True)


def parquet_grid(raw: bytes, name: str, max_bytes: int, max_cells: int) -> Grid:
    """Text is left in its dictionaries, so one long string in many rows is held once."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        rows = max(about.num_rows, sum(group.num_rows for group in groups))
        check_size(name, rows, about.num_columns, max_cells // 2)
        flat = [field for field in about.schema.to_arrow_schema() if not field.type.num_fields]
        fixed = sum(column.length for column in about.schema if column.length > 0)
        chunks = [group.column(at) for group in groups for at in range(about.num_columns)]
        if sum(chunk.total_uncompressed_size for chunk in chunks) + rows * fixed > max_bytes:
            raise too_large(f"{name} unpacks to more than {max_bytes:,} bytes, the limit")
        columns = [field.name for field in flat]
        file = pq.ParquetFile(io.BytesIO(raw), read_dictionary=columns)
        return frame_grid(file.read(columns, use_pandas_metadata=True), max_cells, name)
    except Error:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise file_error(f"{name} cannot be opened as Parquet: {error}") from None
