"""`js.optimal_control`: check the question, search, and verify the answer."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxseir.core.calendar import Moment, Times, days_since, run_times
from jaxseir.core.errors import Code, InputError, SolveError, in_field, unknown_name, warn
from jaxseir.core.options import SEED, SOLVER, SolveOptions, SolverLike, as_seed
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.axes import split_index
from jaxseir.model.dynamics import parameters
from jaxseir.model.model import Model
from jaxseir.model.parts import Quantity, Rate, TimeVarying, Values, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_bounds
from jaxseir.runtime.batches import Batch, as_batch, as_mapping, resolved
from jaxseir.simulation.parts import axes_by_name, groups_of
from jaxseir.simulation.saving import as_times
from jaxseir.studies.control.optimiser import MET, Search, Trial
from jaxseir.studies.control.options import DEFAULT_RTOL, KNOTS, MAX_ITERATIONS, MEMBERS
from jaxseir.studies.control.problem import Bounds, Levels, Outcome, Problem
from jaxseir.studies.control.result import Constraint, ControlPlan
from jaxseir.studies.draws import drawn_batch, split_values

TIGHTENINGS = 6


def optimal_control(
    model: ModelLike,
    controls: Mapping[str, tuple[Quantity, Quantity]],
    values: Values | None = None,
    *,
    cost: str | Rate,
    times: Times,
    final_cost: str | Rate | None = None,
    cap: Mapping[str, float] | None = None,
    budget: Mapping[str, float] | float | None = None,
    knots: Times | None = None,
    n: int | None = None,
    seed: int | None = SEED.default,
    max_iterations: int = MAX_ITERATIONS.default,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverLike = SOLVER.default,
    max_steps: int | None = None,
    progress: Progress = False,
) -> ControlPlan:
    """Choose parameters as functions of time, to minimise the integral of `cost` over the run.

    The answer is a local optimum. A plan that did not converge, or breaks a constraint, warns.
    The search starts from the best of five constant plans and doing nothing. It checks a cap at the
    knots and midway, then solves for the true peak and tightens the cap where that is over, until
    it is met to 0.1%. Where the best control jumps, the plan ramps over one interval between knots.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        controls: `(low, high)` for each parameter that may vary in time. One with groups gets a
            curve for each.
        values: Parameters and initial values. A batch, or a distribution such as
            `"uniform(0.2, 0.4)"`, makes an ensemble: one plan minimises the mean cost, and the
            constraints hold for every member.
        cost: The running cost: an expression in the model's names, or a function of `(t, y, p)`.
        times: The output times. The run ends at the last.
        final_cost: A cost that is added at the end.
        cap: The most that an output or an expression may ever be, as in `{"I": 100}`. For a flow,
            it caps the rate.
        budget: The most that the integral of a flow or an expression may be, as in
            `{"u * S": 500}`. A number limits the integral of the sum of the controls.
        knots: The times between which a control is a straight line, or how many of them to space
            evenly. By default 101, and at most 2,000.
        n: How many members to draw from distributions, by default 32.
        seed: The seed of those draws. None draws a fresh one.
        max_iterations: The most steps that the optimiser may take.
        start, rtol, atol, solver, max_steps, progress: As in `simulate`, but `rtol` is 1e-8.
    """
    model = load_model(model)
    bounds = _bounds(model, controls)
    times, start = as_times(*run_times(model.start_date, times, start))
    options = SolveOptions.checked(DEFAULT_RTOL if rtol is None else rtol, atol, solver, max_steps)
    cap, budget = _limits(cap, "cap"), _limits(_named(budget, model, bounds), "budget")
    if times[-1] <= start:
        raise InputError("times must span a period for the controls to act in", field="times")
    knots = _knots(model, knots, start, times[-1])
    batch = _members(model, as_mapping(values), n, seed)
    max_iterations = MAX_ITERATIONS.given(max_iterations)
    problem = Problem(model, batch, bounds, (cost, final_cost), cap, budget, knots, options)
    nothing = _doing_nothing(model, batch, bounds, len(knots))
    baseline = problem.outcome(nothing, times, "doing nothing")

    with tracking(progress, "optimising, iterations used", max_iterations) as advance:
        search = Search(
            problem.evaluate, problem.limits.shape, options.rtol, max_iterations, advance
        )
        trial, levels, outcome = _optimise(problem, search, nothing, times)

    named = [*(("cap", name) for name in cap), *(("budget", name) for name in budget)]
    limits = [*cap.values(), *budget.values()]
    reached = zip(named, limits, outcome.used.max(0), baseline.used.max(0), strict=True)
    at_times = partial(np.interp, times, knots)
    plan = ControlPlan(
        name=model.name,
        times=times,
        controls={name: np.apply_along_axis(at_times, 0, level) for name, level in levels.items()},
        cost=float(outcome.cost.mean()),
        baseline_cost=float(baseline.cost.mean()),
        converged=bool(search.converged),
        gap=search.gap(trial),
        iterations=search.iterations,
        constraints=tuple(
            Constraint(*what, float(limit), float(now), float(idle), bool(now <= limit * (1 + MET)))
            for what, limit, now, idle in reached
        ),
        knots=knots,
        levels=levels,
        bounds={name: (float(a.min()), float(b.max())) for name, (a, b) in bounds.items()},
        costs=batch.unflatten(outcome.cost)[()],
        trajectories={k: batch.unflatten(v) for k, v in outcome.trajectories.items()},
        baseline_trajectories={k: batch.unflatten(v) for k, v in baseline.trajectories.items()},
        groups=groups_of(model),
        start_date=model.start_date,
        axes=axes_by_name(model, bounds),
        _model=with_shared_values(model, values),
    )
    _warn_of_shortfalls(plan, search.blocked)
    return plan


def with_shared_values(model: Model, values: Values | None) -> Model:
    """The model whose defaults are those of `values` that every member has."""
    fixed, drawn = split_values(model, as_mapping(values))
    batch, varied = as_batch(model, fixed), {each.name for each in drawn}
    given = {split_index(key)[0] for key in fixed} - varied
    names = [k for k in (*model.parameters, *model.compartments) if k in given]
    shared = [name for name in names if len(batch.members[name]) == 1]
    return model.with_parameters(**{k: v[0] for k, v in resolved(model, batch, shared).items()})


def _optimise(
    problem: Problem, search: Search, nothing: Levels, times: np.ndarray
) -> tuple[Trial, Levels, Outcome]:
    constant = [np.full(problem.size, share) for share in (0.5, 0.1, 0.3, 0.7, 0.9)]
    trial = search.begin([*constant, problem.shares(nothing)])
    if not np.isfinite(trial.merit):
        problem.outcome(problem.levels(trial.shares), times, "every first guess at a plan")
        raise SolveError(
            "the cost has no finite gradient. Look for a root, a power or a logarithm of zero"
        )
    limits, tightenings = problem.limits.copy(), 0
    while True:
        trial = search.minimise(trial)
        levels = problem.levels(trial.shares)
        outcome = problem.outcome(levels, times, "the plan")
        # The search sees a cap at its checks alone. Lower it where the curve is over in between.
        over = outcome.near_checks / limits
        done = not search.converged or tightenings == TIGHTENINGS
        if over.max(initial=0) <= 1 + MET or done:
            return trial, levels, outcome
        problem.limits, tightenings = problem.limits / np.maximum(over, 1), tightenings + 1


def _warn_of_shortfalls(plan: ControlPlan, blocked: bool) -> None:
    for unmet in (constraint for constraint in plan.constraints if not constraint.met):
        warn(
            f"the plan does not meet the {unmet.kind} on {unmet.name}: it reaches "
            f"{unmet.reached:.6g}, against {unmet.limit:g}. It may be that no plan within the "
            "bounds can. Widen them, or raise the limit"
        )
    if blocked and not plan.converged:
        warn(
            "the search stopped short, because the better plans nearby cannot be solved. If they "
            "take a compartment below zero, make the controlled outflow vanish as it empties"
        )
    elif plan.feasible and not plan.converged:
        warn(
            f"the plan had not converged after {plan.iterations} iterations: its gap is "
            f"{plan.gap:.1g}. Try a larger max_iterations, or fewer knots"
        )


@in_field("controls")
def _bounds(model: Model, controls: Mapping[str, tuple[Quantity, Quantity]]) -> Bounds:
    if not isinstance(controls, Mapping) or not controls:
        message = "controls must map parameters to their bounds, as in {'u': (0, 0.9)}"
        raise InputError(message, code=Code.WRONG_TYPE)
    bounds, layout = {}, layout_of(model)
    for name, pair in controls.items():
        if name not in model.parameters:
            raise unknown_name("parameter to control", name, model.parameters)
        if any(isinstance(change, TimeVarying) and change.name == name for change in model.changes):
            raise InputError(f"{name!r} already varies in time in this model", code=Code.CONFLICT)
        _check_not_read_by_changes(model, name)
        try:
            low, high = (
                np.broadcast_to(as_numbers(name, end, layout.groups_of(name)), layout.shapes[name])
                for end in pair
            )
        except (TypeError, ValueError):
            message = f"the bounds of {name!r} must be a pair, (low, high), not {pair!r:.60}"
            raise InputError(message, code=Code.WRONG_TYPE) from None
        if not np.isfinite(high - low).all() or np.any(low > high) or np.all(low == high):
            message = f"the bounds of {name!r} must be finite, with low below high: {pair}"
            raise InputError(message, code=Code.OUT_OF_RANGE)
        check_bounds(model, name, np.array([low, high]))
        bounds[name] = low, high
    return bounds


def _check_not_read_by_changes(model: Model, name: str) -> None:
    """A change reads its numbers once, so it would pass over the control in silence."""
    p = parameters(model, {name: np.nan})
    for change in model.changes:
        numbers = change.at, change.until, change.factor, change.value, change.lasts, change.after
        if any(each is not None and np.isnan(value_of(each, p)).any() for each in numbers):
            raise InputError(
                f"the change of {change.name!r} reads {name!r} once, at the start, so it cannot "
                f"follow a control. Write {name!r} into a rate, or control {change.name!r} itself",
                code=Code.UNSUPPORTED,
            )


def _named(budget: object, model: Model, controls: Bounds) -> object:
    if not isinstance(budget, int | float | np.number):
        return budget
    return {" + ".join(f"sum({k})" if layout_of(model).shapes[k] else k for k in controls): budget}


def _limits(given: object, kind: str) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        message = f"{kind} must map outputs or expressions to limits, as in {{'I': 100}}"
        raise InputError(message, code=Code.WRONG_TYPE, field=kind)
    with in_field(kind):
        limits = {name: as_numbers(f"the {kind} on {name}", v, {}) for name, v in given.items()}
    for name, limit in limits.items():
        if limit.ndim or not 0 < limit < np.inf:
            message = f"the {kind} on {name} must be one number above 0, not {limit}"
            raise InputError(message, code=Code.OUT_OF_RANGE, field=kind)
    return {name: float(limit) for name, limit in limits.items()}


@in_field("knots")
def _knots(model: Model, knots: Times | None, start: float, end: float) -> np.ndarray:
    if knots is None or np.ndim(knots) == 0:  # pyright: ignore[reportArgumentType]
        return np.linspace(start, end, KNOTS.check(knots))
    given = as_numbers("knots", days_since(model.start_date, knots, "knots"), {}).ravel()
    if given.size > KNOTS.high or not np.all((given >= start) & (given <= end)):
        message = f"knots must be at most {KNOTS.high} times from {start:g} to {end:g}"
        raise InputError(message, code=Code.OUT_OF_RANGE)
    return np.union1d(given, [start, end])


def _members(model: Model, values: Values, n: int | None, seed: int | None) -> Batch:
    with in_field("values"):
        plain, drawn = split_values(model, values)
    if drawn:
        return drawn_batch(model, values, MEMBERS.check(n), as_seed(seed))
    if n is not None:
        message = "n counts draws, but no value is a distribution"
        raise InputError(message, code=Code.CONFLICT, field="n")
    return as_batch(model, plain)


def _doing_nothing(model: Model, batch: Batch, controls: Bounds, knots: int) -> Levels:
    levels = {}
    for name, own in resolved(model, batch, tuple(controls)).items():
        if not np.all(own == own[0]):
            message = f"{name!r} is a control, so it cannot also differ between members"
            raise InputError(message, code=Code.CONFLICT, field="values")
        levels[name] = np.repeat(own[:1], knots, axis=0)
    return levels
