"""The result of `js.bifurcation_curves`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.analysis.continuation.diagram import PLAIN_ENDS
from jaxseir.analysis.stability.local import describe, table_row, title, totals
from jaxseir.core.display import columns, number
from jaxseir.core.results import Result


@dataclass(frozen=True, eq=False)
class Curve:
    """Bifurcations of one kind, in order along their curve. Each array has a row for each.

    Attributes:
        kind: `"fold"`, `"hopf"` or `"transcritical"`.
        values: The two that vary, by name.
        states: The equilibria.
        on: The kind of those equilibria. For a transcritical curve, of those that are invaded.
        absent: The infected compartments that are empty in them.
        ends: Why the curve ends, at its first row and at its last.
        frequency: On a Hopf curve, the angular one.
        lyapunov_coefficient: On a Hopf curve, the first. Below 0 the points are supercritical.
        a: On a transcritical curve, Castillo-Chavez and Song's. Above 0 the points are backward.
    """

    kind: str
    values: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    on: str
    absent: tuple[str, ...]
    ends: tuple[str, ...]
    frequency: np.ndarray | None = None
    lyapunov_coefficient: np.ndarray | None = None
    a: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A `"cusp"`, `"bogdanov-takens"` or `"bautin"` point, at these `values` and this `state`.

    A cusp on a transcritical curve is where that turns from forward to backward, and a fold
    curve begins.
    """

    kind: str
    values: dict[str, float]
    state: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Result):
    """The `curves` of the model `name` within the spans of two `axes`, and their `points`."""

    name: str
    axes: dict[str, tuple[float, float]]
    curves: list[Curve]
    points: list[CurvePoint]
    notes: tuple[str, ...] = ()

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each place on a curve, summed over groups. `point` marks the points."""
        marked, rows = {(*point.values.values(),): point.kind for point in self.points}, []
        for place, curve in enumerate(self.curves):
            known = {k: getattr(curve, k) for k in ("frequency", "lyapunov_coefficient", "a")}
            for at, pair in enumerate(zip(*curve.values.values(), strict=True)):
                about = {"curve": place, "kind": curve.kind, "point": marked.get(pair, "")}
                about |= {k: np.nan if v is None else v[at] for k, v in known.items()}
                levels = totals({name: level[at] for name, level in curve.states.items()})
                names = [f"{name}(0)" if name in levels else name for name in curve.values]
                rows.append(table_row(about, dict(zip(names, pair, strict=True)) | levels))
        return rows

    def summary(self) -> str:
        spans = [
            f"{k} from {number(low)} to {number(high)}" for k, (low, high) in self.axes.items()
        ]
        points = [
            (p.kind, *(number(value, 9) for value in p.values.values()), describe(p.state))
            for p in self.points
        ]
        curves = [
            (c.kind, title(c.on, c.absent), _place(c, 0), _place(c, -1), ", ".join(_sides(c)))
            for c in self.curves
        ]
        ends = [
            f"At {_place(curve, side)}, the {curve.kind} curve {end}."
            for curve in self.curves
            for side, end in zip((0, -1), curve.ends, strict=True)
            if end not in PLAIN_ENDS
        ]
        parts = (
            f"Bifurcation curves of {self.name}: {' and '.join(spans)}",
            columns(("point", *self.axes, "state"), points) if points else "",
            columns(("curve", "of", "from", "to", ""), curves) if curves else "There is no curve.",
            "\n".join([*ends, *self.notes]),
        )
        return "\n\n".join(filter(None, parts))


def words_along(curve: Curve) -> list[str]:
    """For each row, whether it is subcritical or backward or their opposite, or nothing."""
    words = ("supercritical", "subcritical") if curve.kind == "hopf" else ("forward", "backward")
    signs = curve.lyapunov_coefficient if curve.kind == "hopf" else curve.a
    if signs is None:
        return [""] * len(next(iter(curve.values.values())))
    return np.select([signs < 0, signs > 0], words, "").tolist()


def _sides(curve: Curve) -> list[str]:
    return [*dict.fromkeys(filter(None, words_along(curve)))]


def _place(curve: Curve, at: int) -> str:
    return f"({', '.join(number(values[at]) for values in curve.values.values())})"
