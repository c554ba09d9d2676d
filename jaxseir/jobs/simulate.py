"""The `simulate` task."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from jaxseir.jobs.base import Context, Positive, TimedJob

if TYPE_CHECKING:
    from jaxseir.simulation.run import Run


class SimulateJob(TimedJob):
    """Trajectories. The fields are the arguments of `js.simulate`."""

    task: Literal["simulate"] = "simulate"
    outputs: list[str] | None = None
    stochastic: bool = False
    replicates: int | None = Field(None, ge=1)
    seed: int | None = Field(None, ge=0)
    step: Positive | None = None
    dtype: Literal["float64", "float32"] = "float64"

    def run(self, context: Context) -> "Run":
        from jaxseir.simulation.simulate import simulate

        options = self.solving() | self.fields_beyond(TimedJob)
        if self.stochastic:  # A job must give the same answer each time that it is run.
            options["seed"] = self.seed or 0
        return simulate(
            self.load_model(context), self.numbers(), progress=context.progress, **options
        )

    def restore(self, data: Mapping[str, Any], context: Context) -> "Run":
        from jaxseir.simulation.run import Run

        return Run.from_dict(data)
