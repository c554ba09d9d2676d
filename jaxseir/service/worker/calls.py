"""What the front can ask of a worker. Each method gives bytes that are ready to send or store."""

import hashlib
import io
import json
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache

from pydantic_core import from_json, to_json

from jaxseir import jobs, models
from jaxseir.core.errors import Code, DataError, InputError, noting_warnings
from jaxseir.core.files import csv_text
from jaxseir.core.records import Record
from jaxseir.formats import load_model
from jaxseir.jobs.data import DataJob
from jaxseir.jobs.inference import FitJob
from jaxseir.runtime.batches import as_batch
from jaxseir.runtime.clusters import connect
from jaxseir.service.answers import Answer, Refusal
from jaxseir.service.settings import Settings
from jaxseir.service.store import Admitted
from jaxseir.service.worker import catalogue, checks, peaks, sizes, summaries
from jaxseir.service.worker.checks import NO_FILES, read_job
from jaxseir.service.worker.together import Simulation, is_plain

CLUSTER_MEMBERS = 100_000
CACHED_SIMULATIONS = 16


class Calls:
    def __init__(self, settings: Settings, progress: Callable[[int, int], None]) -> None:
        self.limits, self.scheduler, self.progress = settings.limits, settings.scheduler, progress
        self._simulation = lru_cache(CACHED_SIMULATIONS)(self._shared)

    def models(self) -> bytes:
        described = [catalogue.describe(load_model(name)) for name in models.NAMES]
        return to_json([model | {"text": catalogue.model_file(model)} for model in described])

    def describe(self, body: bytes) -> bytes:
        job = read_job(body, "simulate")
        with noting_warnings() as noted:
            model = checks.checked_model(job, self.limits)
            if sizes.members(job, model) > 1:
                message = "give one set of values, not a batch"
                raise InputError(message, code=Code.WRONG_SHAPE, field="values")
            return to_json(catalogue.describe(model, job.numbers()) | {"warnings": noted})

    def quick(self, task: str, body: bytes) -> bytes:
        """The result's own fields, and the warnings that came with it."""
        job = read_job(body, "simulate" if task == "peaks" else task)
        with noting_warnings() as noted:
            checks.check_job(job, self.limits, quick=True)
            if task == "peaks":
                result = peaks.run_with_peaks(job)
            else:
                result = self._flagging(job, noted).to_dict()
        warnings = list(dict.fromkeys([*result.get("warnings", ()), *noted]))
        return self._encoded(result | {"warnings": warnings})

    def together(self, shared: bytes, bodies: list[bytes]) -> list[Answer | None]:
        """For `simulate` requests that are `shared` but for their values. None: send it alone."""
        if simulation := self._simulation(shared):
            return simulation.together(bodies, self.limits.quick_numbers)
        return [None] * len(bodies)

    def admit(self, body: bytes) -> Admitted:
        job = read_job(body)
        with noting_warnings():
            model = checks.check_job(job, self.limits, quick=False)
            checks.check_data(job)
        description = job.model_dump(mode="json", exclude_unset=True)
        digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
        about = summaries.about(description)
        return Admitted(description["task"], model[:200], to_json(description), digest, about)

    def job(self, description: bytes) -> bytes:
        job = read_job(description)
        address = self.scheduler
        cluster = connect(address) if address and self._is_large(job) else nullcontext()
        try:
            with noting_warnings() as noted, cluster as client:
                result = job.run(jobs.Context(None, self.progress, client))
        except InputError as error:
            if error.field == "scheduler":  # The operator's address is at fault, and not the job.
                raise Refusal(503, str(error)) from None
            raise
        return self._encoded(jobs.record(job, result, noted))

    def export(self, stored: bytes, kind: str) -> bytes:
        with noting_warnings():
            result = jobs.restore(from_json(stored), NO_FILES)
            if kind == "txt":
                return result.summary().encode(errors="replace")
            if kind == "png":
                result.plot().savefig(image := io.BytesIO(), format="png")
                return image.getvalue()
            frame = result.to_frame()
        return csv_text(frame).encode() if kind == "csv" else frame.to_parquet(index=False)

    def _flagging(self, job: jobs.Job, noted: list[str]) -> jobs.Result:
        """Run a job, but let a single `simulate` that fails say so in `ok`, as in a batch."""
        if is_plain(job):
            model = job.load_model(NO_FILES)
            if not (batch := as_batch(model, job.numbers())).shape:
                run = Simulation(job, model).alone(batch)
                noted += [] if run.ok else [f"the run failed: {run.status}"]
                return run
        try:
            return job.run(jobs.Context(None, self.progress))
        except DataError as error:
            # A doubt's `choices` name the option that settles it, and its field is the source.
            if isinstance(job, DataJob) and (error.code == Code.AMBIGUOUS or not error.field):
                error.field = "data"
            raise

    def _shared(self, description: bytes) -> Simulation | None:
        """None if requests like this one are not solved together."""
        job = read_job(description, "simulate")
        with noting_warnings() as noted:
            checks.check_job(job, self.limits, quick=True)
            simulation = Simulation(job, job.load_model(NO_FILES)) if is_plain(job) else None
        return simulation if simulation and simulation.small and not noted else None

    def _is_large(self, job: jobs.Job) -> bool:
        if isinstance(job, sizes.STREAMED):
            return sizes.members(job, checks.checked_model(job, self.limits)) >= CLUSTER_MEMBERS
        return isinstance(job, FitJob) and job.by is not None

    def _encoded(self, content: Record) -> bytes:
        encoded = to_json(content, inf_nan_mode="null")
        if len(encoded) > self.limits.result_bytes:
            raise self.limits.refusal("result_bytes", f"the result has {len(encoded):,} bytes")
        return encoded
