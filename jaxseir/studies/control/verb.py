"""`js.optimal_control`: check the question, search, and verify the answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseir.engine import control
from jaxseir.engine.batch import Batch, as_batch, as_mapping, as_times
from jaxseir.errors import InputError, SolveError, unknown_name, warn
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.checks import as_numbers, check_bounds
from jaxseir.model.model import Model
from jaxseir.model.parts import Course, Rate, Values
from jaxseir.progress import Progress, tracking
from jaxseir.studies.control.optimiser import Point, Search
from jaxseir.studies.control.problem import Levels, Outcome, Problem
from jaxseir.studies.control.result import MET, Constraint, ControlPlan
from jaxseir.studies.lifting import resolved

RTOL = 1e-8
KNOTS = 101
MAX_KNOTS = 2000
TIGHTENINGS = 4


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
        start, rtol, atol, solver, progress: As in `simulate`, but `rtol` is 1e-8 by default.
    """
    model = load_model(model)
    bounds = _bounds(model, controls)
    times, start = as_times(times, start)
    cap, budget = _limits(cap, "cap"), _limits(_named(budget, model, bounds), "budget")
    accuracy = control.accuracy(RTOL if rtol is None else rtol, atol)
    knots, batch = _knots(knots, times, start), _members(model, values, n, seed)
    max_iterations = _count("max_iterations", max_iterations, 1, 10**6)
    costs = cost, final_cost
    problem = Problem(model, batch, bounds, costs, cap, budget, knots, (solver, accuracy))
    nothing = _doing_nothing(model, batch, bounds, len(knots))
    baseline = problem.outcome(nothing, times, "doing nothing")
    limits = problem.limits[0].copy()

    with tracking(progress, "optimising", max_iterations) as advance:
        shape = batch.size, problem.constraints
        search = Search(problem.evaluate, shape, accuracy.rtol, max_iterations, advance)
        point, levels, outcome = _optimise(problem, search, nothing, times)

    named = [*(("cap", name) for name in cap), *(("budget", name) for name in budget)]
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
        gap=search.gap(point),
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
    _warn_of_shortfalls(plan)
    return plan


def with_shared_values(model: Model, values: Values | None) -> Model:
    """The model whose defaults are those of `values` that every member has."""
    fixed = {k: v for k, v in as_mapping(values).items() if not _is_distribution(v)}
    members = as_batch(model, fixed).members
    settable = (*model.parameters, *model.compartments)
    return model.with_parameters(
        **{k: members[k][0] for k in fixed if k in settable and len(members[k]) == 1}
    )


def _optimise(
    problem: Problem, search: Search, nothing: Levels, times: np.ndarray
) -> tuple[Point, Levels, Outcome]:
    constant = [np.full(problem.size, share) for share in (0.5, 0.1, 0.3, 0.7, 0.9)]
    point = search.begin([*constant, problem.shares(nothing)])
    if not np.isfinite(point.merit):
        problem.outcome(problem.levels(point.shares), times, "every first guess at a plan")
        raise SolveError(
            "the cost has no finite gradient. Look for a root, a power or a logarithm of zero"
        )
    limits, tightenings = problem.limits.copy(), 0
    while True:
        point = search.minimise(point)
        levels = problem.levels(point.shares)
        outcome = problem.outcome(levels, times, "the plan")
        # The search sees a cap at some times alone. Where the curve passes it in between, lower it.
        over = outcome.used / limits
        hopeless = not search.converged or tightenings == TIGHTENINGS
        if over.max(initial=0) <= 1 + MET or hopeless:
            return point, levels, outcome
        problem.limits, tightenings = problem.limits / np.maximum(over, 1), tightenings + 1


def _warn_of_shortfalls(plan: ControlPlan) -> None:
    for broken in (constraint for constraint in plan.constraints if not constraint.met):
        warn(
            f"the plan does not meet the {broken.kind} on {broken.name}: it reaches "
            f"{broken.reached:.6g}, against {broken.limit:g}. It may be that no plan within the "
            "bounds can. Widen them, or raise the limit"
        )
    if plan.feasible and not plan.converged:
        warn(
            f"the plan had not converged after {plan.iterations} iterations: up to {plan.gap:.2%} "
            "of its cost might still be saved. Try a larger max_iterations, or fewer knots"
        )


def _bounds(model: Model, controls: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not isinstance(controls, Mapping) or not controls:
        raise InputError("controls must map parameters to their bounds, as in {'u': (0, 0.9)}")
    bounds = {}
    for name, pair in controls.items():
        if name not in model.parameters:
            raise unknown_name("parameter to control", name, model.parameters)
        if any(isinstance(change, Course) and change.name == name for change in model.changes):
            raise InputError(f"{name!r} already follows a course in time in this model")
        try:
            low, high = (
                np.broadcast_to(as_numbers(name, end, model.groups), model._shapes[name])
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


def _named(budget: Any, model: Model, controls: Mapping[str, Any]) -> Any:
    if not isinstance(budget, int | float | np.number):
        return budget
    return {" + ".join(f"sum({k})" if model._shapes[k] else k for k in controls): budget}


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


def _knots(knots: Any, times: np.ndarray, start: float) -> np.ndarray:
    if times[-1] <= start:
        raise InputError("times must span a period for the controls to act in")
    if np.ndim(knots) == 0:
        count = KNOTS if knots is None else knots
        return np.linspace(start, times[-1], _count("knots", count, 2, MAX_KNOTS))
    given = as_numbers("knots", knots, {}).ravel()
    if given.size > MAX_KNOTS or not np.all((given >= start) & (given <= times[-1])):
        raise InputError(f"knots must be at most {MAX_KNOTS} times from {start:g} to {times[-1]:g}")
    return np.union1d(given, [start, times[-1]])


def _count(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, int | float | np.number) or not low <= value <= high or value % 1:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r:.40}")
    return int(value)


def _is_distribution(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "ppf")


def _members(model: Model, values: Values | None, n: Any, seed: int | None) -> Batch:
    given = as_mapping(values)
    uncertain = [name for name, value in given.items() if _is_distribution(value)]
    if not uncertain:
        if n is not None:
            raise InputError("n counts draws, but no value is a distribution")
        return as_batch(model, given)
    from scipy.stats import qmc

    from jaxseir.inference.distributions import as_distribution

    count = _count("n", 32 if n is None else n, 1, 100_000)
    cube = qmc.Sobol(len(uncertain), rng=seed).random_base2((count - 1).bit_length())[:count]
    for name, shares in zip(uncertain, cube.T, strict=True):
        draws = as_distribution(given[name], name).ppf(shares)
        given[name] = draws.reshape(-1, *(1 for _ in model._shapes.get(name, ())))
    return as_batch(model, given, drawn=uncertain)


def _doing_nothing(model: Model, batch: Batch, controls: Mapping[str, Any], knots: int) -> Levels:
    levels = {}
    for name, own in resolved(model, batch, tuple(controls)).items():
        if not np.all(own == own[0]):
            raise InputError(f"{name!r} is a control, so it cannot also differ between members")
        levels[name] = np.repeat(own[:1], knots, axis=0)
    return levels
