"""`js.simulate` against its peers, timed from the outside and at equal error."""

import importlib.util
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxseir as js
from benchmarks import peers
from benchmarks.timing import Finding, race, ratio
from benchmarks.workload import (
    ALLOWED_ERROR,
    CHECKED,
    FIXED,
    GRIDS,
    INITIAL,
    TOLERANCE,
    draw,
    error_measure,
    grouped,
)

TARGETS = {"final": 20, "weekly": 15, "daily": 12}
AGAINST_HEYOKA = {"final": 1.5, "weekly": 2.5, "daily": 4}
AGES = 18
OUR_LADDER = (5e-7, 7e-7, 1e-6, 1.5e-6, 2e-6, 3e-6, 4e-6, 6e-6)
HEYOKA_LADDER = (1e-10, 3e-10, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7)


def run(quick: bool) -> list[Finding]:
    count, rounds = (128, 1) if quick else (16384, 9)
    findings = [row for grid in GRIDS for row in _on_grid(grid, count, rounds)]
    return [*findings, _model_file(count, rounds), _ages(count // 8, rounds), _one_solve(rounds)]


def _simulate(
    model: Any, values: dict[str, Any], times: np.ndarray, tolerance: float = TOLERANCE
) -> Callable[[], js.Run]:
    return lambda: js.simulate(model, values, times=times, rtol=tolerance, atol=tolerance)


def _stacked(run: js.Run) -> np.ndarray:
    return np.stack([run[name][:CHECKED] for name in run], axis=2)


def _loosest(ladder: Sequence[float], error_at: Callable[[float], float], allowed: float) -> float:
    """The last rung before the first whose error is more than `allowed`."""
    return [ladder[0], *itertools.takewhile(lambda rung: error_at(rung) <= allowed, ladder)][-1]


def _on_grid(grid: str, count: int, rounds: int) -> list[Finding]:
    members, times = draw(count), GRIDS[grid]
    few, error = {name: row[:128] for name, row in members.items()}, error_measure(members, times)
    plain = peers.plain_diffrax(members, times)
    allowed = min(error(plain()), ALLOWED_ERROR)

    def simulate(members: dict[str, np.ndarray], tolerance: float) -> Callable[[], js.Run]:
        return _simulate("seir-intervention", FIXED | INITIAL | members, times, tolerance)

    equal = _loosest(OUR_LADDER, lambda rung: error(_stacked(simulate(few, rung)())), allowed)
    ours = {"equal": simulate(members, equal), "same": simulate(members, TOLERANCE)}
    others = {
        "plain diffrax": (plain, count, TARGETS[grid]),
        "odeint": (peers.scipy_odeint(few, times), 128, None),
    }
    if importlib.util.find_spec("heyoka"):
        rung = _loosest(
            HEYOKA_LADDER, lambda rung: error(peers.heyoka(few, times, rung)()), allowed
        )
        others["heyoka"] = peers.heyoka(members, times, rung), count, AGAINST_HEYOKA[grid]
    seconds = race(ours | {name: other[0] for name, other in others.items()}, rounds)
    each, work = seconds["equal"] / count, f"{grid} output"
    errors = {name: error(_stacked(runner())) for name, runner in ours.items()}
    findings = [
        Finding(work, "worst error", errors["equal"], 0, ALLOWED_ERROR, True, f"at rtol {equal:g}")
    ]
    for name, (runner, solved, target) in others.items():
        theirs = seconds[name] / solved
        detail = (
            f"{np.median(each) * 1e6:.1f} against {np.median(theirs) * 1e6:.1f} µs a member; "
            f"its error is {error(runner()):.1e}"
        )
        findings.append(Finding(work, f"times {name}", *ratio(theirs, each), target, detail=detail))
    same = ratio(seconds["plain diffrax"], seconds["same"])
    detail = f"our error is {errors['same']:.1e}"
    return [*findings, Finding(work, "times plain diffrax, at its rtol", *same, 8, detail=detail)]


def _model_file(count: int, rounds: int) -> Finding:
    values = FIXED | INITIAL | draw(count)
    models = {
        "built-in": "seir-intervention",
        "file": js.load_model(Path(__file__).with_name("workload.toml")),
    }
    seconds = race(
        {k: _simulate(m, values, GRIDS["weekly"]) for k, m in models.items()}, 7 * rounds
    )
    slowdown = ratio(seconds["file"], seconds["built-in"])
    return Finding(
        "weekly output, from a model file", "time over the built-in's", *slowdown, 1.1, True
    )


def _ages(count: int, rounds: int) -> Finding:
    model, members = grouped(AGES, count)
    contacts, people = model.parameters["C"], model.parameters["N"]

    def field(y: Any, beta: Any, q: Any, gamma: Any) -> list[Any]:
        S, E, I, _ = y
        incidence = beta * S * (contacts @ (I / people))
        return [-incidence, incidence - q * E, q * E - gamma * I, gamma * I]

    y0 = np.array([people - 10, 0 * people, 0 * people + 10, 0 * people])
    ours = _simulate(model, members, GRIDS["weekly"])
    theirs = peers.plain_diffrax(members, GRIDS["weekly"], field, y0)
    seconds = race({"ours": ours, "theirs": theirs}, rounds)
    expected = theirs()[:CHECKED]
    gap = np.max(np.abs(_stacked(ours()) - expected) / expected.max(axis=1, keepdims=True))
    micros = {name: np.median(taken) / count * 1e6 for name, taken in seconds.items()}
    detail = (
        f"{micros['ours']:.0f} against {micros['theirs']:.0f} µs a member; they agree to {gap:.0e}"
    )
    speed_up = ratio(seconds["theirs"], seconds["ours"])
    return Finding("18-age SEIR, weekly", "times plain diffrax", *speed_up, 8, detail=detail)


def _one_solve(rounds: int) -> Finding:
    """Members cost `odeint` very different times, so there are several, with a call each."""
    members, times = draw(CHECKED), GRIDS["weekly"]
    calls = [
        _simulate(
            "seir-intervention", FIXED | INITIAL | dict(zip(members, row, strict=True)), times
        )
        for row in np.column_stack(list(members.values())).tolist()
    ]
    runners = {"ours": lambda: [call() for call in calls]}
    seconds = race(runners | {"odeint": peers.scipy_odeint(members, times)}, 5 * rounds)
    micros = (f"{np.median(taken) / CHECKED * 1e6:.0f}" for taken in seconds.values())
    speed_up, detail = ratio(seconds["odeint"], seconds["ours"]), f"{' against '.join(micros)} µs"
    return Finding("one warm solve, weekly", "times odeint", *speed_up, 3, detail=detail)
