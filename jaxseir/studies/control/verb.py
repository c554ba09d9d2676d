"""`js.optimal_control`: check the question, search, and verify the answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseir.analysis.arguments import as_seed
from jaxseir.core.errors import InputError, SolveError, unknown_name, warn
from jaxseir.core.options import as_count
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dynamics import parameters
from jaxseir.model.model import Model
from jaxseir.model.parts import Rate, TimeVarying, Values, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_bounds
from jaxseir.runtime.batches import Batch, as_batch, as_mapping, resolved
from jaxseir.studies.control.optimiser import MET, Search, Trial
from jaxseir.studies.control.problem import Levels, Outcome, Problem
from jaxseir.studies.control.result import Constraint, ControlPlan
from jaxseir.studies.draws import drawn_batch, split_values
from jaxseir.studies.solving import Solving

RTOL = 1e-8
KNOTS = 101
MAX_KNOTS = 2000
MEMBERS = 32
TIGHTENINGS = 6


def optimal_control(
    model: ModelLike,
    controls: Mapping[str, tuple[Any, Any]],
    values: Values | None = None,
    *,
    cost: str | Rate,
    times: Any,
    final_cost: str | Rate | None = None,
    cap: Mapping[str, float] | None = None,
    budget: Mapping[str, float] | float | None = None,
    knots: Any = None,
    n: int | None = None,
    seed: int | None = 0,
    max_iterations: int = 3000,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    progress: Progress = False,
) -> ControlPlan:
    """Choose parameters as functions of time, to minimise the integral of `cost` over the run.

    The answer is a local optimum. A plan that did not converge, or breaks a constraint, warns.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        controls: `(low, high)` for each parameter that may vary in time.
        values: Parameters and initial values. A batch, or a distribution such as
            `"uniform(0.2, 0.4)"`, makes an ensemble: one plan minimises the mean cost, and the
            constraints hold for every member.
        cost: The running cost: an expression in the model's names, or a function of `(t, y, p)`.
        times: The output times. The run ends at the last.
        final_cost: A cost that is added at the end.
        cap: The most that an output or an expression may ever be, as in `{"I": 100}`.
        budget: The most that the integral of a flow or an expression may be, as in
            `{"u * S": 500}`. A number limits the integral of the sum of the controls.
        knots: The times between which a control is a straight line, or how many of them to space
            evenly. By default 101.
        n: How many members to draw from distributions, by default 32.
        seed: The seed of those draws.
        max_iterations: The most steps that the optimiser may take.
        start, rtol, atol, solver, max_steps, progress: As in `simulate`, but `rtol` is 1e-8.
    """
    model = load_model(model)
    bounds = _bounds(model, controls)
    solving = Solving.checked(times, start, RTOL if rtol is None else rtol, atol, solver, max_steps)
    cap, budget = _limits(cap, "cap"), _limits(_named(budget, model, bounds), "budget")
    times, knots = solving.times, _knots(knots, solving)
    batch = _members(model, as_mapping(values), n, seed)
    max_iterations = as_count("max_iterations", max_iterations, 1, 10**6)
    problem = Problem(model, batch, bounds, (cost, final_cost), cap, budget, knots, solving)
    nothing = _doing_nothing(model, batch, bounds, len(knots))
    baseline = problem.outcome(nothing, "doing nothing")

    with tracking(progress, "optimising, iterations used", max_iterations) as advance:
        noise = solving.accuracy.rtol
        search = Search(problem.evaluate, problem.limits.shape, noise, max_iterations, advance)
        trial, levels, outcome = _optimise(problem, search, nothing)

    named = [*(("cap", name) for name in cap), *(("budget", name) for name in budget)]
    limits = [*cap.values(), *budget.values()]
    reached = zip(named, limits, outcome.used.max(0), baseline.used.max(0), strict=True)
    plan = ControlPlan(
        name=model.name,
        times=times,
        controls={
            name: np.apply_along_axis(lambda curve: np.interp(times, knots, curve), 0, level)
            for name, level in levels.items()
        },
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
        groups={axis: tuple(labels) for axis, labels in model.groups.items()},
        _model=with_shared_values(model, values),
    )
    _warn_of_shortfalls(plan, search.blocked)
    return plan


def with_shared_values(model: Model, values: Values | None) -> Model:
    """The model whose defaults are those of `values` that every member has."""
    fixed, drawn = split_values(model, as_mapping(values))
    fixed = {k: v for k, v in fixed.items() if k not in {each.name for each in drawn}}
    members = as_batch(model, fixed).members
    settable = (*model.parameters, *model.compartments)
    return model.with_parameters(
        **{k: members[k][0] for k in fixed if k in settable and len(members[k]) == 1}
    )


def _optimise(problem: Problem, search: Search, nothing: Levels) -> tuple[Trial, Levels, Outcome]:
    constant = [np.full(problem.size, share) for share in (0.5, 0.1, 0.3, 0.7, 0.9)]
    trial = search.begin([*constant, problem.shares(nothing)])
    if not np.isfinite(trial.merit):
        problem.outcome(problem.levels(trial.shares), "every first guess at a plan")
        raise SolveError(
            "the cost has no finite gradient. Look for a root, a power or a logarithm of zero"
        )
    limits, tightenings = problem.limits.copy(), 0
    while True:
        trial = search.minimise(trial)
        levels = problem.levels(trial.shares)
        outcome = problem.outcome(levels, "the plan")
        # The search sees a cap at some times alone. Lower it where the curve slips past them.
        over = outcome.near_checks / limits
        hopeless = not search.converged or tightenings == TIGHTENINGS
        if over.max(initial=0) <= 1 + MET or hopeless:
            return trial, levels, outcome
        problem.limits, tightenings = problem.limits / np.maximum(over, 1), tightenings + 1


def _warn_of_shortfalls(plan: ControlPlan, blocked: bool) -> None:
    for broken in (constraint for constraint in plan.constraints if not constraint.met):
        warn(
            f"the plan does not meet the {broken.kind} on {broken.name}: it reaches "
            f"{broken.reached:.6g}, against {broken.limit:g}. It may be that no plan within the "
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


def _bounds(model: Model, controls: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not isinstance(controls, Mapping) or not controls:
        raise InputError("controls must map parameters to their bounds, as in {'u': (0, 0.9)}")
    bounds = {}
    for name, pair in controls.items():
        if name not in model.parameters:
            raise unknown_name("parameter to control", name, model.parameters)
        if any(isinstance(change, TimeVarying) and change.name == name for change in model.changes):
            raise InputError(f"{name!r} already varies in time in this model")
        _check_not_read_by_changes(model, name)
        try:
            low, high = (
                np.broadcast_to(as_numbers(name, end, model.groups), layout_of(model).shapes[name])
                for end in pair
            )
        except (TypeError, ValueError):
            raise InputError(
                f"the bounds of {name!r} must be a pair, (low, high), not {pair!r:.60}"
            ) from None
        if not np.isfinite(high - low).all() or np.any(low > high) or np.all(low == high):
            raise InputError(f"the bounds of {name!r} must be finite, with low below high: {pair}")
        check_bounds(model, name, np.array([low, high]))
        bounds[name] = low, high
    return bounds


def _check_not_read_by_changes(model: Model, name: str) -> None:
    """A change reads its numbers once, so it would pass over the control in silence."""
    p = parameters(model, {name: np.nan})
    for change in model.changes:
        numbers = change.at, change.until, change.factor, change.value
        if any(each is not None and np.isnan(value_of(each, p)).any() for each in numbers):
            raise InputError(
                f"the change of {change.name!r} reads {name!r} once, at the start, so it cannot "
                f"follow a control. Write {name!r} into a rate, or control {change.name!r} itself"
            )


def _named(budget: Any, model: Model, controls: Mapping[str, Any]) -> Any:
    if not isinstance(budget, int | float | np.number):
        return budget
    return {" + ".join(f"sum({k})" if layout_of(model).shapes[k] else k for k in controls): budget}


def _limits(given: Any, kind: str) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{kind} must map outputs or expressions to limits, as in {{'I': 100}}")
    limits = {name: as_numbers(f"the {kind} on {name}", v, {}) for name, v in given.items()}
    for name, limit in limits.items():
        if limit.ndim or not 0 < limit < np.inf:
            raise InputError(f"the {kind} on {name} must be one number above 0, not {limit}")
    return {name: float(limit) for name, limit in limits.items()}


def _knots(knots: Any, solving: Solving) -> np.ndarray:
    times, start = solving.times, solving.start
    if times[-1] <= start:
        raise InputError("times must span a period for the controls to act in")
    if np.ndim(knots) == 0:
        count = KNOTS if knots is None else knots
        return np.linspace(start, times[-1], as_count("knots", count, 2, MAX_KNOTS))
    given = as_numbers("knots", knots, {}).ravel()
    if given.size > MAX_KNOTS or not np.all((given >= start) & (given <= times[-1])):
        raise InputError(f"knots must be at most {MAX_KNOTS} times from {start:g} to {times[-1]:g}")
    return np.union1d(given, [start, times[-1]])


def _members(model: Model, values: dict[str, Any], n: Any, seed: int | None) -> Batch:
    plain, drawn = split_values(model, values)
    if drawn:
        count = as_count("n", MEMBERS if n is None else n, 1, 100_000)
        return drawn_batch(model, values, count, as_seed(seed))
    if n is not None:
        raise InputError("n counts draws, but no value is a distribution")
    return as_batch(model, plain)


def _doing_nothing(model: Model, batch: Batch, controls: Mapping[str, Any], knots: int) -> Levels:
    levels = {}
    for name, own in resolved(model, batch, tuple(controls)).items():
        if not np.all(own == own[0]):
            raise InputError(f"{name!r} is a control, so it cannot also differ between members")
        levels[name] = np.repeat(own[:1], knots, axis=0)
    return levels
