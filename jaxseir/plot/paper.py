"""The flow diagram, and R0's elasticities."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from jaxseir.analysis.paper.diagram import DASHES, FILLS
from jaxseir.analysis.symbolic.markup import one_line
from jaxseir.plot.style import INK, colour, literal, new_figure, styled

if TYPE_CHECKING:
    from jaxseir.analysis.paper.diagram import FlowDiagram
    from jaxseir.analysis.symbolic.result import Formulas

_SCALE = 1.3


def plot_flows(diagram: "FlowDiagram") -> Figure:
    low, high = diagram._frame()
    figure = new_figure(*(_SCALE * (high - low) / 72))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_aspect("equal")
    axes.set_axis_off()
    for box in diagram._boxes:
        shade, size = f"#{FILLS[box.infected]}", np.array(box.size)
        x, y = box.label.at - size / 2
        style = "round,pad=0,rounding_size=4"
        axes.add_patch(
            FancyBboxPatch((x, y), size[0], size[1], style, fc=(shade, 0.14), ec=shade, lw=_SCALE)
        )
    for edge in diagram._edges:
        (curve, head), dashes = edge.drawn(), DASHES[edge.kind]
        path = Path(curve, [Path.MOVETO, *[Path.CURVE4] * 3])
        line = (0, dashes) if dashes else "-"
        axes.add_patch(PathPatch(path, fill=False, ec="black", lw=0.9 * _SCALE, ls=line))
        axes.add_patch(Polygon(head, fc="black", lw=0))
    for label in diagram._labels():
        if (outline := label.outline) is None:
            font = {"size": _SCALE * label.points, "family": "STIXGeneral", "parse_math": False}
            axes.text(*label.at, one_line(label.text), font, ha="center", va="center")
        else:
            moved = Path(np.add(outline.vertices, label.at), outline.codes)
            axes.add_patch(PathPatch(moved, fc="black", lw=0))
    return figure


def plot_elasticities(found: "Formulas") -> Figure:
    ranked = sorted(found._elasticities_at_values().items(), key=lambda pair: abs(pair[1]))
    figure = new_figure(7, 1.4 + 0.3 * len(ranked))
    axes, sizes = styled(figure.add_subplot()), [size for _, size in ranked]
    axes.barh(range(len(sizes)), sizes, color=[colour(2 * (size > 0)) for size in sizes])
    axes.set_yticks(range(len(sizes)), [literal(name) for name, _ in ranked])
    axes.axvline(0, color=INK, lw=0.8)
    axes.set_xlabel("elasticity of $R_0$")
    axes.set_title(literal(found.name), loc="left")
    return figure
