"""`js.log_likelihood`."""

from collections.abc import Mapping

import numpy as np

from jaxseir.core import options as o
from jaxseir.core.errors import Code, InputError, SolveError, warn
from jaxseir.core.placement import placing
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.filtering.particle_options import PARTICLES, USUAL_PARTICLES, check_filtering
from jaxseir.inference.filtering.particle_rows import weigh
from jaxseir.inference.filtering.particles import ParticleFilter, default_step
from jaxseir.inference.likelihood import split_values
from jaxseir.inference.observation.series import as_series
from jaxseir.inference.options import LIKELIHOOD, RTOL
from jaxseir.inference.problem.observed import Observed
from jaxseir.inference.stochastic import checks
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import Batch, as_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import START, solve


@placing
def log_likelihood(
    model: ModelLike,
    data: Mapping[str, object],
    values: Values | None = None,
    *,
    likelihood: str = LIKELIHOOD.default,
    start: object = None,
    delay: object = None,
    stochastic: bool = False,
    particles: int | None = None,
    step: float | None = None,
    seed: int | None = 0,
    solver: o.SolverLike = o.SOLVER.default,
    rtol: float | None = None,
    device: o.DeviceLike = None,
    backend: str = o.BACKEND.default,
) -> float | np.ndarray:
    """The log-likelihood that `js.fit` maximises, as a float. A batch of values gives an array.

    The arguments that are not below are those of `js.fit`. For derivatives, see `js.pure`.

    Args:
        values: The model's, with `dispersion` or `sd`, and any `reporting`, `background` or
            `weekday`. In a batch, a member that fails is NaN.
        stochastic: Of the flows as discrete counts, estimated by a particle filter. If no particle
            can give some row, it is -inf, and a warning names the row.
        particles: How many the filter has, by default 2,000.
        step: The length of its Euler-multinomial steps, by default set from the model's rates.
        seed: One seed gives one answer, and members of a batch share their random numbers. The
            spread over seeds is the Monte Carlo error.
    """
    check_filtering(stochastic, particles, step)
    if stochastic and (rtol is not None or solver != o.SOLVER.default):
        field = "solver" if rtol is None else "rtol"
        message = f"{field} is for the ODE. With stochastic=True, give a step"
        raise InputError(message, code=Code.CONFLICT, field=field)
    observed = Observed(load_model(model), as_series(data, likelihood, delay))
    given, own, first = split_values(observed, values, start)
    batch = as_batch(observed.model, given)
    members = batch.members | {
        k: np.asarray(a, float)[None] for k, a in (own | {START: first}).items()
    }
    if stochastic:
        count, rng = PARTICLES.check(particles), np.random.default_rng(o.as_seed(seed))
        solved = _filtered(
            observed, batch, members, count or USUAL_PARTICLES, o.STEP.check(step), rng
        )
    else:
        solved = _solved(
            observed, batch, members, o.SolveOptions.checked(RTOL.check(rtol), solver=solver)
        )
    found, status, culprit = solved
    if status.any():
        reason = explain(observed.model, status[at := status.argmax()], culprit[at])
        if not batch.shape:
            raise SolveError(f"{observed.model.name} failed: {reason}")
        warn(
            f"{np.count_nonzero(status):,} of {batch.size:,} members failed, and are NaN: {reason}"
        )
    found = np.where(status == 0, found, np.nan)
    return batch.unflatten(found) if batch.shape else float(found[0])


def _solved(
    observed: Observed, batch: Batch, members: Arrays, options: o.SolveOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    grid, designs = observed.data
    solved = solve(observed.model, batch, observed.observer.save(grid, members[START]), options)
    pairs = zip(observed.observer.series, designs, strict=True)
    terms = [weigh(*pair, solved.outputs, members).log_density for pair in pairs]
    return np.sum(terms, 0), solved.status, solved.culprit


def _filtered(
    observed: Observed,
    batch: Batch,
    members: Arrays,
    particles: int,
    step: float | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    checks.check_countable(observed, members, step)
    start = np.asarray(observed.observer.save(np.zeros(1), members[START]).start)
    step = step or default_step(observed.model, batch, start, observed.spacing)
    plan = ParticleFilter(observed, step)
    found = plan.run(members, particles, rng, common=True)
    for message in checks.about_rounding(observed, members) + checks.about_collapse(plan, found):
        warn(message)
    return np.where(found.collapsed < 0, found.log_likelihood, -np.inf), found.status, found.culprit
