"""`js.diagram`: a model's flow diagram, as a figure, SVG and TikZ."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jaxseir.analysis.paper import grid, routing
from jaxseir.analysis.paper.arrows import Arrow, arrows
from jaxseir.analysis.paper.lettering import Label, label
from jaxseir.analysis.symbolic.markup import html_text, latex_name
from jaxseir.analysis.symbolic.translation import memory_needed
from jaxseir.core.display import columns
from jaxseir.core.errors import Code, InputError
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.model import Model
from jaxseir.model.parts import Values

MAX_COMPARTMENTS, MAX_ARROWS = 40, 150
FILLS = {True: "D55E00", False: "0072B2"}
"""By whether a compartment is infected."""
DASHES = {"flow": (), "influence": (4, 3), "pulse": (1, 2.5)}
_MARGIN, _ROW, _WIDEST_LABEL, _LONGEST_NAME = 8.0, 92.0, 190.0, 28


@dataclass(frozen=True)
class Box:
    """A compartment. Its `label` is at its centre, and a `note` gives its stages or its axes."""

    name: str
    infected: bool
    size: tuple[float, float]
    label: Label
    note: Label | None = None


@dataclass(frozen=True, eq=False)
class Edge:
    """Of the `kind` flow, pulse or influence, along a cubic Bézier `curve` in points, y upwards."""

    source: str | None
    target: str | None
    name: str
    kind: str
    rate: str
    curve: np.ndarray
    label: Label

    def drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """The curve up to the arrow's head, and the head's three corners."""
        tip, way = self.curve[3], self.curve[3] - self.curve[2]
        way = way / np.hypot(*way)
        base, side = tip - routing.HEAD * way, 0.38 * routing.HEAD * np.array([-way[1], way[0]])
        return np.vstack([self.curve[:3], base + way]), np.array([tip, base + side, base - side])


@dataclass(frozen=True, eq=False, repr=False)
class FlowDiagram(Result):
    """The flow diagram of the model `name`. `to_frame()` lists its arrows.

    Infected compartments are orange. A dashed arrow moves nobody: its source only sets the rate,
    as in shedding. A dotted one is a pulse.
    """

    name: str
    _boxes: list[Box]
    _edges: list[Edge]
    _printed: Record = field(default_factory=dict)

    def _labels(self) -> list[Label]:
        notes = [box.note for box in self._boxes if box.note]
        return [
            x for x in (*(each.label for each in (*self._boxes, *self._edges)), *notes) if x.text
        ]

    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower left corner, and the upper right one."""
        sized = [(x.label.at, x.size) for x in self._boxes] + [
            (x.at, x.size) for x in self._labels()
        ]
        corners = [np.add(at, np.multiply(size, k)) for at, size in sized for k in (-0.5, 0.5)]
        points = np.vstack([*corners, *(routing.sampled(edge.curve) for edge in self._edges)])
        return points.min(0) - _MARGIN, points.max(0) + _MARGIN

    def svg(self) -> str:
        """One `svg` element, with no script or style. Its ink is `currentColor`."""

        def pairs(points: np.ndarray) -> str:
            return " ".join(f"{x:.1f},{-y:.1f}" for x, y in points)

        low, high = self._frame()
        width, height = high - low
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{1.5 * width:.0f}" '
            f'height="{1.5 * height:.0f}" viewBox="{low[0]:.1f} {-high[1]:.1f} {width:.1f} '
            f'{height:.1f}" fill="currentColor" font-family="serif" text-anchor="middle">',
            f"<title>Flow diagram of {html_text(self.name)}</title>",
        ]
        for box in self._boxes:
            (x, y), (w, h), shade = box.label.at, box.size, FILLS[box.infected]
            parts.append(
                f'<rect x="{x - w / 2:.1f}" y="{-y - h / 2:.1f}" width="{w:.1f}" height="{h:.1f}" '
                f'rx="4" fill="#{shade}" fill-opacity="0.14" stroke="#{shade}"/>'
            )
        for edge in self._edges:
            (curve, head), dashes = edge.drawn(), " ".join(map(str, DASHES[edge.kind])) or "none"
            parts.append(
                f'<path d="M{pairs(curve[:1])} C{pairs(curve[1:])}" fill="none" '
                f'stroke="currentColor" stroke-width="0.9" stroke-dasharray="{dashes}"/>'
                f'<polygon points="{pairs(head)}"/>'
            )
        return "\n".join([*parts, *(each.svg() for each in self._labels()), "</svg>"])

    def tikz(self) -> str:
        """A `tikzpicture`, which needs the packages tikz and amsmath."""

        def at(point: np.ndarray | tuple[float, float]) -> str:
            return f"({point[0]:.1f},{point[1]:.1f})"

        lines = [r"\begin{tikzpicture}[x=1pt, y=1pt, >=latex, line width=0.7pt]"]
        for name, shade in zip(("infected", "uninfected"), FILLS.values(), strict=True):
            lines.append(rf"  \definecolor{{{name}}}{{HTML}}{{{shade}}}")
        for box in self._boxes:
            shade = "infected" if box.infected else "uninfected"
            lines.append(
                rf"  \node[draw={shade}, fill={shade}!14, rounded corners=4pt, inner sep=0pt, "
                f"minimum width={box.size[0]:.0f}pt, minimum height={box.size[1]:.0f}pt, "
                rf"font=\large] at {at(box.label.at)} {{{box.label.tex()}}};"
            )
            if box.note:
                lines.append(rf"  \node[font=\tiny] at {at(box.note.at)} {{{box.note.tex()}}};")
        for edge in self._edges:
            start, first, second, end = map(at, edge.curve)
            style = {"flow": "", "influence": ", dashed", "pulse": ", dotted"}[edge.kind]
            lines.append(rf"  \draw[->{style}] {start} .. controls {first} and {second} .. {end};")
            lines.append(rf"  \node at {at(edge.label.at)} {{{edge.label.tex()}}};")
        return "\n".join([*lines, r"\end{tikzpicture}"])

    def summary(self) -> str:
        rows = [
            (f"{x.source or 'outside'} -> {x.target or 'outside'}", x.name, x.rate)
            for x in self._edges
        ]
        return f"Flow diagram of {self.name}\n\n{columns(('arrow', 'flow', 'rate'), rows)}"

    def to_dict(self) -> Record:
        return self._shapes() | {"svg": self.svg(), "tikz": self.tikz()} | self._printed

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        boxes = [revive(Box, each) for each in data["boxes"]]
        edges = [revive(Edge, each) for each in data["edges"]]
        return cls(data["name"], boxes, edges, {k: data[k] for k in ("svg", "tikz") if k in data})

    def _shapes(self) -> Record:
        return plain({"name": self.name, "boxes": self._boxes, "edges": self._edges})

    def _repr_html_(self) -> str:
        return self.svg()

    def _table(self) -> list[Mapping[str, object]]:
        names = ("source", "target", "name", "kind", "rate")
        return [{name: getattr(edge, name) for name in names} for edge in self._edges]


def diagram(model: ModelLike, values: Values | None = None) -> FlowDiagram:
    """The flow diagram: `.plot()`, `.svg()` and `.tikz()`. It needs no other program.

    A box is a compartment with all its groups and stages, of which there may be 40. An arrow shows
    its rate, or its flow's name where that is long or differs by group. For a model that is
    written as equations, a gain that matches a loss elsewhere is drawn as a flow. `values` matter
    only where the model branches on one.
    """
    model = load_model(model)
    _check(model, "compartments", len(model.compartments), MAX_COMPARTMENTS)
    found = arrows(model, values, memory_needed(model))
    _check(model, "arrows", len(found), MAX_ARROWS)
    names = [*model.compartments]
    boxes, labels = [_box(model, name) for name in names], [*map(_label, found)]
    places = {None: None} | {name: place for place, name in enumerate(names)}
    wanted = [
        routing.Wanted(places[x.source], places[x.target], text.size)
        for x, text in zip(found, labels, strict=True)
    ]
    links = [(a, b) for a, b, _ in wanted if a is not None and b is not None]
    cells = grid.cells(len(names), links, [k for k, box in enumerate(boxes) if box.infected])
    halves = np.array([box.size for box in boxes]) / 2
    centres = _centres(cells, halves, wanted)
    routes = routing.routes(centres, halves, wanted)
    edges = [
        Edge(*x[:5], route.curve, replace(text, at=_pair(route.label)))
        for x, text, route in zip(found, labels, routes, strict=True)
    ]
    return FlowDiagram(model.name, [*map(_moved, boxes, centres)], edges)


def _check(model: Model, what: str, count: int, most: int) -> None:
    if count > most:
        message = f"{model.name} has {count:,} {what}, and a diagram has at most {most}"
        raise InputError(message, code=Code.TOO_LARGE, field="model")


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _box(model: Model, name: str) -> Box:
    text = label(_short(name), latex_name(name) if name == _short(name) else "", 13)
    axes, stages = model.by.get(name, model.groups), model.stages.get(name, 1)
    about = [f"{stages} stages"] * (stages > 1) + [f"by {', '.join(axes)}"] * bool(axes)
    note = Label(_short(", ".join(about)), "", 6.5) if about else None
    width = max(38, text.size[0] + 16, note.size[0] + 6 if note else 0)
    return Box(name, name in model.infected, (width, 36 if note else 28), text, note)


def _label(arrow: Arrow) -> Label:
    rate = label(arrow.rate, arrow.latex, 11)
    if rate.latex and (rate.size[0] <= _WIDEST_LABEL or not arrow.name):
        return rate
    return label(_short(arrow.name or arrow.rate), "", 11)


def _centres(cells: np.ndarray, halves: np.ndarray, arrows: list[routing.Wanted]) -> np.ndarray:
    """Columns are as far apart as the labels between them need."""
    column = cells[:, 0]
    widths = np.array([halves[column == k, 0].max() for k in range(column.max() + 1)])
    gaps = np.full(len(widths), 52.0)
    for a, b, (width, _) in arrows:
        if a is not None and b is not None and abs(column[a] - column[b]) == 1:
            left = min(column[a], column[b])
            gaps[left] = max(gaps[left], width + (26 if cells[a, 1] == cells[b, 1] else 45))
    x = np.append(0, np.cumsum(widths[:-1] + gaps[:-1] + widths[1:]))
    # Rows that no arrow joins need room for the births and deaths of both.
    spans = [sorted(cells[[a, b], 1]) for a, b, _ in arrows if a is not None and b is not None]
    joined = [any(low <= k < high for low, high in spans) for k in range(cells[:, 1].max())]
    y = np.append(0, np.cumsum([_ROW if flag else 1.15 * _ROW for flag in joined]))
    return np.stack([x[column], -y[cells[:, 1]]], 1)


def _moved(box: Box, centre: np.ndarray) -> Box:
    note = box.note and replace(box.note, at=_pair(centre - [0, 12]))
    return replace(box, label=replace(box.label, at=_pair(centre)), note=note)


def _pair(point: np.ndarray) -> tuple[float, float]:
    return float(point[0]), float(point[1])
