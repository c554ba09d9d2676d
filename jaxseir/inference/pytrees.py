"""A fit whose unknowns include a pytree, such as a network. It has estimates, but no intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.inference.estimates import Row
from jaxseir.inference.optimise.search import Found, best_of
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.result import Fit
from jaxseir.inference.uncertainty import derived, diagnostics
from jaxseir.inference.uncertainty.optimum import BestPoint, Optimum
from jaxseir.model.spec import layout_of
from jaxseir.simulation.solve import START, is_implicit

_NO_INTERVALS = (
    "many sets of a pytree's weights fit alike, so this fit has no intervals. Run it with "
    "js.simulate(fit.model, fit.values, ...)"
)


def _refused(verb: str, why: str = _NO_INTERVALS) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise InputError(f"{verb} is not for a fit of a pytree: {why}", code=Code.UNSUPPORTED)

    return refuse


@dataclass(frozen=True, repr=False, eq=False)
class PytreeFit(Fit):
    """`estimates` holds each pytree in its own form, and `values` holds it as a vector."""

    derived, profile, test = map(_refused, ("derived", "profile", "test"))
    bootstrap, posterior, draws = map(_refused, ("bootstrap", "posterior", "draws"))
    forecast, backtest, curve = map(_refused, ("forecast", "backtest", "curve"))
    to_dict = _refused("saving", "keep fit.values with np.savez, and give them to the model again")

    @cached_property
    def _optimum(self) -> Optimum:
        assert isinstance(self._asked, Problem)
        return Optimum(self._asked, self.point)


def finished(objective: Objective, at: int, found: Found, level: float) -> PytreeFit:
    problem, minima = objective.problems[at], found.minima
    z, pytrees = best_of(found, problem.model.name), layout_of(problem.model).pytrees
    unknown, implicit = np.broadcast_to(np.nan, (len(z), len(z))), is_implicit(objective.options)
    labels, loss = tuple(problem.labels), float(minima.loss[0])
    optimum = Optimum(problem, BestPoint(labels, z, unknown, loss, *found.scaling, implicit))
    x, members = problem.scales.value(z), problem.members(z[None])
    series, misfits = diagnostics.examine(objective, at, optimum)
    notes, doubtful = diagnostics.about_data(problem)
    unfinished = "the fit has not converged. Allow more iterations, or try another optimizer"
    estimates = {
        name: pytrees[name].tree(value) if name in pytrees else value
        for name, value in optimum.by_name(x).items()
    }
    missing = jax.tree.map(lambda value: np.nan * value, optimum.by_name(x))
    rows = [
        Row(each.label, float(value), np.nan, np.nan, np.nan, "")
        for each, value in zip(problem.unknowns, x, strict=True)
        if each.key not in pytrees
    ]
    for name in problem.pytrees:
        remark = f"a pytree of {len(problem.columns(name)):,} numbers"
        rows.append(Row(str(name), np.nan, np.nan, np.nan, np.nan, remark))
    log_likelihoods = objective.penalty(minima.z, at).loss - minima.loss
    r0 = derived.r0_of(problem, members)[0][0] if derived.has_r0(problem) else np.nan
    return PytreeFit(
        name=problem.model.name,
        estimates=estimates,
        intervals={name: (ends, ends) for name, ends in missing.items()},
        level=level,
        table=tuple(rows),
        log_likelihood=float(log_likelihoods[0]),
        aic=float(2 * len(z) - 2 * log_likelihoods[0]),
        degrees=float(len(z)),
        r0=float(r0) if np.isfinite(r0) else None,
        r0_interval=None,
        converged=bool(minima.converged[0]),
        warnings=(*[unfinished] * (not minima.converged[0]), *doubtful, *misfits),
        notes=(*notes, _NO_INTERVALS),
        start=problem.clock.shown(members[START][0]),
        series=series,
        starts=log_likelihoods,
        point=optimum.point,
        _asked=problem,
    )
