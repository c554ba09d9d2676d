"""Every verb on every kind of model. Each kind is an SIS epidemic, so all have closed forms."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

TIMES = np.arange(0.0, 25, 3)
EVENT, END, GAMMA = 10, TIMES[-1], 0.1

EQUATIONS = """
infected = ["I"]
parameters = { beta = 0.3, gamma = 0.1 }
compartments = { S = 990, I = 10 }
define.incidence = "beta * S * I / (S + I)"
equations = { S = "gamma * I - incidence", I = "incidence - gamma * I" }
new_infections.I = "incidence"
"""
GROUPED = """
infected = ["I"]
groups.age = ["young", "old"]
parameters = { beta = 0.3, gamma = 0.1, C = [[0.3, 0.7], [0.3, 0.7]] }
compartments = { S = [297, 693], I = [3, 7] }
flows.infection = { from = "S", to = "I", rate = "beta * S * (C @ (I / (S + I)))" }
flows.recovery = { from = "I", to = "S", rate = "gamma * I" }
"""
AXES = """
start_date = 2021-01-01
infected = ["I"]
groups = { age = ["young", "old"], dose = ["none", "one"] }
parameters = { beta = 0.3, gamma = 0.1, C = [[0.3, 0.7], [0.3, 0.7]] }
compartments.S = { value = [297, 693], by = "age" }
compartments.I = { value = [[3, 0], [7, 0]], by = ["age", "dose"] }
define.prevalence = "sum(I, dose) / (S + sum(I, dose))"
flows.recovery = { from = "I", to = "S", rate = "gamma * I" }
flows.infection = { from = "S", to = "I[none]", rate = "beta * S * mix(C, prevalence, age)" }
flows.dosing = { from = "I[none]", to = "I[one]", rate = "0.2 * I[none]" }
"""
TRIGGER = """
[[changes]]
name = "beta"
factor = 0.8
when = "sum(I) > 0.05 * (sum(S) + sum(I))"
lasts = 100
"""
# The clock's past follows from its present, so `one` is 1, and the epidemic is as without a delay.
DELAYED = """
extends = "sis"
compartments.clock = 2
history.clock = "1 + exp(-0.1 * t)"
define.one = "delay(clock, 2) - exp(0.2) * (clock - 1)"
flows.winding = { to = "clock", rate = "0.1" }
flows.ticking = { from = "clock", rate = "0.1 * clock" }
flows.infection.rate = "one * beta * S * I / (S + I)"
"""
STIFF = """
extends = "sis"
compartments.signal = 10
flows.infection.rate = "beta * S * I / (S + I)"
flows.rise = { to = "signal", rate = "1e6 * I" }
flows.fade = { from = "signal", rate = "1e6 * signal" }
"""


@dataclass
class Kind:
    """At the time `EVENT`, β is scaled by `factor`; every `EVENT` days a share is `cured`.

    If it is `triggered`, β is scaled as 50 are infected instead.
    """

    load: object
    factor: float = 1
    cured: float = 0
    triggered: bool = False
    traced_solver: str = "auto"

    @cached_property
    def model(self):
        return self.load()

    def infected(self, beta=0.3, times=TIMES, gamma=GAMMA):
        """The logistic solution, from event to event. The last axis is time."""

        def grown(I, beta, days):
            rate = beta - gamma
            return I / (np.exp(-rate * days) - I * beta / 1000 * np.expm1(-rate * days) / rate)

        def at(t):
            if self.triggered:
                limit = 1000 * (1 - gamma / beta)
                crossing = np.log(5 * (limit - 10) / (limit - 50)) / (beta - gamma)
                later = grown(50, beta * self.factor, t - crossing)
                return np.where(t < np.real(crossing), grown(10, beta, t), later)
            I, now = 10.0, beta
            for _ in range(int(t // EVENT)):
                I, now = grown(I, now, EVENT) * (1 - self.cured), beta * self.factor
            return grown(I, now, t % EVENT)

        return np.stack([at(t) for t in times], axis=-1)

    def derivative(self):
        """The derivative by β, from a complex step."""
        return self.infected(0.3 + 1e-20j).imag * 1e20

    @property
    def removal(self):
        return GAMMA - np.log1p(-self.cured) / EVENT

    def summed(self, array):
        return np.reshape(array, (len(TIMES), -1)).sum(-1)


KINDS = {
    "built-in": Kind(lambda: js.load_model("sis")),
    "equations": Kind(lambda: js.load_model(EQUATIONS)),
    "switched": Kind(
        lambda: js.load_model("sis").with_change("beta", at=EVENT, factor=0.8), factor=0.8
    ),
    "pulsed": Kind(
        lambda: js.load_model("sis").with_pulse("I", "S", fraction=0.2, every=EVENT), cured=0.2
    ),
    "grouped": Kind(lambda: js.load_model(GROUPED)),
    "axes": Kind(lambda: js.load_model(AXES)),
    "triggered": Kind(lambda: js.load_model(AXES + TRIGGER), factor=0.8, triggered=True),
    "delayed": Kind(lambda: js.load_model(DELAYED)),
    "stiff": Kind(lambda: js.load_model(STIFF), traced_solver="implicit"),
    "SBML": Kind(
        lambda: js.load_model(Path(__file__).parents[2] / "examples/sis.xml", infected=["I"])
    ),
}


def simulate(kind):
    betas = np.array([0.2, 0.3, 0.4])
    run = js.simulate(kind.model, {"beta": betas}, times=TIMES)
    assert_allclose(run.sum_groups()["I"], kind.infected(betas), rtol=1e-5)


def stochastic(kind):
    large = {name: 1000 * level for name, level in kind.model.initial_state().items()}
    run = js.simulate(kind.model, large, times=TIMES, stochastic=True, replicates=32, seed=0)
    assert_allclose(run.sum_groups()["I"].mean(0), 1000 * kind.infected(), rtol=0.02)


def gradient(kind):
    def last(beta):
        solved = js.pure.solve(kind.model, {"beta": beta}, times=TIMES, solver=kind.traced_solver)
        return solved["I"][-1].sum()

    with jax.enable_x64(True):
        assert_allclose(jax.grad(last)(0.3), kind.derivative()[-1], rtol=1e-5)


def r0(kind):
    betas = np.array([0.05, 0.3, 0.4])
    assert_allclose(js.r0(kind.model, {"beta": betas}), betas / kind.removal, rtol=1e-7)


def analyze(kind):
    report = js.analyze(kind.model, starts=64)
    assert_allclose(report.r0, 0.3 / kind.removal, rtol=1e-7)
    assert report.equilibria[0].stable is False
    if not kind.cured:
        (endemic,) = report.equilibria[1:]
        assert_allclose(np.sum(endemic.state["I"]), 2000 / 3, rtol=1e-8)
        verdicts = ["unknown"] if kind.model.history else ["proved", "supported"]
        assert endemic.stable and endemic.global_stability in verdicts


def lyapunov(kind):
    rising = js.check_lyapunov(kind.model, lambda y, p: y.I.sum(), starts=64).counterexample
    S, I = rising["S"], np.reshape(rising["I"], (*np.shape(rising["S"]), -1)).sum(-1)
    mixing = np.array([0.3, 0.7]) if kind.model.groups else 1
    assert 0.3 * np.sum(S) * np.sum(mixing * I / (S + I)) > GAMMA * np.sum(I)


def bifurcation(kind):
    (point,) = js.bifurcation(kind.model, "beta", (0.05, 0.5)).points
    assert (point.kind, point.value) == ("transcritical", pytest.approx(GAMMA, rel=1e-6))


def parameter_map(kind):
    found = js.parameter_map(kind.model, {"beta": (0.1, 0.3), "gamma": (0.1, 0.2)}, points=3)
    beta, gamma = np.ix_([0.1, 0.2, 0.3], [0.1, 0.15, 0.2])
    assert_allclose(found.values, beta / (gamma + kind.removal - GAMMA), rtol=1e-7)


def fit_and_forecast(kind):
    levels = js.Counts(TIMES[1:], kind.infected(0.25)[1:])
    fit = js.fit(kind.model, {"I": levels}, "beta", {"sd": 0.01}, likelihood="normal", starts=2)
    assert_allclose(fit.estimates["beta"], 0.25, rtol=1e-5)
    ahead = fit.forecast(3, n=64).quantile("I", 0.5)
    assert_allclose(ahead, kind.infected(0.25, [END + 3]), rtol=1e-3)


def ensemble_and_compare(kind):
    values, scenarios = {"beta": "uniform(0.2, 0.4)"}, {"treated": {"gamma": 0.15}}
    both = js.compare(
        kind.model, values, scenarios=scenarios, times=TIMES, n=256, measures="final(I)"
    )
    betas = np.linspace(0.2, 0.4, 2001)[1::2]
    for name, gamma in (("baseline", GAMMA), ("treated", 0.15)):
        expected = kind.infected(betas, [END], gamma).mean()
        assert_allclose(both[name].mean("final(I)"), expected, rtol=1e-3)


def sensitivity(kind):
    study = js.sensitivity(kind.model, times=TIMES, outputs="I", by="beta")
    assert_allclose(kind.summed(study.derivative("I", "beta")), kind.derivative(), rtol=1e-6)


def sobol(kind):
    values = {"beta": "uniform(0.2, 0.4)", "gamma": "uniform(0.05, 0.15)"}
    study = js.sobol(kind.model, values, "final(I)", times=TIMES, methods=["sobol"], n=1024)
    beta, gamma = np.ix_(np.linspace(0.2, 0.4, 401)[1::2], np.linspace(0.05, 0.15, 401)[1::2])
    final = kind.infected(beta, [END], gamma)[..., 0]
    assert_allclose(study.first["beta"], final.mean(1).var() / final.var(), atol=0.02)


def identifiability(kind):
    planned = {"observe": "I", "estimate": "beta", "likelihood": "poisson", "times": TIMES}
    error = js.identifiability(kind.model, **planned).standard_errors["beta"]
    assert_allclose(error, np.sum(kind.derivative() ** 2 / kind.infected()) ** -0.5, rtol=1e-5)


def threshold(kind):
    target = kind.infected(0.25)[-1]
    found = js.threshold(kind.model, "beta", "final(I)", target, times=TIMES, span=(0.2, 0.4))
    assert_allclose(found.value, 0.25, rtol=1e-6)


def control(kind):
    plan = js.optimal_control(kind.model, {"beta": (0.2, 0.3)}, cost="sum(I)", times=TIMES, knots=2)
    midpoints = np.linspace(0, END, 4801)[1::2]
    assert_allclose(plan.cost, END * kind.infected(0.2, midpoints).mean(), rtol=1e-4)


VERBS = [
    *(simulate, stochastic, gradient, r0, analyze, lyapunov, bifurcation, parameter_map),
    *(fit_and_forecast, ensemble_and_compare, sensitivity, sobol, identifiability, threshold),
    control,
]
# docs/methods.md has the same table.
REFUSED = {
    ("equations", stochastic): "flows",
    ("stiff", stochastic): "too fast",
    ("pulsed", lyapunov): "is periodic",
    ("pulsed", bifurcation): "is periodic",
    **{("triggered", verb): "with a trigger" for verb in (analyze, lyapunov, bifurcation)},
    ("delayed", lyapunov): "with a delay",
    ("delayed", stochastic): "cannot take delay",
}
# These take long to compile, and have tests of their own.
ELSEWHERE = {("delayed", gradient), ("axes", analyze)}
# The triggered kind has named axes too, so they need a turn of their own only where it is refused.
CASES = [
    pytest.param(name, verb, id=f"{name}-{verb.__name__}")
    for name in KINDS
    for verb in VERBS
    if (name != "axes" or ("triggered", verb) in REFUSED) and (name, verb) not in ELSEWHERE
]


@pytest.mark.parametrize(("name", "verb"), CASES)
def test_a_right_answer_or_a_clear_refusal(name, verb):
    if (name, verb) in REFUSED:
        with pytest.raises((js.InputError, js.ResultWarning), match=REFUSED[name, verb]):
            verb(KINDS[name])
    else:
        verb(KINDS[name])
