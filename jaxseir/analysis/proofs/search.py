"""Look for a proof that an equilibrium is globally stable."""

import contextlib

import numpy as np
import sympy as sp

from jaxseir.analysis.equilibria.populations import populations
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.proofs import exact
from jaxseir.analysis.proofs.argument import Argument, certificate_of, listed
from jaxseir.analysis.proofs.certificate import Certificate
from jaxseir.analysis.proofs.equations import (
    Equations,
    Remainder,
    filled_from,
    verify_region,
    with_conserved,
    with_limits,
    with_remainder,
)
from jaxseir.analysis.proofs.goh import goh
from jaxseir.analysis.proofs.linear import linear
from jaxseir.analysis.proofs.terms import Field, NoProof, expression, require, terms_of
from jaxseir.analysis.proofs.volterra import volterra
from jaxseir.analysis.symbolic.limits import NoFormula, within
from jaxseir.analysis.symbolic.scalars import Expr, rational
from jaxseir.analysis.symbolic.translation import translate
from jaxseir.core.display import number

SECONDS = 5.0
"""Of processor time, for each of translation, expansion and search."""


def prove(region: Region, state: np.ndarray) -> Certificate | None:
    """A certificate for a model's equilibrium, if one of the families has one."""
    system = region.system
    try:
        written = translate(system.model, system.values, at=system.at, exact=True, seconds=SECONDS)
        states = [written.states[at] for at in system.indices]
        field = within(SECONDS, lambda: _expanded(written.field, states))
        _verify_against_the_engine(system, field)
        infected = [x for x, flag in zip(states, system.infected, strict=True) if flag]
        equations = Equations(field, infected, _populations(system, states), [])
        point = dict(zip(states, state.tolist(), strict=True))
        return within(SECONDS, lambda: _search(*_completed(equations, point, region)))
    except NoFormula:
        return None


def _expanded(rates: dict[Expr, Expr], states: list[Expr]) -> Field:
    require(sp.Tuple(*map(rates.get, states)).free_symbols <= {*states}, "only states vary")
    return {x: terms_of(sp.factor_terms(rates[x])) for x in states}


@np.errstate(all="ignore")
def _verify_against_the_engine(system: System, field: Field) -> None:
    """The translation is of positive states, so a branch at an empty one would be lost in it."""
    random, size = np.random.default_rng(0), len(field)
    faces = 1 - np.eye(size), ~system.infected | np.eye(size + 1, size, dtype=bool)
    filled = np.vstack([np.ones((4, size)), *faces, random.random((24, size)) < 0.5])
    states = filled * system.size * 10 ** random.uniform(-3, 0, filled.shape)
    at = dict(zip(field, states.T, strict=True))
    for terms, engine in zip(field.values(), system.local(states).derivative.T, strict=True):
        gross = exact.evaluate(expression({k: abs(w) for k, w in terms.items()}), at, np)
        gap = np.abs(exact.evaluate(expression(terms), at, np) - engine)
        require(
            not np.any(gap > 1e-9 * gross + 1e-12 * system.rate_scale * system.size),
            "it is the model",
        )


def _populations(system: System, states: list[Expr]) -> list[list[Expr]]:
    """Each population's states in each group, and then in all."""
    layout, groups = system.layout, [system.groups == k for k in dict.fromkeys(system.groups)]
    masks = [layout.mask(system.names, layout.states_of(names)) for names in populations(system)]
    masks = [mask & group for mask in masks for group in groups] + masks
    return [[states[at] for at in np.flatnonzero(mask)] for mask in masks if mask.any()]


def _completed(
    equations: Equations, state: dict[Expr, float], region: Region
) -> tuple[Equations, dict[Expr, float]]:
    """Where equations hold only below the stated limits, with a state for the room under each."""
    with contextlib.suppress(NoProof):
        verify_region(with_limits(with_conserved(equations, state)))
        return equations, state
    states, taken = [*state], np.zeros(len(state), bool)
    for _, members, _, high in sorted(region.stated, key=lambda limit: -limit.members.sum()):
        if np.isfinite(high) and not np.any(members & taken):
            own, taken = [states[at] for at in np.flatnonzero(members)], taken | members
            equations = with_remainder(equations, own, rational(high))
            state = {next(iter(equations.whole)): high - sum(state[x] for x in own), **state}
    require(min(state.values()) >= 0, "the equilibrium is within the limits")
    verify_region(with_limits(with_conserved(equations, state)))
    return equations, state


def _search(equations: Equations, state: dict[Expr, float]) -> Certificate | None:
    conserved = with_conserved(equations, state)
    limited = with_limits(conserved)
    endemic = any(state[x] for x in equations.infected) or not equations.infected
    for each in (conserved,) if limited is conserved else (conserved, limited):
        for family in (volterra, goh) if endemic else (linear, volterra):
            with contextlib.suppress(NoProof):
                return _concluded(each, family(each, state))
    return None


def _concluded(equations: Equations, argument: Argument) -> Certificate:
    """From where V is defined, and the totals are at their levels, to every start."""
    field, needs = equations.field, {*argument.needs}
    steps = ["No state can go below 0, and every solution is bounded."]
    seeds = [x for x in equations.infected if x in needs]
    always = needs <= filled_from(field, [])
    by_any = bool(seeds) and all(needs <= filled_from(field, [x]) for x in seeds)
    rests = [x for x in field if isinstance(x, Remainder)]
    if rests:
        steps.append(f"Nor can {listed(rests, ' or ')}, so that region is invariant.")
    totals = [total for total in equations.totals if total.weights.keys().isdisjoint(rests)]
    for weights, level, conserved, _ in totals:
        verb = "stays at" if conserved else "tends to"
        steps.append(f"{_sum(weights)} {verb} {number(float(level))}, and is taken at that level.")
    steps += argument.steps
    if argument.follow:
        steps.append(f"The rest ({listed(argument.follow)}) follow by stable linear equations.")
    if not always and not all(total.conserved for total in equations.totals):
        require(by_any and seeds == equations.infected, "any infection spreads to every state")
        _verify_persistence(equations)
        steps.append(
            "A positive sum of the infected grows near the disease-free state, so a limit set "
            "holds some infection. It then holds the equilibrium, which is asymptotically stable."
        )
    region = f"every start with {listed(argument.needs)} above 0"
    if always or by_any:
        region = "every start" if always else f"every start with {listed(seeds, ' or ')} above 0"
    region += f", within {' and '.join(f'{x.name} ≥ 0' for x in rests)}" * bool(rests)
    if any(total.conserved for total in totals):
        region += ", at the same conserved totals"
    return certificate_of(argument, steps, region)


def _verify_persistence(equations: Equations) -> None:
    exact.rational_matrix(slopes := equations.invasion.T)
    rates, modes = np.linalg.eig(np.array(slopes, float))
    weights: Expr = sp.Matrix([*map(exact.rounded, np.abs(modes[:, np.real(rates).argmax()]))])
    require(all(x > 0 for x in (slopes * weights).col_join(weights)), "the infection persists")


def _sum(weights: dict[Expr, Expr]) -> str:
    return " + ".join(x.name if w == 1 else f"{w} {x.name}" for x, w in weights.items())
