"""From the summary of all members to the results that users see."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxseir.core.errors import SolveError, warn
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.parts import axes_by_name, groups_of, part_of
from jaxseir.studies.ensembles.result import Ensemble, interpolated
from jaxseir.studies.ensembles.work import Key, Summary, Work


def gather(work: Work, total: Summary, levels: Sequence[float]) -> list[Ensemble]:
    """An ensemble for each of `work.views`. Failed members are told of here, once."""
    failures: Counter[str] = Counter()
    for failure, count in sorted(total.failures.items()):
        failures[work.explain(failure)] += count
    told = "; ".join(f"{count:,} failed: {message}" for message, count in failures.most_common())
    if failures.total() == work.n:
        raise SolveError(f"no member could be solved. {told}")
    if failures:
        warn(f"of {work.n:,} members, {told}. They are left out, so the result is for the rest")
    gathered = _Gathered(work, total, dict(failures.most_common()), np.array(levels))
    return [gathered.ensemble(*view) for view in work.views]


def member_table(
    work: Work, first: int, block: np.ndarray, scenario: int, difference: bool = False
) -> Arrays:
    """One scenario's columns, from the last rows of a block whose members begin at `first`."""
    top = work.height - len(block)
    table = {
        name: block[row - top]
        for row, (at, name) in enumerate(work.varied, work.summed)
        if at == scenario
    }
    for key, rows in work.rows.items():
        mine = (key.scenario, key.difference) == (scenario, difference)
        if mine and rows.start >= top:
            numbers = block[rows.start - top : rows.stop - top].T
            curve = key.name in work.shapes
            table[f"{key.name}(t)" if curve else key.name] = numbers if curve else numbers[:, 0]
    failures, which = np.unique(block[-1], return_inverse=True)
    status = np.array([work.explain(failure) for failure in failures], object)[which]
    # These come first, and are known by their places, as a model may have taken their names.
    ours = {"member": first + np.arange(block.shape[1]), "ok": block[-1] == 0, "status": status}
    return {name + "_" * (name in table): column for name, column in ours.items()} | table


class _Gathered:
    def __init__(
        self, work: Work, total: Summary, failures: dict[str, int], levels: np.ndarray
    ) -> None:
        self.work, self.failures, self.levels = work, failures, levels
        self.moments, self.sketch, self.stiff = total.tree.whole(), total.sketch, total.stiff
        self.kept = np.concatenate(total.columns, axis=1) if total.columns else None

    def ensemble(self, at: int, difference: bool) -> Ensemble:
        work, scenario, count = self.work, self.work.scenarios[at], self.moments.counted
        model, kept = scenario.model, self.kept
        means, sds, quantiles, chances = {}, {}, {}, {}
        ranked = partial(self.ranked, at, difference)
        for key, rows in work.rows.items():
            if (key.scenario, key.difference) != (at, difference):
                continue
            mean, threshold = self.moments.total[rows] / count, work.conditions.get(key)
            if threshold:
                chances[key.name] = mean.reshape(work.shape(threshold.name))[()]
                continue
            shape = work.shape(key.name)
            means[key.name] = mean.reshape(shape)[()]
            variance = self.moments.squares[rows] / max(count - 1, 1)
            sds[key.name] = np.sqrt(variance).reshape(shape)[()]
            quantiles[key.name] = interpolated(ranked, key.name, shape, self.levels, count)
        name = scenario.name + f" - {work.scenarios[0].name}" * difference
        varied = {each.label: str(each.distribution) for each in scenario.inputs.drawn}
        return Ensemble(
            name=name,
            times=work.times,
            n=work.n,
            failed=work.n - count,
            failures=self.failures,
            stiff=self.stiff,
            seed=work.seed,
            sampling=work.sampling,
            varied=varied | dict.fromkeys(scenario.inputs.listed, "listed"),
            groups=groups_of(model),
            flows=tuple(
                name for name in work.outputs if part_of(model, name).name in layout_of(model).flows
            ),
            levels=self.levels,
            means=means,
            sds=sds,
            quantiles=quantiles,
            chances=chances,
            start_date=work.scenarios[0].model.start_date,
            difference=difference,
            axes=axes_by_name(model, work.outputs),
            _ranked=ranked,
            _members=None if kept is None else partial(member_table, work, 0, kept, at, difference),
        )

    def ranked(self, at: int, difference: bool, name: str, ranks: np.ndarray) -> np.ndarray:
        work, rows = self.work, self.work.rows[Key(at, name, difference)]
        if self.kept is not None and rows.start >= work.first_kept:
            # Failed members are NaN, which sorts last.
            ordered = np.sort(self.kept[rows.start - work.first_kept : rows.stop - work.first_kept])
            return np.take_along_axis(ordered, ranks, axis=1)
        cells = slice(rows.start - work.sketched.start, rows.stop - work.sketched.start)
        return self.sketch.ranked(cells, ranks, self.moments.counted)
