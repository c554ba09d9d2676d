"""Write the three papers' analysis with `js.report`, and check its formulas against theirs.

The expected formulas are the papers' own, with the errata of docs/papers.md mended.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sympy as sp

import jaxseir as js
from jaxseir.analysis.symbolic.result import Formulas

K = "(mu + q)*(mu + delta + gamma)"
SEIR = {"E": "(mu + delta + gamma)*I/q", "R": "gamma*I/mu"}
# Each may read those before it. The levels are the endemic ones, and S0 is the disease-free one.
EXPECTED = {
    "seir-intervention": {
        "S0": "A/mu",
        "R0": f"beta*A*q/(mu*{K})",
        "I": "(sqrt(beta**2 + 4*alpha*mu**2*(R0 - 1)) - beta)/(2*mu*alpha)",
        "f": "1 + alpha*I**2",
        "S": f"{K}*f/(beta*q)",
        **SEIR,
        "c1": "3*mu + q + delta + gamma + beta*I/f",
        "c2": f"(mu + beta*I/f)*(2*mu + q + delta + gamma) + {K}*2*alpha*I**2/f",
        "c3": f"(beta + 2*mu*alpha*I)*{K}*I/f",
    },
    "seis-saturated": {
        "S0": "A/d",
        "b": "d + epsilon",
        "c": "d + alpha + gamma",
        "R0": "A*beta*epsilon/(d*b*c)",
        "I": "(A*beta*epsilon - d*b*c)/(d*b*c*m + beta*(b*c - gamma*epsilon))",
        "E": "c*I/epsilon",
        "S": "b*c*(1 + m*I)/(beta*epsilon)",
    },
    "seir-ratio": {
        "S0": "A/mu",
        "R0": f"k*q/({K})",
        "x": "((R0 - 1)/alpha)**(1/h)",
        "S": "A*R0/(mu*R0 + k*x)",
        "I": "x*S",
        **SEIR,
    },
}
ELASTICITIES = {
    "beta": 1,
    "A": 1,
    "q": 0.6,
    "mu": -2.1,
    "gamma": -1 / 3,
    "delta": -1 / 6,
    "alpha": 0,
}
DRAWS = 20


def run(out: Path, data: Path | None) -> None:
    differing = []
    for name in EXPECTED:
        paper = js.report(name)
        for suffix in ("html", "tex"):
            paper.save(out / f"{name}.{suffix}")
        print(f"\n{name}: wrote {name}.html and {name}.tex")
        for what, error in errors(name, js.formulas(name)):
            print(f"  {'agrees' if error < 1e-12 else 'DIFFERS':8}{what:14}{error:.0e}")
            differing += [f"{name}: {what}"] * (not error < 1e-12)
        differing += [f"{name}: no {section}" for section in paper.missing]
    if differing:
        raise SystemExit(f"These differ: {', '.join(differing)}")


def errors(name: str, found: Formulas) -> Iterator[tuple[str, float]]:
    """Each formula's largest relative error, over random values at which R0 is above 1."""
    ours = {"S0": found.disease_free["S"], "R0": found.r0, **found.endemic}
    core = sp.symbols("S E I")
    jacobian = sp.Matrix([found.equations[x.name] for x in core]).jacobian(core)
    at_rest = {x: found.endemic[x.name] for x in core}
    for k in (1, 2, 3):  # A coefficient is a sum of principal minors.
        minors = (jacobian[[*rows], [*rows]].det("berkowitz") for rows in sp.subsets(range(3), k))
        ours[f"c{k}"] = (-1) ** k * sum(minors).xreplace(at_rest)

    known, random, points = {k: sp.Symbol(k) for k in found.values}, np.random.default_rng(0), []
    while len(points) < DRAWS:
        point = {known[k]: sp.Float(v * random.lognormal(), 30) for k, v in found.values.items()}
        points += [point] * bool(found.r0.xreplace(point) > 1)
    for key, text in EXPECTED[name].items():
        known[key] = sp.sympify(text, known)
        if key in ours:
            ratio = ours[key] / known[key]
            yield key, max(abs(float(ratio.xreplace(point) - 1)) for point in points)
    if name == "seir-intervention":
        gaps = [found.elasticities[k].subs(found.values) - v for k, v in ELASTICITIES.items()]
        yield "elasticities", float(max(map(abs, gaps)))
