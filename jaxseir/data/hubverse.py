"""Anyone's forecasts in the hubverse format, from data frames, files or a hub's folders."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxseir.core.errors import Code, DataError, unknown_name, warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.data.io.sources import MAX_BYTES
from jaxseir.data.long import LongTable
from jaxseir.data.messages import choose_one, counted, file_error, quoted, some, too_large
from jaxseir.data.truth import GROUP, LOCATION

MAX_FILES = 20_000
MAX_ROWS = 30_000_000
_MODEL = ("model_id", "model")
_REFERENCE = ("reference_date", "origin_date", "forecast_date")
_END = ("target_end_date", "target_date")
_TYPE = ("output_type", "type")
_ID = ("output_type_id", "quantile", "quantile_level")
_SUFFIXES = (".csv", ".parquet", ".csv.gz")


class Submitted:
    """Rows of quantiles and of samples.

    Attributes:
        rows: `model`, `target`, `location` and `group` as text; `reference`, `time` and `horizon`,
            of which one may be NaN; `level`, which is NaN for a sample; and `value`.
        dated: Whether the times are dates, which count days from 1970.
        notes: What was left out.
    """

    def __init__(
        self, source: object, max_bytes: int = MAX_BYTES, progress: Progress = False
    ) -> None:
        self.notes: list[str] = []
        self._kinds: set[bool | None] = set()
        self._others: set[str] = set()
        sources, parts, count = _sources(source), [], 0
        with tracking(progress, "reading", len(sources)) as advance:
            for name, each, in_folder in sources:
                try:
                    parts.append(self._read(each, name, max_bytes))
                except DataError as error:
                    if not in_folder:
                        raise
                    warn(f"left out a file: {error}")
                if (count := count + sum(map(len, parts[-1:]))) > MAX_ROWS:
                    raise too_large(f"the forecasts have over {MAX_ROWS:,} rows. Score fewer")
                advance(1)
        if not count:
            others = f", only {some(sorted(self._others))}" * bool(self._others)
            message = f"there is no row of quantiles or samples with its dates{others}"
            raise DataError(message, code=Code.MISSING)
        if len(kinds := self._kinds - {None}) > 1:
            raise DataError("some forecasts have dates and others have numbers as times")
        self.rows, self.dated = pd.concat(parts, ignore_index=True), True in kinds
        if self._others:
            self.notes.append(f"left out the rows of {some(sorted(self._others), 8)}")

    def choose_target(self, wanted: str | None) -> str | None:
        """Keeps the rows of one target, and of tables that name none. Gives its name."""
        known = sorted(set(self.rows["target"].unique()) - {""})
        if wanted is None and len(known) > 1:
            raise choose_one("the forecasts have several targets", "target", known)
        if wanted is not None and known and wanted not in known:
            raise unknown_name("target", wanted, known, "target")
        wanted = wanted or next(iter(known), None)
        if len(known) > 1:
            self.rows = self.rows.loc[self.rows["target"].isin([wanted, ""])]
            others = some(quoted(name) for name in known if name != wanted)
            self.notes.append(f"left out the other targets: {others}")
        return wanted

    def _read(self, source: object, model: str, max_bytes: int) -> pd.DataFrame:
        table = LongTable(source, ("value", *_ID), max_bytes)
        for names in (["value"], _ID):
            table.require(names)
        if sum(map(table.has, (_REFERENCE, _END, ["horizon"]))) < 2:
            table.require(_END if table.has(_REFERENCE) else _REFERENCE)
        types = pd.Series(table.labels(_TYPE, "quantile")).str.lower()
        usable = types.isin(["quantile", "sample"]).to_numpy()
        self._others |= {f"the output type {quoted(name)}" for name in types[~usable].unique()}
        table.rows, sampled = table.rows[usable], (types == "sample").to_numpy()[usable]
        times = {"reference": table.times(_REFERENCE), "time": table.times(_END)}
        times["horizon"] = table.numbers(["horizon"])
        # Such targets as the season's peak belong to no one row of the truth.
        timed = np.isfinite([*times.values()]).sum(0) > 1
        untimed = set(table.labels(["target"])[~timed])
        self._others |= {f"{quoted(name)} that have no date" for name in untimed}
        table.rows, sampled = table.rows[timed], sampled[timed]
        labels = {"model": table.labels(_MODEL, model), "target": table.labels(["target"])}
        labels |= {"location": table.labels(LOCATION), "group": table.labels(GROUP)}
        numbers = {name: column[timed] for name, column in times.items()}
        numbers |= {"value": table.numbers(["value"]), "level": np.full(len(sampled), np.nan)}
        table.rows = table.rows[~sampled]
        numbers["level"][~sampled] = levels = table.numbers(_ID).round(6)
        for at in np.flatnonzero(~((levels >= 0) & (levels <= 1)))[:1]:
            place = table.sheet.grid.place(table.sheet.lines[table.rows[at]])
            message = f"{place}: a quantile's level lies between 0 and 1, but is {levels[at]:g}"
            raise DataError(message, code=Code.OUT_OF_RANGE)
        self._kinds.add(table.dated)
        return pd.DataFrame(labels | numbers)


def _sources(source: object, name: str | None = None) -> list[tuple[str, object, bool]]:
    """Each table, after the name of its model, and whether it was only found in a folder."""
    if callable(as_table := getattr(source, "to_hubverse", None)):
        return [(name or "model", as_table(), False)]
    if isinstance(source, Mapping) and source and "value" not in source:
        return [each for key, part in source.items() for each in _sources(part, str(key))]
    if isinstance(source, list | tuple):
        return [each for part in source for each in _sources(part, name)]
    if not isinstance(source, str | os.PathLike):
        file = getattr(source, "name", "") if hasattr(source, "read") else ""
        return [(name or _model_of(Path(str(file))), source, False)]
    if not os.path.isdir(folder := Path(os.path.expanduser(source))):
        return [(name or _model_of(folder), source, False)]
    return [(name or _model_of(file), file, True) for file in _files_in(folder)]


def _files_in(folder: Path) -> list[Path]:
    folder, files = next(folder.glob("model-output"), folder), []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        tables = [name for name in names if name.lower().endswith(_SUFFIXES) and name[0] != "."]
        files += [Path(parent, name) for name in tables]
        if len(files) > MAX_FILES:
            raise too_large(f"{folder} holds over {counted(MAX_FILES, 'table')}. Score fewer")
    if not files:
        raise file_error(f"{folder} holds no CSV or Parquet file")
    return sorted(files)


def _model_of(file: Path) -> str:
    """A hub names a file `2025-01-11-team-model.csv`, in a folder `team-model`."""
    stem = re.sub(r"(?i)(\.(csv|parquet|xlsx|gz|zip|txt|tsv))+$", "", file.name)
    before, *after = (part.strip("-_ ") for part in re.split(r"\d{4}-\d\d-\d\d", stem))
    return "".join(after[-1:]) or before or file.parent.name or "model"
