"""What a report says of each result."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxseir.analysis.continuation.diagram import Diagram, criticality
from jaxseir.analysis.paper import document as d
from jaxseir.analysis.paper.charts import chart
from jaxseir.analysis.paper.document import Math, Part
from jaxseir.analysis.stability.local import Equilibrium, describe, title
from jaxseir.analysis.stability.report import Analysis, describe_region
from jaxseir.analysis.symbolic.markup import latex_name
from jaxseir.analysis.symbolic.result import Formulas, reasons
from jaxseir.core.display import number
from jaxseir.core.errors import Error
from jaxseir.model import printing
from jaxseir.model.model import Model

_SHOWN = 12


def values(model: Model, numbers: dict[str, np.ndarray]) -> Iterator[Part]:
    """The parameters and the initial state, and the model's events."""

    def row(name: str) -> list[str]:
        levels = np.ravel(numbers[name])
        shown = ", ".join(map(number, levels[:16])) + ", ..." * (len(levels) > 16)
        symbol = latex_name(name + "(0)" * (name in model.compartments))
        return [Math(symbol), shown, model.meanings.get(name, "")]

    yield d.table(("", "value", "meaning"), [*map(row, (*model.parameters, *model.compartments))])
    if notes := printing.structure(model):
        yield d.paragraph(". ".join(notes) + ".")


def formulas(found: Formulas | None, *parts: str) -> Iterator[Part]:
    """The blocks whose names begin so, and why any is missing."""
    if found is None:
        return
    for name, block in found._blocks().items():
        if name.startswith(parts):
            yield d.heading(block.title, 3)
            if block.caption:
                yield d.paragraph(block.caption)
            yield from (d.formula(piece.latex()) for piece in block.pieces())
    yield from map(
        d.paragraph, reasons({k: v for k, v in found.missing.items() if k.startswith(parts)})
    )


def threshold(analysis: Analysis) -> Iterator[Part]:
    facts = {
        "periodic R0" if analysis.cycle else "R0": analysis.r0,
        "growth rate": analysis.growth_rate,
        "doubling time": analysis.doubling_time,
        "final size": analysis.final_size,
        "attack rate": analysis.attack_rate,
    }
    if said := [f"{name} {number(value)}" for name, value in facts.items() if value is not None]:
        yield d.paragraph(f"At the values above: {', '.join(said)}.")


def stability(analysis: Analysis) -> Iterator[Part]:
    yield d.paragraph(
        "These hold at the values above. Equilibria were sought where "
        f"{describe_region(analysis.region)}."
    )
    for point in analysis.equilibria:
        name = title(point.kind, point.absent)
        yield d.heading(f"{name[0].upper()}{name[1:]}: {point.stability}", 3)
        yield d.table(("", ""), _local(point, analysis.core))
        yield d.paragraph(f"Global stability is {point.global_stability}: {point.reason}.")
        if point.witness is not None:
            yield d.paragraph(f"A witness is the start {describe(point.witness)}.")
        if (certificate := point.certificate) is not None:
            yield d.formula(certificate.latex())
            yield d.steps([*certificate.steps, f"So it attracts {certificate.region}."])
    if not analysis.equilibria:
        yield d.paragraph("No equilibrium was found.")
    yield from map(d.paragraph, analysis.notes)


def _local(point: Equilibrium, core: Sequence[str]) -> list[tuple[str, str]]:
    def listed(numbers: Sequence[complex] | np.ndarray) -> str:
        shown = (number(x).replace(" + ", " ± ") for x in numbers[:_SHOWN])
        return ", ".join(shown) + ", ..." * (len(numbers) > _SHOWN)

    rates = listed([value for value in point.eigenvalues if value.imag >= 0])
    rows = [("state", describe(point.state))]
    rows.append(("Floquet exponents" if point.jacobian is None else "eigenvalues", rates))
    if point.core_routh_hurwitz is not None:
        rows.append(
            (f"Routh–Hurwitz c₁, c₂, ... for {', '.join(core)}", listed(point.core_routh_hurwitz))
        )
    elif point.routh_hurwitz is not None:
        rows.append(("Routh–Hurwitz c₁, c₂, ...", listed(point.routh_hurwitz)))
    return [row for row in rows if row[1]]


def bifurcations(diagram: Diagram) -> Iterator[Part]:
    name, (low, high) = diagram.parameter, diagram.span
    about = f"Here {name} runs from {number(low)} to {number(high)}."
    yield d.paragraph(about + " There is no bifurcation." * (not diagram.points))
    for against in ("r0", None):
        try:
            figure = diagram.plot(against=against)
        except Error:  # R0 does not move, or there is nothing to draw.
            continue
        yield chart(figure, f"The bifurcation diagram. {about}")
        break
    rows = []
    for point in diagram.points:
        numbers = {"ω": point.frequency, "period": point.period, "a": point.a, "b": point.b}
        detail = [point.direction or criticality(point)]
        detail += [f"{k} = {number(v)}" for k, v in numbers.items() if v is not None]
        r0 = "" if point.r0 is None else number(point.r0)
        kind = point.kind.replace("-", " ").replace("hopf", "Hopf")
        rows.append(
            (
                kind,
                number(point.value, 8),
                r0,
                ", ".join(filter(None, detail)),
                describe(point.state),
            )
        )
    if rows:
        yield d.table(("point", Math(latex_name(name)), "R0", "", "state"), rows)
    if any(point.a is not None for point in diagram.points):
        yield d.paragraph("The coefficients a and b are those of Castillo-Chavez and Song (2004).")
    yield from map(d.paragraph, diagram.notes)
