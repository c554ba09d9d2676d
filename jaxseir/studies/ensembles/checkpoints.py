"""An ensemble's progress on disk, as NumPy arrays and a JSON header."""

import hashlib
import json
import logging
import os
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.core.files import WriteError, written_whole
from jaxseir.core.records import Record
from jaxseir.model.identity import lasting_fingerprint
from jaxseir.model.transforms import event_values
from jaxseir.stats.summaries import Moments, MomentTree
from jaxseir.studies.ensembles.sources import Source
from jaxseir.studies.ensembles.work import Summary, Work

FORMAT = 1


class Checkpoint:
    """A file that belongs to one job. It is never written over unless it is that job's."""

    def __init__(self, path: Path, work: Work, source: Source) -> None:
        self.path, self.work, self.job = path, work, _describe(work, source)
        self.failure: WriteError | None = None

    def save(self, total: Summary) -> None:
        """A write that fails is kept as `failure`, until one succeeds. The work can go on."""
        try:
            self._write(total)
            self.failure = None
        except WriteError as failure:
            if not self.failure:
                logging.getLogger("jaxseir").warning("%s. Going on without it", failure)
            self.failure, failure.field = failure, "checkpoint"

    def _write(self, total: Summary) -> None:
        nodes = total.tree.nodes
        header = {"jaxseir_checkpoint": FORMAT, "job": self.job, "done": total.size}
        header |= {"stiff": total.stiff, "failures": list(total.failures.items())}
        header |= {"nodes": [node[:3] for node in nodes], "seed": self.work.seed}
        arrays = total.sketch.to_arrays() | {"moments": np.array([node[3:] for node in nodes])}
        if total.columns:
            total.columns = [np.concatenate(total.columns, axis=1)]
            arrays["columns"] = total.columns[0]
        with written_whole(self.path) as draft, open(draft, "wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())

    def load(self) -> Summary | None:
        """What was done, or None if there is no file yet."""
        if not self.path.exists():
            return None
        with _opened(self.path) as (header, arrays):
            if other := [k for k, digest in self.job.items() if header["job"][k] != digest]:
                raise InputError(
                    f"{self.path} is the checkpoint of a different job, which differs in "
                    f"{'; '.join(other)}. Run that job, or name another file",
                    code=Code.CONFLICT,
                    field="checkpoint",
                )
            pairs = zip(header["nodes"], arrays["moments"], strict=True)
            tree = MomentTree(Moments(*place, *sums) for place, sums in pairs)
            sketch = self.work.new_sketch()
            sketch.restore(arrays)
            columns = [arrays["columns"]] if self.work.first_kept < self.work.height else []
            failures = Counter(dict(header["failures"]))
            return Summary(header["done"], tree, failures, header["stiff"], sketch, columns)


def saved_seed(path: Path) -> int | None:
    if not path.exists():
        return None
    with _opened(path) as (header, _):
        return header.get("seed")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Record, Mapping[str, np.ndarray]]]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            header = json.loads(str(arrays["header"]))
            if (found := header["jaxseir_checkpoint"]) != FORMAT:
                raise InputError(
                    f"{path} is a checkpoint of format {found}, and this release reads "
                    f"format {FORMAT}",
                    code=Code.UNSUPPORTED,
                    field="checkpoint",
                )
            yield header, arrays
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error):
        message = f"{path} is not an ensemble's checkpoint, or is damaged. Name another file"
        raise InputError(message, code=Code.FILE, field="checkpoint") from None


def _describe(work: Work, source: Source) -> dict[str, str]:
    """A digest of each thing that the answer depends on."""
    o, inputs = work.options, [each.inputs for each in work.scenarios]
    models = [(lasting_fingerprint(s.model), event_values(s.model)) for s in work.scenarios]
    drawn = [[(d.label, str(d.distribution)) for d in each.drawn] for each in inputs]
    first_rows = source.chunk(0, 64).rows
    parts = {
        "the model (or JAX's version)": (models, jax.__version__),
        "the values": [drawn, [(i.fixed, i.listed) for i in inputs], source.axes, first_rows],
        "n": work.n,
        "the seed or the sampling": (work.seed, work.sampling),
        "the times": (work.times, work.scenarios[0].save.start),
        "the outputs, measures or thresholds": [tuple(key) for key in work.rows],
        "the solver's options": (repr(o.solver), o.rtol, o.atol, o.max_steps, o.dtype),
    }
    return {part: _digest(thing) for part, thing in parts.items()}


def _digest(thing: object) -> str:
    leaves, tree = jax.tree.flatten(thing)
    digest = hashlib.sha256(str(tree).encode())
    for leaf in leaves:
        array = isinstance(leaf, np.ndarray)
        digest.update(repr(leaf.shape).encode() + leaf.tobytes() if array else repr(leaf).encode())
    return digest.hexdigest()
