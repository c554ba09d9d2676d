"""The tasks `r0` and `extinction`."""

from typing import Literal

from pydantic import Field, JsonValue

from jaxseir.analysis import options as o
from jaxseir.core.errors import in_field
from jaxseir.core.results import Result
from jaxseir.jobs.base import Context, SolvingJob, Time, as_numbers, field_of


class R0Job(SolvingJob):
    """R0, or an invasion or type reproduction number. The fields are the arguments of `js.r0`."""

    gives = "jaxseir.analysis.reproduction.numbers:Numbers"
    task: Literal["r0"] = "r0"
    at: Time | None = field_of(o.AT)
    of: list[str] | None = Field(None, max_length=1000, description="The infected that count")
    state: dict[str, JsonValue] | None = Field(None, description="The equilibrium that they invade")

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.reproduction.numbers import labelled
        from jaxseir.analysis.reproduction.r0 import r0

        model, values = self.load_model(context), self.numbers()
        with in_field("state"):
            state = None if self.state is None else as_numbers(self.state)
        value = r0(model, values, of=self.of, state=state, at=self.at, progress=context.progress)
        kind = "invasion" if state else "type reproduction" if self.of else "basic reproduction"
        return labelled(model, values, f"{kind} number", value)


class ExtinctionJob(SolvingJob):
    """The chance that the initial cases die out. The fields are those of `js.extinction`."""

    gives = R0Job.gives
    task: Literal["extinction"] = "extinction"
    at: Time | None = field_of(o.AT)
    until: Time | None = field_of(o.UNTIL)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.reproduction.extinction import extinction
        from jaxseir.analysis.reproduction.numbers import labelled

        model, values = self.load_model(context), self.numbers()
        value = extinction(model, values, until=self.until, at=self.at, progress=context.progress)
        return labelled(model, values, "chance of dying out", value)


JOBS = (R0Job, ExtinctionJob)
