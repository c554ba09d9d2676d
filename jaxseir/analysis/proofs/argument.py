"""What a family of Lyapunov functions gives where it serves, and how that is written out."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy as sp

from jaxseir.analysis.proofs.certificate import Certificate
from jaxseir.analysis.proofs.equations import Remainder
from jaxseir.analysis.symbolic.printing import latex
from jaxseir.analysis.symbolic.scalars import Expr

LINEAR, VOLTERRA, SQUARE = "linear", "Volterra", "square"
_TEXT = {
    LINEAR: "{x}",
    VOLTERRA: "({x} - {star} - {star} * log({x} / {star}))",
    SQUARE: "({x} - {star})^2",
}
_LATEX = {
    LINEAR: "{x}",
    VOLTERRA: r"\left({x} - {star} - {star} \ln\frac{{{x}}}{{{star}}}\right)",
    SQUARE: r"\left({x} - {star}\right)^2",
}


class Argument(NamedTuple):
    """V, as each state's kind of part and its weight, and the steps that were verified.

    V is defined where the states that it `needs` are above 0. `follow` are those that it omits.
    """

    family: str
    parts: dict[Expr, tuple[str, float]]
    steps: list[str]
    needs: list[Expr]
    follow: list[Expr]


def listed(states: Iterable[Expr], joint: str = ", ") -> str:
    return joint.join(x.name for x in states)


def certificate_of(argument: Argument, steps: list[str], region: str) -> Certificate:
    first = next(iter(argument.parts.values()))[1]
    weights, texts, lines = {}, [], []
    for x, (kind, weight) in argument.parts.items():
        weights[x.name] = weight = weight / first
        factor = "" if (shown := f"{weight:.12g}") == "1" else f"{shown} * "
        texts.append(factor + _TEXT[kind].format(**_names(x, str, "{}_star")))
        factor = factor and latex(sp.Float(weight, 6)) + r"\,"
        names = _names(x, lambda name: latex(sp.Symbol(name)), "{{{}}}^*")
        lines.append(factor + _LATEX[kind].format(**names))
    each = 6 if argument.family == LINEAR else 2
    rows = [" + ".join(lines[at : at + each]) for at in range(0, len(lines), each)]
    tex = r"\begin{aligned} \mathcal{L} &= " + r" \\ &\quad + ".join(rows) + r" \end{aligned}"
    return Certificate(argument.family, " + ".join(texts), weights, region, tuple(steps), tex)


def _names(x: Expr, write: Callable[[str], str], starred: str) -> dict[str, str]:
    """A state, and its level at the equilibrium."""
    if not isinstance(x, Remainder):
        return {"x": write(x.name), "star": starred.format(write(x.name))}
    whole, *members = x.name.split(" - ")
    forms = {"x": map(write, members), "star": map(starred.format, map(write, members))}
    return {key: f"({' - '.join([whole, *names])})" for key, names in forms.items()}
