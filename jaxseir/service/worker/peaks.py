"""A run with its peaks from one solve. Read off the output times, a peak would be too low."""

from dataclasses import replace

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.records import Record, plain
from jaxseir.jobs import Job
from jaxseir.runtime.batches import as_batch
from jaxseir.service.worker.checks import NO_FILES
from jaxseir.service.worker.together import Simulation, is_plain
from jaxseir.simulation.simulate import as_run
from jaxseir.simulation.solve import solve
from jaxseir.studies.measures import own_outputs


def run_with_peaks(job: Job) -> Record:
    """Adds the `peaks` and `peak_times` of whole outputs, each summed over its groups."""
    if not is_plain(job):
        message = "peaks are found for deterministic runs in float64. Use /v1/ensemble"
        raise InputError(message, code=Code.UNSUPPORTED)
    model = job.load_model(NO_FILES)
    asked, batch = Simulation(job, model), as_batch(model, job.numbers())
    names = tuple(part.text for part in asked.parts if part.text in own_outputs(model))
    save = replace(asked.save, peaks=names)
    solved = solve(model, batch, save, asked.options)
    run = as_run(model, batch, save, asked.parts, solved)
    if not (batch.shape or run.ok):
        warn(f"the run failed: {run.status}")
    found = {"peaks": solved.peaks, "peak_times": solved.peak_times}
    return run.to_dict() | {
        key: {name: plain(batch.unflatten(own[name])) for name in names}
        for key, own in found.items()
    }
