"""`js.fit`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxseir.core.errors import Code, InputError, SolveError, in_field, warn
from jaxseir.core.options import BACKEND, SOLVER, DeviceLike, SolverLike, as_seed
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.filtering.particle_options import check_filtering
from jaxseir.inference.finishing import finished
from jaxseir.inference.observation.series import as_series
from jaxseir.inference.optimise.descent import ITERATIONS, Method
from jaxseir.inference.optimise.optimiser import MEMORY, lbfgs_step
from jaxseir.inference.optimise.search import Point, Search, as_starts
from jaxseir.inference.options import LEVEL, LIKELIHOOD, SMOOTHNESS, STARTS
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.unknowns import Setup
from jaxseir.inference.result import Fit
from jaxseir.inference.stochastic.fitting import fit_by_filter
from jaxseir.inference.uncertainty import derived
from jaxseir.model.model import Model
from jaxseir.runtime.background import while_compiling
from jaxseir.runtime.batches import as_mapping

ASKED = (
    "likelihood", "priors", "bounds", "start", "delay", "pieces", "smoothness", "solver", "rtol"
)  # fmt: skip
"""The options that belong to the question, as against the search for its answer."""


class Settings(NamedTuple):
    """The arguments of `fit` that are not `ASKED`."""

    guess: Point
    starts: int | list[Point]
    level: float
    seed: int
    method: Method = Method()

    @classmethod
    def checked(cls, guess: Point | None, starts: object, level: float, seed: object) -> "Settings":
        with in_field("guess"):
            guess = as_mapping(guess)
        return cls(guess, as_starts(starts), LEVEL.check(level), as_seed(seed))

    @property
    def descents(self) -> int:
        return self.starts if isinstance(self.starts, int) else len(self.starts)


@placing
def fit(
    model: ModelLike,
    data: Mapping[str, object],
    estimate: str | Iterable[str] = (),
    values: Mapping[str, object] | None = None,
    *,
    likelihood: str = LIKELIHOOD.default,
    priors: Mapping[str, object] | bool | None = None,
    guess: Point | None = None,
    bounds: Mapping[str, object] | None = None,
    start: object = None,
    delay: object = None,
    pieces: Mapping[str, object] | None = None,
    smoothness: float = SMOOTHNESS.default,
    starts: int | Sequence[Point] = STARTS.default,
    level: float = LEVEL.default,
    seed: int | None = 0,
    solver: SolverLike = SOLVER.default,
    rtol: float | None = None,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = ITERATIONS.default,
    stochastic: bool = False,
    particles: int | None = None,
    step: float | None = None,
) -> Fit:
    """Estimate values by maximum likelihood, or with priors as the posterior's mode.

    Read `fit.warnings` before trusting the result. The mode is that of the density of the values
    as they are named. The first fit of a model compiles its solve, and so do other unknowns or a
    series of a very different length. New data and new values do not.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        data: Maps a flow, compartment or definition to its `Counts`, pandas series or array.
            A `Series` gives one its own likelihood, delay, group, trials or date of reading.
        estimate: Parameters and initial values, or entries such as `"q[old]"`; a number written in
            a change or a pulse, as `"change1_when"` or `"pulse2_at"`; a name in a `delay`; or
            these. `reporting` is the share reported, at most 1 unless it has bounds. `background`
            is reports per unit of time that the model does not explain. `weekday` is seven factors
            from Monday, with the busiest held at 1, which are divided by their mean. `start` trades
            off with the seed, so fix that. `dispersion` or `sd` is estimated unless it is among
            the values. A seed is at most the number uninfected, if a flow joins it to them.
        values: What is fixed. The rest keeps the model's defaults.
        likelihood: `"negbin"`, `"poisson"`, `"normal"` with a constant `sd`, or `"lognormal"`,
            whose median is the expected value and whose `sd` is of the logarithm. A `Series` with
            trials is `"binomial"` or `"betabinomial"`.
        priors: Distributions of estimates, as in `{"gamma": "lognormal(0.2, 0.15)"}`. They are
            laid over the model's own. None for a name takes its prior away, and False takes all.
            One on a name with groups or pieces holds for each entry.
        guess: Where else to begin. None is needed.
        bounds: `(low, high)` for an estimate, with None for no further bound. Bounds that do not
            bind change neither estimates nor intervals.
        start: When the run starts, by default on the model's `start_date`, or else one period
            before the first row. So does a model with a `start_date`, a `period` and drift. With
            dates, `t` is the days since the `start_date`, or else since the start. Earlier rows
            are left out, with a note.
        delay: From event to report: a time, a distribution, or probabilities for 0, 1, 2...
            A name in a distribution, as in `"gamma(mean=lag, sd=2)"`, can be estimated.
        pieces: For a parameter or `reporting`, a piece's length or when new ones begin.
        smoothness: The standard deviation of the change in its logarithm from piece to piece,
            or in its arcsinh if it may be negative. Groups have their own, as `"beta[2,old]"`.
        starts: How many points to descend from, or a list of those points.
        level: Of the intervals.
        seed: Of the search for starting points, and of any filter.
        solver: As in `simulate`. `"auto"` turns implicit if the model proves stiff.
        rtol: The solver's relative tolerance, by default 1e-8.
        device: As in `simulate`. What is later asked of the fit runs there too.
        backend: Likewise.
        progress: True for a bar, or a function of `(done, total)`.
        optimizer: Any optax optimiser, to descend from each start on the unconstrained scales.
        iterations: The most steps that it takes. They also bound the L-BFGS of many unknowns,
            which descends from a quarter of the `starts`, and takes its standard errors from the
            Fisher information.
        stochastic: Fit the flows as discrete counts, by a particle filter, as small outbreaks need.
        particles: How many the filter has, by default 2,000.
        step: The length of its Euler-multinomial steps, by default set from the model's rates.
    """
    asked = {"bounds": bounds, "start": start, "pieces": pieces, "smoothness": smoothness}
    asked |= {"likelihood": likelihood, "delay": delay, "solver": solver, "rtol": rtol}
    problem = as_problem(load_model(model), data, estimate, values, priors=priors, **asked)
    settings = Settings.checked(guess, starts, level, seed)
    settings = settings._replace(method=Method.checked(optimizer, iterations))
    check_filtering(stochastic, particles, step)
    if stochastic:
        result = fit_by_filter(problem, *settings, particles, step, progress)
    else:
        with tracking(progress, "fitting", settings.descents + 2) as advance:
            (result,) = fit_together([problem], settings, advance)
            advance(2)
    if isinstance(result, SolveError):
        raise result
    if not result.converged:
        warn(result.warnings[0])
    return result


def as_problem(
    model: Model,
    data: object,
    estimate: object,
    values: Any,
    *,
    likelihood: str = LIKELIHOOD.default,
    delay: object = None,
    **rest: Any,
) -> Problem:
    names = estimate.split(",") if isinstance(estimate, str) else estimate
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        message = "estimate must list names, as in ['beta', 'I']. Give numbers as a guess"
        raise InputError(message, code=Code.WRONG_TYPE, field="estimate")
    for name in ("bounds", "pieces"):
        if not isinstance(given := rest.get(name), Mapping | None):
            message = f"{name} must be a mapping from names, not {given!r:.40}"
            raise InputError(message, code=Code.WRONG_TYPE, field=name)
        rest[name] = dict(given or {})
    names, series = dict.fromkeys(str(k).strip() for k in names), as_series(data, likelihood, delay)
    return Problem(model, Setup(series, tuple(names), as_mapping(values), **rest))


def fit_together(
    problems: Sequence[Problem], settings: Settings, advance: Callable[[int], None]
) -> list[Fit | SolveError]:
    """Fit problems of one signature as one batch."""
    objective, results = Objective(problems), []
    search = Search(
        objective, settings.guess, settings.seed, advance=advance, method=settings.method
    )
    with while_compiling(partial(_compile_the_rest, objective)):
        searched = search.run(settings.starts)
    for at, found in enumerate(searched):
        try:
            result = finished(objective, at, found, settings.level)
            results.append(replace(result, _method=settings.method))
        except SolveError as error:
            results.append(error)
        advance(0)
    return results


def _compile_the_rest(objective: Objective) -> None:
    """The small programs, on another core while the solve is compiled."""
    objective.compile_comparison()
    problem = objective.first
    z = np.zeros((2, len(problem.unknowns)))
    if not problem.pytrees:
        lbfgs_step(z, z[..., None] + np.eye(z.shape[1]), np.zeros((2, 2, MEMORY, z.shape[1])))
    if derived.has_r0(problem):
        derived.r0_of(problem, problem.members(z + np.nan))
