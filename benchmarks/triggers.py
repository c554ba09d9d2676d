"""Lockdowns that follow prevalence, against the same at fixed times and against SciPy's events."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxseir as js
from benchmarks.timing import Finding, race, ratio

TIMES = np.arange(0.0, 401, 7)
RTOL, ATOL = 1e-7, 1e-10
OPEN, CLOSED, GAMMA, RELEASE = 0.3, 0.05, 0.1, 0.01
SIR = f"""
parameters = {{ beta = {OPEN}, theta = 0.05 }}
compartments = {{ S = 0.999, I = 0.001 }}
flows.infection = {{ from = "S", to = "I", rate = "beta * S * I" }}
flows.recovery = {{ from = "I", rate = "{GAMMA} * I" }}
"""


def run(quick: bool) -> list[Finding]:
    members, few, rounds = (64, 2, 1) if quick else (50_000, 40, 7)
    thetas, sir = np.random.default_rng(0).uniform(0.04, 0.06, members), js.load_model(SIR)
    triggered = sir.with_change("beta", value=CLOSED, when="I > theta", release=f"I < {RELEASE}")

    def simulated(model: js.Model, values: dict[str, np.ndarray]) -> js.Run:
        return js.simulate(model, values, times=TIMES, outputs="S", rtol=RTOL, atol=ATOL)

    ours = simulated(triggered, {"theta": thetas})
    fixed, switches = _at_the_same_times(sir, ours)
    gap = np.abs(simulated(fixed, switches)["S"] - ours["S"]).max()
    # SciPy looks only at the ends of its steps, so it needs short ones to see a brief crossing.
    careful, timed = (
        np.array([_by_scipy(x, most) for x in thetas[:few]]) for most in (0.2, np.inf)
    )
    error = np.abs(careful - ours["S"][:few]).max()
    missed = np.sum(np.abs(careful - timed).max(1) > 1e-3)
    runners = {
        "triggered": lambda: simulated(triggered, {"theta": thetas}),
        "fixed": lambda: simulated(fixed, switches),
        "scipy": lambda: [_by_scipy(theta) for theta in thetas[:few]],
    }
    seconds = race(runners, rounds, ready=runners.keys())
    each = seconds["triggered"] / members
    return [
        Finding(
            "triggered lockdowns",
            "time over that with fixed switch times",
            *ratio(seconds["triggered"], seconds["fixed"]),
            target=3,
            at_most=True,
            detail=f"{members:,} members, {len(ours.events) / members:.1f} events each; "
            f"the shares differ by {gap:.0e}",
        ),
        Finding(
            "triggered lockdowns",
            "times `solve_ivp` with events",
            *ratio(seconds["scipy"] / few, each),
            target=100,
            detail=f"{np.median(each) * 1e6:.1f} µs a member, {error:.0e} from SciPy with short "
            f"steps. As timed, SciPy misses a crossing in {missed} of {few}",
        ),
    ]


def _at_the_same_times(sir: js.Model, run: js.Run) -> tuple[js.Model, dict[str, np.ndarray]]:
    """A model with dated lockdowns, and each member's dates."""
    events, values = run.events, {}
    events["turn"] = events.groupby(["member", "kind"]).cumcount()
    table = events.pivot(index="member", columns=["turn", "kind"], values="time").fillna(1e6)
    for turn in range(events.turn.max() + 1):
        own = {f"{kind}{turn}": table[turn, kind].to_numpy() for kind in ("start", "end")}
        sir, (at, until) = sir.with_parameters(**dict.fromkeys(own, 0.0)), own
        sir, values = sir.with_change("beta", value=CLOSED, at=at, until=until), values | own
    return sir, values


def _by_scipy(theta: float, max_step: float = np.inf) -> np.ndarray:
    def field(t: float, y: np.ndarray, beta: float, level: float) -> list[float]:
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - GAMMA * y[1]]

    def crossing(t: float, y: np.ndarray, beta: float, level: float) -> float:
        return y[1] - level

    crossing.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    t, y, saved, phases = 0.0, [0.999, 0.001], [], [(OPEN, theta), (CLOSED, RELEASE)]
    while True:
        later, span = TIMES[len(saved) :], (t, TIMES[-1])
        options = {"events": crossing, "args": phases[0], "rtol": RTOL, "atol": ATOL}
        leg = solve_ivp(field, span, y, t_eval=later, max_step=max_step, **options)
        saved += [*leg.y[0]]
        if leg.status == 0:
            return np.array(saved)
        t, y, phases = leg.t_events[0][0], leg.y_events[0][0], phases[::-1]
