"""Members streamed to a Parquet file, a row each."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.files import check_writable, written_whole
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.gathering import member_table
from jaxseir.studies.ensembles.work import Work

FORMAT = 1


class MemberFile:
    """Parquet cannot be added to, so with a checkpoint each round is a part, joined at the end."""

    @in_field("members")
    def __init__(
        self, path: str | os.PathLike[str], work: Work, checkpoint: Checkpoint | None
    ) -> None:
        self.path, self.work, self.checkpoint = check_writable(path), work, checkpoint
        if self.path.suffix.lower() != ".parquet":
            raise InputError(
                f"members: the name of {self.path} must end in .parquet", code=Code.FILE
            )
        if checkpoint and checkpoint.path.resolve() == self.path.resolve():
            raise InputError("members and checkpoint need a file each", code=Code.CONFLICT)
        about = {"format": FORMAT, "times": work.times.tolist(), "shapes": work.shapes}
        self._about = json.dumps(about | {"job": checkpoint and checkpoint.job}).encode()

    def resume(self, done: int) -> None:
        """Drop parts that came after the checkpoint, and refuse to go on if others are lost."""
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
                "Go on without members, or begin again with a new checkpoint",
                code=Code.FILE,
                field="members",
            )

    @contextmanager
    def writing(self, first: int | None = None) -> Iterator[None]:
        """Writes the round that begins at the member `first`, or else the whole file."""
        path = self.path
        if self.checkpoint and first is not None:
            path = f"{self.checkpoint.path}.members.{first:010}"
        with written_whole(path) as self._draft, ExitStack() as self._closing:
            self._writer: pq.ParquetWriter | None = None
            yield

    def write(self, first: int, blocks: list[np.ndarray]) -> None:
        def as_column(array: np.ndarray) -> pa.Array:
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
        if parts := self._parts():
            with self.writing():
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

    def _append(self, table: pa.Table) -> None:
        if self._writer is None:
            text = [table.column_names[2]]
            self._writer = pq.ParquetWriter(self._draft, table.schema, use_dictionary=text)  # pyright: ignore[reportArgumentType]
            self._closing.enter_context(self._writer)
        self._writer.write_table(table)
