"""Members as rows of a table: in memory, or streamed to Parquet."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxseir.core.errors import InputError
from jaxseir.core.files import check_writable, written_whole
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.work import Work

FORMAT = 1


def member_table(
    work: Work, first: int, block: np.ndarray, scenario: int, difference: bool = False
) -> dict[str, np.ndarray]:
    """One scenario's columns, from the last rows of a block whose members begin at `first`."""
    top = work.height - len(block)
    table = {
        name: block[row - top]
        for row, (at, name) in enumerate(work.varied, work.summed)
        if at == scenario
    }
    for key, rows in work.rows.items():
        mine = (key.scenario, key.difference) == (scenario, difference)
        if mine and rows.start >= top:
            numbers = block[rows.start - top : rows.stop - top].T
            curve = key.name in work.shapes
            table[f"{key.name}(t)" if curve else key.name] = numbers if curve else numbers[:, 0]
    failures, which = np.unique(block[-1], return_inverse=True)
    status = np.array([work.explain(failure) for failure in failures], object)[which]
    # These come first, and are known by their places, as a model may have taken their names.
    ours = {"member": first + np.arange(block.shape[1]), "ok": block[-1] == 0, "status": status}
    return {name + "_" * (name in table): column for name, column in ours.items()} | table


class MemberFile:
    """Parquet cannot be added to, so with a checkpoint each round is a part, joined at the end."""

    def __init__(
        self, path: str | os.PathLike[str], work: Work, checkpoint: Checkpoint | None
    ) -> None:
        self.path, self.work, self.checkpoint = check_writable(path), work, checkpoint
        if self.path.suffix.lower() != ".parquet":
            raise InputError(f"members: the name of {self.path} must end in .parquet")
        if checkpoint and checkpoint.path.resolve() == self.path.resolve():
            raise InputError("members and checkpoint need a file each")
        about = {"format": FORMAT, "times": work.solving.times.tolist(), "shapes": work.shapes}
        self._about = json.dumps(about | {"job": checkpoint and checkpoint.job}).encode()
        self._draft: Path | None = None
        self._writer: Any = None

    def resume(self, done: int) -> None:
        """Drop parts that came after the checkpoint, and refuse to go on if others are lost."""
        import pyarrow.parquet as pq

        for part in self._parts():
            if int(part.suffix[1:]) >= done:
                part.unlink()
        try:
            if done == self.work.n and not self._parts():
                whole = (pq.read_schema(self.path).metadata or {}).get(b"jaxseir") == self._about
            else:
                whole = sum(pq.read_metadata(part).num_rows for part in self._parts()) == done
        except (OSError, ValueError):
            whole = False
        if not whole:
            raise InputError(
                f"the checkpoint has done {done:,} members whose rows for {self.path} are missing. "
                "Go on without members, or begin again with a new checkpoint"
            )

    @contextmanager
    def part(self, first: int) -> Iterator[None]:
        path = f"{self.checkpoint.path}.members.{first:010}" if self.checkpoint else self.path
        with self._writing(path):
            yield

    def write(self, first: int, blocks: list[np.ndarray]) -> None:
        import pyarrow as pa

        def as_column(array: np.ndarray) -> Any:
            if array.ndim == 1:
                return pa.array(array)
            return pa.FixedSizeListArray.from_arrays(array.ravel(), array.shape[1])

        for block in blocks:
            columns = {}
            for at, scenario in enumerate(self.work.scenarios):
                table = member_table(self.work, first, block, at)
                for place, (name, array) in enumerate(table.items()):
                    shared = place < 3 or len(self.work.scenarios) == 1
                    columns[name if shared else f"{scenario.name}: {name}"] = as_column(array)
            self._append(pa.table(columns, metadata={"jaxseir": self._about}))
            first += block.shape[1]

    def finish(self) -> None:
        import pyarrow.parquet as pq

        if parts := self._parts():
            with self._writing(self.path):
                for part in parts:
                    with pq.ParquetFile(part) as file:
                        for group in range(file.num_row_groups):
                            self._append(file.read_row_group(group))
            for part in parts:
                part.unlink()

    def _parts(self) -> list[Path]:
        if self.checkpoint is None:
            return []
        stem, folder = f"{self.checkpoint.path.name}.members", self.checkpoint.path.parent
        return sorted(p for p in folder.iterdir() if p.stem == stem and p.suffix[1:].isdigit())

    @contextmanager
    def _writing(self, path: Any) -> Iterator[None]:
        with written_whole(path) as self._draft:
            try:
                yield
            finally:
                if self._writer is not None:
                    self._writer.close()
                self._writer = None

    def _append(self, table: Any) -> None:
        import pyarrow.parquet as pq

        if self._writer is None:
            text = [table.column_names[2]]
            self._writer = pq.ParquetWriter(self._draft, table.schema, use_dictionary=text)  # pyright: ignore[reportArgumentType]
        self._writer.write_table(table)
