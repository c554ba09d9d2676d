"""The `simulate` task."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from jaxseir.core import options as o
from jaxseir.jobs.base import Context, TimedJob, field_of

if TYPE_CHECKING:
    from jaxseir.simulation.run import Run


class SimulateJob(TimedJob):
    """Trajectories. The fields are the arguments of `js.simulate`."""

    gives = "jaxseir.simulation.run:Run"
    task: Literal["simulate"] = "simulate"
    outputs: list[str] | None = None
    stochastic: bool = field_of(o.STOCHASTIC)
    replicates: int | None = field_of(o.REPLICATES)
    seed: int | None = field_of(replace(o.SEED, default=None))
    step: float | None = field_of(o.STEP)
    dtype: str = field_of(o.DTYPE)

    def run(self, context: Context) -> "Run":
        from jaxseir.simulation.simulate import simulate

        model = self.load_model(context)
        options = self.solving(model) | self.fields_beyond(TimedJob)
        if self.stochastic:  # A job must give the same answer each time that it is run.
            options["seed"] = o.SEED.check(self.seed)
        return simulate(model, self.numbers(), progress=context.progress, **options)
