"""The result of `js.fit_many`."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, SolveError, unknown_name, warn
from jaxseir.core.files import save_json
from jaxseir.core.placement import Placement
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result
from jaxseir.inference import options as o
from jaxseir.inference.estimates import Row, where_fitted
from jaxseir.inference.forecast.backtest import Backtest, Refitter, backtest
from jaxseir.inference.forecast.forecasts import Forecasts
from jaxseir.inference.pooling.backtest import PooledRefitter, alone
from jaxseir.inference.pooling.fitting import Pooled
from jaxseir.inference.pooling.posing import Posed, posed_again
from jaxseir.inference.pooling.posterior import PooledPosterior, pooled_posterior
from jaxseir.inference.result import Fit
from jaxseir.model.model import Model

FORMAT = 1
SETS_SHOWN = 100


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Result, Mapping[Hashable, Fit]):
    """A `Fit` for each data set, by its name.

    Attributes:
        failed: Why any data set has none.
        shared: Each shared number's estimate and interval.
        pooled: Each pooled number's `median` over the data sets, and the `sd` of its logarithm.
        priors: Of the shared values, and of the pooled ones' `median(name)` and `sd(name)`.
        sampled: Their posterior, if a job asked for it. Each fit's `extras` has its own part.
    """

    fits: dict[Hashable, Fit]
    failed: dict[Hashable, str]
    shared: dict[str, Row] = field(default_factory=dict)
    pooled: dict[str, Pooled] = field(default_factory=dict)
    priors: dict[str, str] = field(default_factory=dict)
    sampled: PooledPosterior | None = None

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failed:
            raise SolveError(f"{name} has no fit: {self.failed[name]}")
        if name not in self.fits:
            raise unknown_name("data set", name, map(str, self.fits))
        return self.fits[name]

    def __contains__(self, name: object) -> bool:
        return name in self.fits

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @where_fitted
    def posterior(
        self,
        priors: Mapping[str, object] | None = None,
        *,
        chains: int = o.CHAINS.default,
        draws: int = o.DRAWS.default,
        warmup: int = o.WARMUP.default,
        seed: int | None = 0,
        level: float | None = None,
        progress: Progress = False,
    ) -> PooledPosterior:
        """Sample the whole hierarchy with NUTS, as `Fit.posterior` does one data set.

        A pooled name's prior is that of its median. `"sd(beta)"` names the spread, whose prior is
        half-normal with a scale of 1 unless one is given.
        """
        if not (self.shared or self.pooled):
            message = "these fits have no shared or pooled value, so sample each one's posterior"
            raise InputError(message, code=Code.UNSUPPORTED)
        sizes = o.CHAINS.check(chains), o.DRAWS.check(draws), o.WARMUP.check(warmup)
        level, posed = self._first._level(level), self._posed().with_priors(priors)
        return pooled_posterior(self.fits, posed, sizes, seed, level, progress)

    def forecast(
        self, horizon: float, values: Mapping[str, object] | None = None, **options: Any
    ) -> Forecasts:
        """Each fit's `forecast`. One that cannot be solved is left out, with a warning."""
        found, failed = {}, {}
        for name, fit in self.items():
            try:
                found[name] = fit.forecast(horizon, values, **options)
            except SolveError as error:
                failed[name] = str(error)
        for name, why in islice(failed.items(), 1):
            if not found:
                raise SolveError(f"no data set could be forecast. {name}: {why}")
            warn(f"{len(failed)} data sets could not be forecast. See `failed`. {name}: {why}")
        return Forecasts(found, self.failed | failed)

    @where_fitted
    def backtest(
        self,
        horizon: float,
        origins: int | Sequence[object] = o.ORIGINS.default,
        *,
        n: int = o.BACKTEST_DRAWS.default,
        seed: int | None = 0,
        progress: Progress = False,
        pull_back: bool = True,
        published: object = None,
        baseline: object = None,
        truth: object = None,
    ) -> Backtest:
        """As `Fit.backtest`, with the scores of all the data sets together.

        Shared and pooled values are estimated again at each origin, from the rows until then.
        """
        optima = {name: fit._optimum for name, fit in self.items()}
        refit = Refitter(self._first._method)
        if self.shared or self.pooled:
            problems, _, ties = self._posed()
            assert ties is not None
            optima = {name: alone(fit, problems[name]) for name, fit in self.items()}
            refit = PooledRefitter(refit.method, ties)
        tables = {"published": published, "baseline": baseline, "truth": truth}
        return backtest(optima, refit, horizon, origins, n, seed, progress, pull_back, **tables)

    def summary(self) -> str:
        shown = [name for name, value in self._first.estimates.items() if not value.shape]
        shown = [k for k in shown if all(k in fit.estimates for fit in self.values())]
        shown = [name for name in shown if name not in self.shared][:8]
        shown = [name for name in shown if name != "R0" or not self._first._estimates_r0]
        rows = [
            (
                str(name),
                *(float(number(each.estimates[value], 4)) for value in shown),
                each.r0 and float(number(each.r0, 4)),
                round(each.log_likelihood, 2),
                "" if each.converged else "not converged",
            )
            for name, each in islice(self.items(), SETS_SHOWN)
        ]
        lines = [f"Fits of {self._first.name} to {len(self)} data sets"]
        if common := self._common():
            cells = [
                (k, *(float(number(x, 4)) for x in figures), kind) for k, *figures, kind in common
            ]
            lines.append(
                columns(("", "estimate", f"{100 * self._first.level:g}% from", "to", ""), cells)
            )
        lines.append(columns(("", *shown, "R0", "log-likelihood", ""), rows))
        lines += [f"and {len(self) - len(rows):,} more"] * (len(self) > len(rows))
        lines += [self.sampled.summary()] if self.sampled else []
        for name, each in islice(self.items(), SETS_SHOWN):
            said = [*each.extras._summaries(), *(f"warning: {text}" for text in each.warnings)]
            lines += [f"{name}: {text}" for text in said]
        return "\n".join([*lines, *(f"{name} failed: {why}" for name, why in self.failed.items())])

    def _common(self) -> list[tuple[str, float, float, float, str]]:
        """The name, estimate, interval and kind of each number that they have in common."""
        rows = [(k, row.estimate, row.low, row.high, "shared") for k, row in self.shared.items()]
        for name, each in self.pooled.items():
            rows.append((f"median({name})", each.median, *each.median_interval, "pooled"))
            rows.append((f"sd({name})", each.sd, *each.sd_interval, "of its logarithm"))
        return rows

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each data set and estimate. Pooled medians and spreads have no data set."""
        rows = ((name, each, row) for name, each in self.items() for row in each._table())
        table = [{"data": name, **row, "converged": each.converged} for name, each, row in rows]
        heads, converged = ("name", "estimate", "low", "high", "remark"), self._first.converged
        common = (dict(zip(heads, row, strict=True)) for row in self._common()[len(self.shared) :])
        return [*table, *({"data": "", **row, "converged": converged} for row in common)]

    def to_dict(self) -> Record:
        """Plain data for JSON, with the data and the model, from which `from_dict` reopens it."""
        stored = {
            "format": FORMAT,
            "fits": {str(name): each.to_dict() for name, each in self.items()},
        }
        common = ("shared", "pooled", "priors", "sampled") if self.shared or self.pooled else ()
        # Each fit holds its own part of the draws.
        rest = replace(self, sampled=self.sampled and replace(self.sampled, each={}))
        return stored | {name: plain(getattr(rest, name)) for name in ("failed", *common)}

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "Fits":
        """The fits that `to_dict` gave. `model` is for one that it could not hold."""
        if (found := data.get("format", FORMAT)) != FORMAT:
            raise InputError(f"this release reads many fits of format {FORMAT}, not {found!r:.20}")
        fits = {name: Fit.from_dict(each, model) for name, each in data["fits"].items()}
        found = revive(cls, data | {"fits": {}}, fits=fits)
        each = {name: fit.extras.posterior for name, fit in fits.items() if fit.extras.posterior}
        return replace(found, sampled=found.sampled and replace(found.sampled, each=each))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `js.load_fit` opens. The names of the data sets become text."""
        save_json(self.to_dict(), path)

    def _posed(self) -> Posed:
        fitted = {name: fit._optimum.problem for name, fit in self.items()}
        return posed_again(fitted, [*self.shared], [*self.pooled])

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def _placement(self) -> Placement:
        return self._first._placement
