"""Members streamed to a Parquet file, a row each."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.files import WriteError, check_writable, claim_output, written_whole
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.gathering import member_table
from jaxseir.studies.ensembles.work import Work

FORMAT = 1


class MemberFile:
    """Parquet cannot be added to, so with a checkpoint each round is a part, joined at the end.

    A write that fails is kept as `failure`, and ends the writing but not the work.
    """

    @in_field("members")
    def __init__(
        self, path: str | os.PathLike[str], work: Work, checkpoint: Checkpoint | None
    ) -> None:
        self.path, self.work, self.checkpoint = claim_output(path, "members"), work, checkpoint
        self.failure: WriteError | None = None
        if self.path.suffix.lower() != ".parquet":
            raise InputError(
                f"members: the name of {self.path} must end in .parquet", code=Code.FILE
            )
        check_writable(self._path_of(0))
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
        self._writer: pq.ParquetWriter | None = None
        self._file = ExitStack()
        if not self.failure:
            with self._noting_failure():
                self._draft = self._file.enter_context(written_whole(self._path_of(first)))
        with self._file:
            yield
            with self._noting_failure():
                if self._writer and not self.failure:
                    self._writer.close()
                self._file.close()

    def write(self, first: int, blocks: list[np.ndarray]) -> None:
        def as_column(array: np.ndarray) -> pa.Array:
            if array.ndim == 1:
                return pa.array(array)
            return pa.FixedSizeListArray.from_arrays(array.ravel(), array.shape[1])

        for block in blocks if not self.failure else ():
            columns = {}
            for at, scenario in enumerate(self.work.scenarios):
                table = member_table(self.work, first, block, at)
                for place, (name, array) in enumerate(table.items()):
                    shared = place < 3 or len(self.work.scenarios) == 1
                    columns[name if shared else f"{scenario.name}: {name}"] = as_column(array)
            with self._noting_failure():
                self._append(pa.table(columns, metadata={"jaxseir": self._about}))
            first += block.shape[1]

    def finish(self) -> None:
        if not self.failure and (parts := self._parts()):
            with self.writing(), self._noting_failure():
                for part in parts:
                    with pq.ParquetFile(part) as file:
                        for group in range(file.num_row_groups):
                            self._append(file.read_row_group(group))
            for part in parts if not self.failure else ():
                part.unlink()

    def _path_of(self, first: int | None) -> Path:
        if self.checkpoint is None or first is None:
            return self.path
        return Path(f"{self.checkpoint.path}.members.{first:010}")

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            try:
                yield
            except OSError:
                with self._file:  # The draft goes at once, since the disk may be full.
                    raise
        except WriteError as failure:
            self.failure, failure.field = failure, "members"
            logging.getLogger("jaxseir").warning("%s. Going on without it", failure)

    def _parts(self) -> list[Path]:
        if self.checkpoint is None:
            return []
        stem, folder = f"{self.checkpoint.path.name}.members", self.checkpoint.path.parent
        return sorted(p for p in folder.iterdir() if p.stem == stem and p.suffix[1:].isdigit())

    def _append(self, table: pa.Table) -> None:
        if self.failure:
            return
        if self._writer is None:
            text = [table.column_names[2]]
            self._writer = pq.ParquetWriter(self._draft, table.schema, use_dictionary=text)  # pyright: ignore[reportArgumentType]
            self._file.callback(_close_quietly, self._writer)
        self._writer.write_table(table)


def _close_quietly(writer: pq.ParquetWriter) -> None:
    """A draft that is being dropped needs no footer, and may have no room for one."""
    with suppress(OSError):
        writer.close()
    writer.is_open = False
