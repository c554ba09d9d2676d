"""Forecasts and backtests of places that have been followed."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from jaxseir.core.errors import Error, SolveError
from jaxseir.core.options import as_seed
from jaxseir.core.placement import placed
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.records import plain
from jaxseir.inference.filtering import findings
from jaxseir.inference.filtering.options import DRAWS
from jaxseir.inference.filtering.outlook import Outlook, Request, averaged, outlooks
from jaxseir.inference.filtering.question import Filters, Followed, Place, Question
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.forecast import Forecast, as_levels
from jaxseir.inference.forecast.origins import Case
from jaxseir.inference.forecast.rolling import run_backtest
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.options import HORIZON
from jaxseir.runtime.batches import as_mapping
from jaxseir.stats.scores import LEVELS


def as_request(horizon: object, values: object, n: object, seed: object) -> Request:
    changed = as_mapping(values)  # pyright: ignore[reportArgumentType]
    return Request(HORIZON.given(horizon), changed, DRAWS.check(n), as_seed(seed))


def latest_paths(
    question: Question, filters: Mapping[Hashable, Filters], request: Request
) -> dict[Hashable, Outlook]:
    """Each place's rows to come, from its last."""
    origins = {each: [each.observed.last] for own in filters.values() for each in own}
    with placed(*question.placement):
        found = {each: paths for each, _, paths in outlooks(origins, request)}
    return {name: averaged([found[each] for each in own]) for name, own in filters.items()}


def forecasts(
    question: Question,
    places: Mapping[Hashable, Filters],
    request: Request,
    quantiles: Sequence[float],
) -> dict[Hashable, Forecast | SolveError]:
    levels, found = as_levels(quantiles), {}
    for name, paths in latest_paths(question, places, request).items():
        filters = places[name]
        observed = filters[0].observed
        found[name] = (
            paths
            if isinstance(paths, Error)
            else Forecast(
                name=question.name,
                origin=observed.clock.shown(observed.last),
                levels=levels,
                series={
                    series: each.ahead(observed.clock, levels) for series, each in paths.items()
                },
                changed=plain(request.changed),
                history=findings.history(filters),
                warnings=tuple(findings.warnings(filters)),
                location=str(name),
            )
        )
    return found


def backtest(
    followed: Followed, origins: object, request: Request, progress: Progress, **tables: object
) -> Backtest:
    places = {name: followed.places[name].series for name in followed.filters}
    with placed(*followed.question.placement):
        forecaster = partial(_answers, followed, request, progress)
        return run_backtest(places, request.horizon, origins, forecaster, **tables)


def _answers(
    followed: Followed, request: Request, progress: Progress, cases: list[Case]
) -> list[Mapping[str, Ahead] | Error]:
    """The track's own pass serves where the data were as they are now. Other cases run again."""
    found: dict[Case, Mapping[str, Ahead] | Error] = {}
    with tracking(progress, "backtest", len(cases)) as advance:

        def answer(filters: Mapping[Case, Filters]) -> None:
            origins, waiting, partial_answers = {}, {}, {}
            for case, own in filters.items():
                origin = float(own[0].observed.clock.numbers(np.asarray(case.origin)))
                for each in own:
                    origins.setdefault(each, []).append(origin)
                    waiting[each, origin] = case
            for each, origin, paths in outlooks(origins, request):
                if (case := waiting.get((each, origin))) is None:
                    continue
                partial_answers.setdefault(case, {})[each] = paths
                if len(partial_answers[case]) == len(filters[case]):
                    variants = partial_answers.pop(case)
                    mixture = averaged([variants[own] for own in filters[case]])
                    found[case] = (
                        mixture
                        if isinstance(mixture, Error)
                        else {
                            name: one.ahead(each.observed.clock, np.array(LEVELS))
                            for name, one in mixture.items()
                        }
                    )
                    advance(1)

        answer({case: followed.filters[case.place] for case in cases if not case.revised})
        revised = sorted((case for case in cases if case.revised), key=lambda case: case.origin)
        before: dict[Hashable, Filters | Error] = {}
        for _, group in groupby(revised, lambda case: case.origin):
            then = {case.place: case for case in group}
            places = {k: Place(c.data, followed.places[k].values) for k, c in then.items()}
            before = followed.question.answered(places, [followed.filters, before])
            found |= {then[k]: own for k, own in before.items() if isinstance(own, Error)}
            answer({then[k]: own for k, own in before.items() if not isinstance(own, Error)})
    return [found[case] for case in cases]
