"""A figure of lines in a report: as an image in HTML, and in TikZ, so that LaTeX needs no file."""

import base64
import io
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analysis.paper.document import Part, picture
from jaxseir.analysis.symbolic.markup import html_text, latex_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_SIZE = np.array([270.0, 170.0])
_DASHES = {"--": ", dashed", ":": ", dotted"}
_CORNERS = {"s": (4, 45), "D": (4, 0), "^": (3, 90), "v": (3, 270), "p": (5, 90), "*": (6, 0)}


def chart(figure: "Figure", description: str) -> Part:
    figure.savefig(image := io.BytesIO(), format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return picture(f'<img alt="{html_text(description)}" src="{source}">', _tikz(figure))


def _tikz(figure: "Figure") -> str:
    """The lines, ticks, labels and legend of its first axes, once they have been drawn."""
    axes, (width, height) = figure.axes[0], _SIZE
    scale = axes.transData + axes.transAxes.inverted()
    code = [r"\begin{tikzpicture}[x=1pt, y=1pt, font=\small]"]
    code.append(rf"\draw (0,{height}) -- (0,0) -- ({width},0);")
    for side, (axis, anchor) in enumerate(((axes.xaxis, "below"), (axes.yaxis, "left"))):
        for value in axis.get_majorticklocs():
            where = scale.transform([[value, axes.get_ylim()[0]], [axes.get_xlim()[0], value]])
            if -1e-6 <= (share := where[side, side]) <= 1 + 1e-6:
                tick, out = np.eye(2)[side] * share * _SIZE, 3 * np.eye(2)[1 - side]
                label = f"${round(value, 14) + 0:.6g}$"
                label = re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", label)
                code.append(rf"\draw {_at(tick)} -- {_at(tick - out)} node[{anchor}] {{{label}}};")
    code.append(rf"\node at ({width / 2},-26) {{{_text(axes.get_xlabel())}}};")
    code.append(rf"\node[right] at (-20,{height + 12}) {{{_text(axes.get_ylabel())}}};")
    legend = height
    for line in axes.lines:
        points = _SIZE * scale.transform(np.asarray(line.get_xydata()))
        code += _drawn(line, points[np.isfinite(points).all(1)])
        if not str(line.get_label()).startswith("_"):
            legend -= 13
            marked = line.get_linestyle() == "None"
            code += _drawn(
                line, np.array([[width + x, legend] for x in ((18,) if marked else (10, 26))])
            )
            code.append(rf"\node[right] at ({width + 28},{legend}) {{{_text(line.get_label())}}};")
    return "\n".join([*code, r"\end{tikzpicture}"])


def _drawn(line: "Line2D", points: np.ndarray) -> list[str]:
    from matplotlib.colors import to_rgb

    if line.get_linestyle() == "None":
        count, first = _CORNERS.get(str(line.get_marker()), (12, 0))
        angles = np.radians(first + 360 * np.arange(count) / count)
        corners = 3 * np.stack([np.cos(angles), np.sin(angles)], 1)
        return [
            rf"\draw[fill=white] {' -- '.join(map(_at, x + corners))} -- cycle;" for x in points
        ]
    red, green, blue = (round(255 * x) for x in to_rgb(line.get_color()))
    style = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}, thick"
    path = " --\n".join(map(_at, np.clip(points, -1000, 1000)))
    return [rf"\draw[{style}{_DASHES.get(str(line.get_linestyle()), '')}] {path};"] * (
        len(points) > 1
    )


def _at(point: np.ndarray) -> str:
    return f"({point[0]:.1f},{point[1]:.1f})"


def _text(label: object) -> str:
    return label if label == "$R_0$" else latex_text(str(label).replace(r"\$", "$"))  # pyright: ignore[reportReturnType]
