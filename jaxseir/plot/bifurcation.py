"""Bifurcation diagrams."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxseir.analysis.continuation.diagram import Diagram
from jaxseir.core.display import number
from jaxseir.core.errors import SolveError, unknown_name
from jaxseir.plot.style import INK, colour, literal, panels

POINTS_NAMED = 8
_LINES = {"stable": (colour(0), "-"), "unstable": (colour(2), "--"), "marginal": ("grey", ":")}
_MARKS = {"transcritical": "o", "pitchfork": "^", "fold": "s", "hopf": "D"}


def plot_diagram(diagram: Diagram, names: Sequence[str] = ()) -> Figure:
    if not diagram.branches:
        raise SolveError("no equilibrium was found, so there is nothing to draw")
    known = [name for name in diagram.branches[0].states if "." not in name]
    names = names or diagram.infected or known[:1]
    for name in names:
        if name not in known:
            raise unknown_name("compartment", name, known)

    def level(states: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        return np.sum([np.reshape(states[name], (count, -1)).sum(1) for name in names], axis=0)

    figure, (axes,) = panels()
    unnamed = dict(_LINES)
    for branch in diagram.branches:
        levels, begin = level(branch.states, len(branch.values)), 0
        # A step takes the word of whichever of its ends is not a bifurcation.
        words = [b if a == "marginal" else a for a, b in itertools.pairwise(branch.stability)]
        for word, steps in itertools.groupby(words):
            part = slice(begin, (begin := begin + len(list(steps))) + 1)
            shade, style = _LINES[word]
            label = word if unnamed.pop(word, None) else None
            axes.plot(branch.values[part], levels[part], style, color=shade, lw=2, label=label)
    for place, point in enumerate(diagram.points):
        label = f"{point.direction or ''} {point.kind} at {number(point.value)}".strip()
        label = label.replace("hopf", "Hopf") if place < POINTS_NAMED else None
        mark = _MARKS[point.kind]
        axes.plot(point.value, level(point.state, 1), mark, color=INK, mfc="white", label=label)
    axes.set(
        xlabel=literal(diagram.parameter), ylabel=literal(f"{' + '.join(names)} at equilibrium")
    )
    axes.set_xscale("log" if 0 < 500 * diagram.span[0] < diagram.span[1] else "linear")
    axes.set_title(literal(diagram.name), loc="left")
    axes.legend(frameon=False, fontsize=9)
    return figure
