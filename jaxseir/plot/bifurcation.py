"""Bifurcation diagrams, in one value and in two."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.analysis.continuation.curve_results import Curves, words_along
from jaxseir.analysis.continuation.cycle_results import CycleBranch
from jaxseir.analysis.continuation.diagram import (
    Branch,
    Diagram,
    Point,
    compartments_of,
    criticality,
)
from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError, SolveError, unknown_name
from jaxseir.plot.style import INK, colour, literal, panels

POINTS_NAMED = 8
_LINES = {
    "stable": (colour(0), "-"),
    "unstable": (colour(2), "--"),
    "marginal": ("grey", ":"),
    "stable cycle": (colour(3), "-"),
    "unstable cycle": (colour(4), "--"),
    "marginal cycle": ("grey", ":"),
}
_MARKS = {"transcritical": "o", "pitchfork": "^", "fold": "s", "hopf": "D"}
_MARKS |= {"fold-of-cycles": "v", "period-doubling": "p", "torus": "*"}
_MARKS |= {"cusp": "^", "bogdanov-takens": "s", "bautin": "D"}
_CURVES = {"transcritical": colour(3), "fold": colour(0), "hopf": colour(2)}
_NAMES = {"hopf": "Hopf", "torus": "torus point", "bautin": "Bautin"}
_NAMES["bogdanov-takens"] = "Bogdanov–Takens"


def plot_diagram(diagram: Diagram, names: Sequence[str] = (), against: str | None = None) -> Figure:
    if not (known := compartments_of(diagram)):
        raise SolveError("no equilibrium or cycle was found, so there is nothing to draw")
    names = names or diagram.infected or known[:1]
    for name in names:
        if name not in known:
            raise unknown_name("compartment", name, known)
    by_r0, cycles = _is_against_r0(diagram, against), diagram.cycles or []
    label = " + ".join(names := diagram.infected if {*names} == {*diagram.infected} else names)
    if cycles and label not in cycles[0].ranges:
        message = f"cycles are drawn for one of {', '.join(cycles[0].ranges)}, and not for {label}"
        raise InputError(message, code=Code.UNSUPPORTED)

    def level(states: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        return np.sum([np.reshape(states[name], (count, -1)).sum(1) for name in names], axis=0)

    def along(line: Branch | CycleBranch) -> np.ndarray:
        return line.r0 if by_r0 and line.r0 is not None else line.values

    figure, (axes,) = panels()
    named: set[str] = set()
    for branch in diagram.branches:
        levels = level(branch.states, len(branch.values))[:, None]
        _draw(axes, along(branch), levels, branch.stability, "", named)
    for line in cycles:
        _draw(axes, along(line), line.ranges[label], line.stability, " cycle", named)
    for place, point in enumerate(diagram.points):
        x = point.r0 if by_r0 and point.r0 is not None else point.value
        y = point.ranges[label] if point.ranges and label in point.ranges else level(point.state, 1)
        text = _caption(point, x) if place < POINTS_NAMED else None
        axes.plot([x] * len(y), y, _MARKS[point.kind], color=INK, mfc="white", label=text)
    axes.set(
        xlabel="$R_0$" if by_r0 else literal(diagram.parameter),
        ylabel=literal(label + (", least and most" if cycles else " at equilibrium")),
    )
    axes.set_xscale(_scale(*(axes.dataLim.intervalx if by_r0 else diagram.span)))
    axes.set_title(literal(diagram.name), loc="left")
    if cycles:  # They leave no corner free.
        _legend_beside(figure)
    else:
        axes.legend(frameon=False, fontsize=9)
    return figure


def plot_curves(found: Curves) -> Figure:
    """A curve is dashed where it is subcritical or backward."""
    figure, (axes,) = panels()
    named: set[str] = set()
    for curve in found.curves:
        (x, y), begin = curve.values.values(), 0
        steps = [b or a for a, b in itertools.pairwise(words_along(curve))]
        for word, run in itertools.groupby(steps):
            part = slice(begin, (begin := begin + len(list(run))) + 1)
            text = f"{word} {_name(curve.kind)}".strip()
            style = "--" if word in ("subcritical", "backward") else "-"
            label = None if text in named else text
            axes.plot(x[part], y[part], style, color=_CURVES[curve.kind], label=label)
            named.add(text)
    for place, point in enumerate(found.points):
        x, y = point.values.values()
        text = (
            f"{_name(point.kind)} at ({number(x)}, {number(y)})" if place < POINTS_NAMED else None
        )
        axes.plot(x, y, _MARKS[point.kind], color=INK, mfc="white", label=text, clip_on=False)
    (x_name, x_span), (y_name, y_span) = found.axes.items()
    axes.set(xscale=_scale(*x_span), yscale=_scale(*y_span), xlim=x_span, ylim=y_span)
    axes.set(xlabel=literal(x_name), ylabel=literal(y_name))
    axes.set_title(literal(found.name), loc="left")
    if found.curves:
        _legend_beside(figure)
    return figure


def _legend_beside(figure: Figure) -> None:
    figure.set_figwidth(figure.get_figwidth() + 2.3)
    figure.legend(frameon=False, fontsize=9, loc="outside right center")


def _scale(low: float, high: float) -> str:
    return "log" if 0 < 500 * low < high else "linear"


def _is_against_r0(diagram: Diagram, against: str | None) -> bool:
    if against in (None, diagram.parameter):
        return False
    if against not in ("r0", "R0"):
        raise unknown_name("axis", against, ["r0", diagram.parameter], "against")
    lines = [*diagram.branches, *(diagram.cycles or ())]
    r0 = np.concatenate([[], *(line.r0 for line in lines if line.r0 is not None)])
    r0 = r0[np.isfinite(r0)]
    if not len(r0) or np.ptp(r0) <= 1e-7 * r0.max():
        why = f"R0 is {number(r0[0])} all along it" if len(r0) else "it holds no R0"
        message = f"this diagram cannot be drawn against R0, since {why}"
        raise InputError(message, code=Code.UNSUPPORTED, field="against")
    return True


def _draw(
    axes: Axes, x: np.ndarray, y: np.ndarray, words: Sequence[str], suffix: str, named: set[str]
) -> None:
    """A line for each column of `y`. Each kind of line is named once."""
    # A step takes the word of whichever of its ends is not a bifurcation.
    steps, begin = [b if a == "marginal" else a for a, b in itertools.pairwise(words)], 0
    for word, run in itertools.groupby(steps):
        part, kind = slice(begin, (begin := begin + len(list(run))) + 1), word + suffix
        shade, style = _LINES[kind]
        first, *_ = axes.plot(x[part], y[part], style, color=shade, lw=1.4 if suffix else 2)
        if kind not in named and np.ptp(x[part]) > 1e-4 * np.ptp(x) * (word == "marginal"):
            first.set_label(kind)
            named.add(kind)


def _caption(point: Point, x: float) -> str:
    return f"{point.direction or criticality(point)} {_name(point.kind)} at {number(x)}".strip()


def _name(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("-", " "))
