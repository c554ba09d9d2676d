"""How much work a job asks for, found without doing any of it."""

import math

from jaxseir.core.calendar import run_times
from jaxseir.core.errors import in_field
from jaxseir.jobs import Job
from jaxseir.jobs.analysis import MapJob
from jaxseir.jobs.base import TimedJob, as_numbers
from jaxseir.jobs.ensemble import CompareJob, EnsembleJob, SobolJob
from jaxseir.jobs.sensitivity import SensitivityJob
from jaxseir.jobs.simulate import SimulateJob
from jaxseir.model.axes import split_index
from jaxseir.model.model import Model
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.parts import as_parts
from jaxseir.simulation.saving import as_times
from jaxseir.studies.draws import split_values
from jaxseir.studies.ensembles.sources import DEFAULT_MEMBERS
from jaxseir.studies.global_sensitivity.verb import MOST_POINTS

STREAMED = (EnsembleJob, CompareJob, SobolJob)
"""The tasks that keep summaries of their members, and not each one's numbers."""


@in_field("values")
def members(job: Job, model: Model) -> int:
    """The members that are solved."""
    # A likelihood or a scenario has values that the model does not know.
    given = job.values | (vary if isinstance(vary := getattr(job, "vary", None), dict) else {})
    known, drawn = layout_of(model).defaults, []
    values = {key: given[key] for key in given if split_index(key)[0] in known}
    if isinstance(vary, dict):
        values, drawn = split_values(model, values)
    count = _broadcast([as_batch(model, {k: v}).shape for k, v in as_numbers(values).items()])
    if isinstance(job, EnsembleJob | CompareJob):
        count *= math.prod(map(_rows, [*(job.axes or {}).values(), job.table]))
        count = max(count, job.n or (DEFAULT_MEMBERS if count == 1 else 1))
        return count * (1 + len(job.scenarios) if isinstance(job, CompareJob) else 1)
    if isinstance(job, SobolJob):
        return (job.n or MOST_POINTS) * (len(drawn) + 2)
    if isinstance(job, MapJob):
        return math.prod(job.points if len(axis) == 2 else len(axis) for axis in job.axes.values())
    return count * (getattr(job, "replicates", None) or getattr(job, "n", None) or 1)


def _broadcast(shapes: list[tuple[int, ...]]) -> int:
    """NumPy's own would refuse a size past 2**63, where we want to name our limit."""
    longest = max(map(len, shapes), default=0)
    axes = zip(*((1,) * (longest - len(shape)) + shape for shape in shapes), strict=True)
    return math.prod(map(max, axes))


def _rows(table: object) -> int:
    if isinstance(table, dict):
        return max(map(_rows, table.values()), default=1)
    return len(table) if isinstance(table, list) else 1


def numbers(job: Job, model: Model) -> int:
    """The numbers that each member gives."""
    if not isinstance(job, TimedJob):
        return 1
    layout = layout_of(model)
    times, _ = as_times(*run_times(model.start_date, job.grid(model), job.start))
    outputs = [split_index(text)[0] for text in getattr(job, "outputs", None) or model.compartments]
    if isinstance(job, SimulateJob):
        as_parts(model, job.outputs)
    shapes = [output_shape(model, name) for name in outputs]
    each = len(times) * sum(map(math.prod, shapes))
    if not isinstance(job, SensitivityJob):
        return each
    if job.measures and not job.outputs:
        each = len(job.measures) * math.prod(layout.group_shape)
    inputs = sum(math.prod(layout.shapes.get(name, ())) for name in job.by or layout.shapes)
    return each * (1 + inputs)
