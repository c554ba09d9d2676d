"""An ensemble's progress on disk, as NumPy arrays and a JSON header."""

import hashlib
import json
import os
import zipfile
import zlib
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxseir.core.errors import InputError
from jaxseir.core.files import check_writable, written_whole
from jaxseir.model.dynamics import Instant, initial_state, parameters
from jaxseir.model.parts import value_of
from jaxseir.model.spec import layout_of
from jaxseir.runtime.programs import precision
from jaxseir.stats.summaries import Moments, MomentTree
from jaxseir.studies.ensembles.sources import Source
from jaxseir.studies.ensembles.work import Scenario, Summary, Work
from jaxseir.studies.measures import own_outputs

FORMAT = 1


class Checkpoint:
    """A file that belongs to one job. It is never written over unless it is that job's."""

    def __init__(self, path: str | os.PathLike[str], work: Work, source: Source) -> None:
        self.path, self.job = check_writable(path), _describe(work, source)

    def save(self, total: Summary) -> None:
        assert total.sketch is not None
        nodes = total.tree.nodes
        header = {"jaxseir_checkpoint": FORMAT, "job": self.job, "done": total.size}
        header |= {"stiff": total.stiff, "failures": list(total.failures.items())}
        header |= {"nodes": [node[:3] for node in nodes]}
        arrays = total.sketch.to_arrays() | {"moments": np.array([node[3:] for node in nodes])}
        if total.columns:
            total.columns = [np.concatenate(total.columns, axis=1)]
            arrays["columns"] = total.columns[0]
        with written_whole(self.path) as draft, open(draft, "wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())

    def load(self, work: Work) -> Summary | None:
        """What was done, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                return self._summary(json.loads(str(arrays["header"])), arrays, work)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error):
            raise InputError(
                f"{self.path} is not an ensemble's checkpoint, or is damaged. Name another file"
            ) from None

    def _summary(self, header: dict[str, Any], arrays: Any, work: Work) -> Summary:
        if header["jaxseir_checkpoint"] != FORMAT:
            raise InputError(
                f"{self.path} is a checkpoint of format {header['jaxseir_checkpoint']}, and this "
                f"release reads format {FORMAT}"
            )
        if other := [part for part, digest in self.job.items() if header["job"][part] != digest]:
            raise InputError(
                f"{self.path} is the checkpoint of a different job, which differs in "
                f"{'; '.join(other)}. Run that job, or name another file"
            )
        pairs = zip(header["nodes"], arrays["moments"], strict=True)
        tree = MomentTree(Moments(*place, *sums) for place, sums in pairs)
        sketch = work.new_sketch()
        sketch.restore(arrays)
        columns = [arrays["columns"]] if work.first_kept < work.height else []
        failures = Counter(dict(header["failures"]))
        return Summary(header["done"], tree, failures, header["stiff"], sketch, columns)


def _describe(work: Work, source: Source) -> dict[str, str]:
    """A digest of each thing that the answer depends on."""
    solving, inputs = work.solving, [each.inputs for each in work.scenarios]
    drawn = [[(d.label, str(d.distribution)) for d in each.drawn] for each in inputs]
    first_rows = source.rows(0, min(work.n, 64), work.n)
    solver = repr(solving.solver)
    parts = {
        "the model (or JAX's version)": [_equations(each) for each in work.scenarios],
        "the values": [drawn, [(i.fixed, i.listed) for i in inputs], source.axes, first_rows],
        "n": work.n,
        "the seed or the sampling": (work.seed, work.sampling),
        "the times": (solving.times, solving.start),
        "the outputs, measures or thresholds": [tuple(key) for key in work.rows],
        "the solver's options": (solver, solving.auto, solving.accuracy, str(solving.dtype)),
    }
    return {part: _digest(thing) for part, thing in parts.items()}


def _digest(thing: Any) -> str:
    leaves, tree = jax.tree.flatten(thing)
    digest = hashlib.sha256(str(tree).encode())
    for leaf in leaves:
        array = isinstance(leaf, np.ndarray)
        digest.update(repr(leaf.shape).encode() + leaf.tobytes() if array else repr(leaf).encode())
    return digest.hexdigest()


def _equations(scenario: Scenario) -> str:
    """The model as a program, since a Python function has no lasting name for what it computes."""
    model, plan = scenario.plan.model, scenario.plan
    known = own_outputs(model)

    def everything(t: Any, state: Any, values: Any) -> Any:
        now, p = Instant(model, t, state, values), parameters(model, values)
        outputs = [now.output(name) for name in (*plan.outputs, *plan.peaks) if name in known]
        timing = [
            [getattr(pulse, name, None) for name in ("every", "start", "until")]
            + list(pulse.at or ())
            for pulse in model.pulses
        ]
        times = [[None if when is None else value_of(when, p) for when in row] for row in timing]
        after = [now.after(pulse) for pulse in model.pulses]
        return (
            now.derivative,
            now.new_infections,
            outputs,
            times,
            after,
            initial_state(model, values),
        )

    values = {name: array[0] for name, array in scenario.inputs.fixed.items()}
    with precision():
        program = jax.jit(everything).lower(
            0.0, {s: values[s] for s in layout_of(model).states}, values
        )
    return program.as_text() + repr(layout_of(model).bounds)
