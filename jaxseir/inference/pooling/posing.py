"""One question of many data sets, checked. Nothing here solves the model."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxseir.core.errors import Code, DataError, InputError, unknown_name, warn
from jaxseir.inference.filtering.particle_options import refuse
from jaxseir.inference.fitting import ASKED, as_problem
from jaxseir.inference.pooling.ties import Problems, Ties, as_names
from jaxseir.inference.problem.others import Others, split_priors
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.sampling.posterior import for_sampling
from jaxseir.model.model import Model
from jaxseir.runtime.batches import as_mapping

MAX_SETS = 10_000


class Posed(NamedTuple):
    """Each data set's problem, why any has none, and what they have in common, if anything."""

    problems: Problems
    failed: dict[Hashable, str]
    ties: Ties | None

    def with_priors(self, priors: object) -> "Posed":
        """For sampling, with these priors laid over its own."""
        own, spreads = split_priors(priors or {})
        problems = {name: for_sampling(problem, own) for name, problem in self.problems.items()}
        if self.ties is None:
            return self._replace(problems=problems)
        spreads = {self.ties.labels[t]: p for t, p in self.ties.spread_priors.items()} | spreads
        ties = Ties.of([*problems.values()], *self.ties.names, spreads)
        return self._replace(problems=problems, ties=ties)


def pose(
    model: Model,
    sets: Mapping[Hashable, object],
    estimate: str | Iterable[str],
    values: Mapping[str, object] | None,
    each: Mapping[Any, Mapping[str, object]] | None,
    shared: object,
    pooled: object,
    **options: Any,
) -> Posed:
    """From the arguments of `fit_many`."""
    if not 0 < len(sets) <= MAX_SETS or not all(isinstance(one, Mapping) for one in sets.values()):
        example = "as in {'Virginia': {'onset': counts}}"
        raise InputError(f"data must hold 1 to {MAX_SETS:,} data sets, {example}", field="data")
    if options.pop("stochastic", False):
        refuse("many", "stochastic")
    for name in options:
        if name not in ASKED:
            raise unknown_name("option", name, ASKED, name)
    for name in each or ():
        if name not in sets:
            raise unknown_name("data set", name, map(str, sets), "each")
    if each and (lacking := [str(name) for name in sets if name not in each]):
        warn(f"{', '.join(lacking[:8])}{', ...' * (len(lacking) > 8)} had no values in `each`")
    estimate = estimate if isinstance(estimate, str | Mapping) else list(estimate)
    shared, pooled, spreads = as_names(shared, "shared"), as_names(pooled, "pooled"), {}
    if shared or pooled:
        options["priors"], spreads = split_priors(options.get("priors"))
        options["others"] = Others()
    problems, failed = {}, {}
    for name, one in sets.items():
        own = as_mapping(values) | as_mapping((each or {}).get(name))
        try:
            problems[name] = as_problem(model, one, estimate, own, **options)
        except DataError as error:
            failed[name] = str(error)
    if not (problems and (shared or pooled)):
        return Posed(problems, failed, None)
    if next(iter(problems.values())).pytrees:
        message = "a pytree cannot be estimated together with shared or pooled values"
        raise InputError(message, code=Code.UNSUPPORTED, field="estimate")
    if any("weekday" in name for name in (*shared, *pooled)):
        problems = _with_one_weekday_held(problems)
    return Posed(problems, failed, Ties.of([*problems.values()], shared, pooled, spreads))


def posed_again(fitted: Problems, shared: Sequence[str], pooled: Sequence[str]) -> Posed:
    """From the problems of a pooled fit's data sets, with the priors that it had."""
    problems, spreads = {}, {}
    for name, problem in fitted.items():
        others = problem.setup.others or Others()
        alone = problem.with_setup(others=Others())
        problems[name] = alone.with_priors(dict(zip(others.labels, others.priors, strict=True)))
        for label, prior in zip(others.labels, others.spread_priors, strict=True):
            unknown = problem.unknowns[problem.find_one(label)]
            spreads[unknown.key, unknown.place] = prior
    ties = Ties.of([*problems.values()], shared, pooled, {})
    named = {each.label: spreads[each.key, each.place] for each in ties.density.unknowns}
    given = {label: prior for label, prior in named.items() if prior}
    return Posed(problems, {}, Ties.of([*problems.values()], shared, pooled, given))


def _with_one_weekday_held(problems: Problems) -> Problems:
    """Each data set holds its own busiest day at 1, but tied factors need the same day in all."""
    first = max(problems.values(), key=lambda problem: len(problem.unknowns))
    days, found = [each for each in first.unknowns if each.key.endswith(".weekday")], {}
    for name, problem in problems.items():
        rest = [each for each in problem.setup.estimate if "weekday" not in each]
        own = [d.key + d.label[len(d.name) :] for d in days if d.key in problem.free_keys]
        found[name] = Problem(problem.plain_model, replace(problem.setup, estimate=(*rest, *own)))
    return found
