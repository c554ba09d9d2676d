"""Redraw the three papers' figures, and print each claim beside what we compute."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxseir as js
from jaxseir.analysis.stability.report import Analysis

COLOURS = {"S": "#0072B2", "E": "#E69F00", "I": "#D55E00"}
FIGURE_2 = {"mu": 0.2, "S": 2, "E": 1, "I": 0.5}
SEIS_FIRST = {"A": 0.35, "d": 0.7, "beta": 0.01, "epsilon": 0.4, "alpha": 0.24, "gamma": 0.13}
DISTANCE = "abs(S - S_star) + abs(E - E_star) + abs(I - I_star)"


class Claim(NamedTuple):
    """What a paper says, what we find, and whether the two agree. None is for no claim."""

    claim: str
    computed: str
    agrees: bool | None


def run(out: Path, data: Path | None) -> None:
    rows = []
    for name, reproduce in (("intervention", intervention), ("seis", seis), ("ratio", ratio)):
        figure, claims = reproduce()
        figure.savefig(out / f"papers-{name}.png", dpi=80)
        print(f"\n{name}")
        for claim in claims:
            verdict = {True: "agrees", False: "DIFFERS", None: "new"}[claim.agrees]
            print(f"  {verdict:8}{claim.claim}\n  {'':8}  {claim.computed}")
            rows.append({"paper": name, **claim._asdict()})
    erratum().savefig(out / "papers-erratum.png", dpi=80)
    pd.DataFrame(rows).to_csv(out / "papers.csv", index=False)


def intervention() -> tuple[Figure, list[Claim]]:
    model = js.load_model("seir-intervention")
    first, second = js.analyze(model), js.analyze(model, FIGURE_2)
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    one, two, curve, effect = figure.subplots(2, 2).flat
    _series(one, "Figure 1", model, {}, 100)
    _series(two, "Figure 2", model, FIGURE_2, 100)

    infectious = np.linspace(0, 50, 251)
    for alpha, style in ((0.01, "-"), (0.04, "--")):
        force = model.parameters["beta"] * infectious / (1 + alpha * infectious**2)
        curve.plot(infectious, force, style, color=COLOURS["I"], label=f"α = {alpha}")
        curve.axvline(js.analyze(model, {"alpha": alpha}).zeta, color="#999999", ls=style, lw=0.8)
    _finish(curve, "The force of infection peaks at ζ = 1/√α", "I", "βI / f(I)")

    branch = js.bifurcation(model, "alpha", (1e-3, 1e3)).branches[-1]
    for name, colour in COLOURS.items():
        effect.semilogx(branch.values, branch.states[name], color=colour, label=name)
    _finish(effect, "Interventions lower the endemic level", "α", "at equilibrium")

    hopf = [p for p in js.bifurcation(model, "beta", (0.01, 100)).points if p.kind == "hopf"]
    return figure, [
        Claim("Figure 1 has R0 = 1.333", f"R0 = {first.r0:.4f}", round(first.r0, 3) == 1.333),
        Claim("Figure 2 has R0 = 0.9523", f"R0 = {second.r0:.5f}", abs(second.r0 - 0.9523) < 1e-4),
        _attracts("in Figure 1", "endemic", first),
        _attracts("in Figure 2", "disease-free", second),
        Claim(
            "f = 1 + αI² meets H1 and H2",
            f"{first.hypotheses}, with ζ = {first.zeta:g}",
            all(first.hypotheses.values()),
        ),
        Claim(
            "The endemic state never loses its stability",
            f"{len(hopf)} Hopf points for β from 0.01 to 100",
            not hopf,
        ),
        _distance_falls(model),
    ]


def seis() -> tuple[Figure, list[Claim]]:
    model = js.load_model("seis-saturated")
    first, second = js.analyze(model, SEIS_FIRST), js.analyze(model)
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    for row, (values, report) in enumerate(((SEIS_FIRST, first), ({}, second))):
        _series(figure.add_subplot(2, 3, 3 * row + 1), f"Figure {2 * row + 2}", model, values, 20)
        space = figure.add_subplot(2, 3, 3 * row + 2, projection="3d", computed_zorder=False)
        path = js.simulate(model, values, times=np.linspace(0, 7, 400) ** 2)
        space.plot(*(path[name] for name in COLOURS), color=COLOURS["S"])
        space.plot(*(report.equilibria[-1].state[name] for name in COLOURS), "o", color="#333333")
        space.set(xlabel="S", ylabel="E", zlabel="I", title=f"Figure {2 * row + 3}")
        space.set_box_aspect(None, zoom=0.85)
        space.locator_params(nbins=4)

    claims = [
        Claim("The first example has R0 < 1", f"R0 = {first.r0:.6g}", first.r0 < 1),
        Claim("The second example has R0 > 1", f"R0 = {second.r0:.6g}", second.r0 > 1),
        _attracts("in the first example", "disease-free", first),
        _attracts("in the second example", "endemic", second),
    ]
    for place, name, span, advice, sign in (
        (3, "gamma", (0, 8), "Raising γ", -1),
        (6, "A", (0, 1), "Lowering A", 1),
    ):
        diagram = js.bifurcation(model, name, span)
        axes, endemic = figure.add_subplot(2, 3, place), diagram.branches[-1]
        axes.plot(endemic.values, endemic.states["I"], color=COLOURS["I"])
        axes.set(xlim=span)
        _finish(axes, advice, advice[-1], "endemic I")
        steady = np.all(sign * np.diff(endemic.states["I"]) * np.diff(endemic.values) > 0)
        computed = f"the endemic level falls, to 0 at {name} = {diagram.points[0].value:.6g}"
        claims.append(Claim(f"{advice} helps", computed, bool(steady)))
    return figure, claims


def ratio() -> tuple[Figure, list[Claim]]:
    model, below = js.load_model("seir-ratio"), {"k": 0.5}
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    _series(panels[0], "k = 0.5", model, below, 100)
    _series(panels[1], "k = 1.5", model, {}, 100)
    claims = [
        _attracts("at R0 < 1", "disease-free", js.analyze(model, below)),
        _attracts("at R0 > 1, with h = 1", "endemic", js.analyze(model, {"h": 1})),
        _attracts("at R0 > 1, with h = 2", "endemic", js.analyze(model)),
        _distance_falls(model),
    ]
    pulsed = (
        model.with_parameters(vaccinated=0, isolated=0)
        .with_pulse("S", "R", fraction="vaccinated", every=2)
        .with_pulse("I", "R", fraction="isolated", every=2)
    )
    for axes, what in zip(panels[2:], ("vaccinated", "isolated"), strict=True):
        title = f"70% of {'S' if what == 'vaccinated' else 'I'} {what} every 2"
        _series(axes, title, pulsed, {what: 0.7}, 60)
        threshold = js.r0(pulsed, {what: 0.7})
        claims.append(Claim(f"Pulses: {title}", f"the periodic R0 is {threshold:.4g}", None))
    return figure, claims


def erratum() -> Figure:
    """The papers' V and Volterra's, along the trajectory of Figure 1."""
    model = js.load_model("seir-intervention")
    p, star = model.parameters, js.analyze(model).equilibria[-1].state
    run = js.simulate(model, times=np.linspace(0, 80, 801))
    weights = {"S": 1, "E": 1, "I": (p["mu"] + p["q"]) / p["q"]}
    curves = {
        "|S − S*| + |E − E*| + |I − I*| rises": sum(abs(run[x] - star[x]) for x in weights),
        "Volterra's function does not": sum(
            w * (run[x] - star[x] - star[x] * np.log(run[x] / star[x])) for x, w in weights.items()
        ),
    }
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (title, V) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(run.times, V, color=COLOURS["S"])
        axes.plot(run.times, np.where(np.gradient(V) > 0, V, np.nan), color=COLOURS["I"], lw=3)
        _finish(axes, title, "time", "V")
    return figure


def _attracts(where: str, kind: str, report: Analysis) -> Claim:
    point = report.equilibria[-1]
    return Claim(
        f"The {kind} state is globally stable {where}",
        f"{point.global_stability}: {point.reason}",
        point.kind == kind and point.global_stability in ("proved", "supported"),
    )


def _distance_falls(model: js.Model) -> Claim:
    check = js.check_lyapunov(model, DISTANCE)
    where = ", ".join(f"{k} {v:.4g}" for k, v in (check.counterexample or {}).items() if k != "R")
    computed = f"D⁺V = {check.derivative:+.4g} at {where}" if where else "no rise was found"
    return Claim("V = |S − S*| + |E − E*| + |I − I*| has D⁺V ≤ −μV", computed, not where)


def _series(axes: Axes, title: str, model: js.Model, values: dict, end: float) -> None:
    run = js.simulate(model, values, times=np.linspace(0, end, 1201))
    for name, colour in COLOURS.items():
        axes.plot(run.times, run[name], color=colour, label=name)
    _finish(axes, f"{title}: R0 = {js.r0(model, values):.4g}", "time", "")


def _finish(axes: Axes, title: str, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, None))
    axes.set_title(title, loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
