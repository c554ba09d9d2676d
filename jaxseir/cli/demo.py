"""`jaxseir demo`: the main job from end to end, with no file."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxseir as js
from jaxseir.cli import options as o
from jaxseir.cli.deliver import (
    FIGURES,
    TABLES,
    check_destination,
    hand_over,
    note,
    noting_warnings,
)
from jaxseir.core.options import SEED

if TYPE_CHECKING:
    import numpy as np

    from jaxseir.analysis.stability.report import Analysis
    from jaxseir.inference.forecast.forecast import Forecast

MODEL = "seir-intervention"
PEOPLE, LIFETIME = 100_000, 70 * 365
KNOWN = {"S": PEOPLE - 10, "E": 0, "I": 10, "R": 0, "q": 1 / 3, "gamma": 1 / 5, "delta": 0}
KNOWN |= {"A": PEOPLE / LIFETIME, "mu": 1 / LIFETIME}
TRUTH = {"beta": 6e-6, "alpha": 4e-8}
PRIORS = {"beta": "lognormal(5e-6, 0.5)", "alpha": "lognormal(2e-8, 1)"}
DRIFT = {"beta": {"sd": 0.05, "per": 7, "half_life": 14}}
DISPERSION = 25
DAYS_SEEN, DAYS, MEMBERS = 49, 182, 100_000


def demo(
    seed: Annotated[int, Option(min=0, help="The seed of the synthetic outbreak.")] = SEED.default,
    as_json: o.Json = False,
    out: Annotated[
        Path | None, Option(help="Write the synthetic counts as .csv or .parquet, or all as .json.")
    ] = None,
    plot: Annotated[Path, Option(help="Where to save the figure.")] = Path("jaxseir-demo.png"),
) -> None:
    """Make a synthetic outbreak, and fit, analyse, project and forecast it."""
    import numpy as np
    import pandas as pd

    from jaxseir.jobs import versions
    from jaxseir.plot.demo import plot_demo

    check_destination(out, "--out", TABLES)
    check_destination(plot, "--plot", FIGURES)
    say = note if as_json else lambda text: print(text, flush=True)
    days = np.arange(1.0, DAYS + 1)

    with noting_warnings():
        say(f"1. A synthetic outbreak of {MODEL} among {PEOPLE:,} people")
        truth = js.simulate(MODEL, KNOWN | TRUTH, times=days, start=0, outputs="onset")["onset"]
        chances = DISPERSION / (DISPERSION + truth[:DAYS_SEEN])
        cases = np.random.default_rng(seed).negative_binomial(DISPERSION, chances)
        say(f"   {cases.sum():,} cases in its first {DAYS_SEEN} days\n")

        say("2. A fit of beta and alpha, with no starting values")
        counts = js.Counts(days[:DAYS_SEEN], cases)
        fit = js.fit(MODEL, {"onset": counts}, list(TRUTH), KNOWN, progress=True)
        say(_indented(_beside_the_truth(fit)))

        say("3. The model's R0 as a formula, and its equilibria at the estimates")
        report = js.analyze(MODEL, fit.values)
        say(f"   R0 = {js.formulas(MODEL).r0}")
        say(_indented(_stability(report)))

        say(f"4. An ensemble of {MEMBERS:,} members drawn from the fit, daily for {DAYS} days")
        asked = {"times": days, "start": 0, "outputs": "onset", "measures": "total(onset)"}
        js.ensemble(fit, n=1024, **asked)
        began = time.perf_counter()
        study = js.ensemble(fit, n=MEMBERS, progress=True, **asked)
        rate = MEMBERS / (time.perf_counter() - began)
        low, middle, high = study.quantile("total(onset)", [0.025, 0.5, 0.975])
        say(f"   {middle:,.0f} cases in all ({low:,.0f} to {high:,.0f}); truly {truth.sum():,.0f}")
        say(f"   {rate:,.0f} members a second, once compiled\n")

        say("5. A forecast by a filter, which lets beta drift and so has wider bands")
        track = js.track(MODEL, {"onset": counts}, KNOWN, priors=PRIORS, drift=DRIFT, start=0)
        ahead = track.forecast(21)
        say(_indented(_beside_what_came(ahead, truth[DAYS_SEEN:])))

    def record() -> str:
        results = {"fit": fit, "analysis": report, "ensemble": study, "forecast": ahead}
        stored = {name: result.to_dict() for name, result in results.items()}
        about = {"format": 1, "versions": versions(), "seed": seed, "truth": TRUTH}
        return json.dumps(about | stored | {"members_a_second": rate}, allow_nan=False)

    hand_over(
        out,
        plot,
        lambda: pd.DataFrame({"day": counts.times, "cases": cases}),
        record,
        lambda: plot_demo(cases, truth, TRUTH, fit, study),
        lambda _: record() if as_json else None,
    )


def _beside_the_truth(fit: "js.Fit") -> str:
    from jaxseir.core.display import columns, number

    rows = {name: [true, fit.estimates[name], *fit.intervals[name]] for name, true in TRUTH.items()}
    rows["R0"] = [js.r0(MODEL, KNOWN | TRUTH), fit.r0, *(fit.r0_interval or ())]
    short = [(name, *(float(number(float(x), 3)) for x in row)) for name, row in rows.items()]
    table = columns(("", "truth", "estimate", "95% from", "to"), short)
    return "\n".join([table, *(f"warning: {each}" for each in fit.warnings)])


def _beside_what_came(ahead: "Forecast", truth: "np.ndarray") -> str:
    from jaxseir.core.display import columns

    levels = ahead.quantile("onset", [0.5, 0.025, 0.975])
    rows = [[*map(round, row)] for row in zip(ahead.times, truth, *levels, strict=False)]
    return columns(("day", "truth", "forecast", "95% from", "to"), rows[6::7])


def _stability(report: "Analysis") -> str:
    from jaxseir.core.display import columns

    rows = [
        (point.kind, round(float(point.state["I"]), 1), point.stability, point.global_stability)
        for point in report.equilibria
    ]
    return columns(("", "I", "locally", "global stability"), rows)


def _indented(text: str) -> str:
    return "".join(f"   {line}\n" for line in text.splitlines())
