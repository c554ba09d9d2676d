"""`js.report`: all that a paper prints of a model, as one HTML or LaTeX file."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, Self, TypeVar

import numpy as np

from jaxseir.analysis.arguments import as_span, as_time
from jaxseir.analysis.continuation.branches import bifurcation
from jaxseir.analysis.continuation.diagram import Diagram
from jaxseir.analysis.options import STARTS
from jaxseir.analysis.paper import document as d
from jaxseir.analysis.paper import sections
from jaxseir.analysis.paper.diagram import FlowDiagram, diagram
from jaxseir.analysis.reproduction.r0 import r0_batch
from jaxseir.analysis.stability.analyze import analyze
from jaxseir.analysis.stability.report import Analysis
from jaxseir.analysis.structure import is_periodic
from jaxseir.analysis.symbolic.derivation import formulas
from jaxseir.analysis.symbolic.options import TIME_LIMIT
from jaxseir.core.calendar import Moment
from jaxseir.core.errors import Code, Error, InputError
from jaxseir.core.files import check_writable, written_whole
from jaxseir.core.options import SEED, as_seed
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.records import Record, revive
from jaxseir.core.results import Result
from jaxseir.core.version import __version__
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch, as_mapping, resolved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_TICKS = 100
_LOWEST_R0 = 0.1
_MOST_STATES = 24


@dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """A whole document, as `html` and as `latex`. Neither needs another file.

    `missing` says why a section is not there: `diagram`, `formulas`, `stability`, `bifurcations`.
    """

    name: str
    html: str
    latex: str
    text: str
    missing: dict[str, str]
    _diagram: FlowDiagram | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .html or a .tex file."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".html", ".tex"):
            raise InputError(f"{path}: the name must end in .html or .tex", code=Code.FILE)
        with written_whole(check_writable(path)) as draft:
            draft.write_text(self.html if suffix == ".html" else self.latex, encoding="utf-8")

    def to_dict(self) -> Record:
        return super().to_dict() | {"diagram": self._diagram and self._diagram._shapes()}

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        drawn = data["diagram"] and FlowDiagram.from_dict(data["diagram"])
        return revive(cls, data, _diagram=drawn)

    def summary(self) -> str:
        return self.text

    def plot(self) -> "Figure":
        """The flow diagram."""
        if self._diagram is None:
            raise InputError(self.missing["diagram"], code=Code.MISSING)
        return self._diagram.plot()

    def _table(self) -> Mapping[str, object]:
        names = ["diagram", "formulas", "stability", "bifurcations"]
        return {"section": names, "missing": [self.missing.get(name, "") for name in names]}


def report(
    model: ModelLike,
    values: Values | None = None,
    *,
    parameter: str | None = None,
    span: Sequence[float] | None = None,
    at: Moment | None = None,
    region: Values | None = None,
    starts: int = STARTS.default,
    seed: int | None = SEED.default,
    time_limit: float = TIME_LIMIT.default,
    progress: Progress = False,
) -> Report:
    """The flow diagram, equations, R0, equilibria, stability and bifurcations, as one document.

    It gathers `diagram`, `formulas`, `analyze` and `bifurcation`, whose arguments these are. A
    section that does not apply to the model says why. The LaTeX needs amsmath, geometry, longtable
    and TikZ; text in other scripts than Latin and Greek also needs a font that has it.

    Args:
        parameter: What varies in the bifurcation diagram. By default it is the transmission rate,
            unless the model is closed or periodic, or has more than 24 states.
        span: Its `(low, high)`. By default R0 runs from 0.1 to 2, or to 1.5 times its own value.
            Cycles are followed if there is a Hopf point, or the model is periodic.
    """
    model, given = load_model(model), as_mapping(values)
    batch, time = as_batch(model, given), as_time(at, model.start_date)
    starts, seed, time_limit = STARTS.check(starts), as_seed(seed), TIME_LIMIT.check(time_limit)
    if batch.size != 1:
        message = f"a report is of one set of values, but these make a batch of {batch.size:,}"
        raise InputError(message, code=Code.WRONG_SHAPE, field="values")
    if parameter is None and span is not None:
        raise InputError("a span needs its `parameter`", code=Code.MISSING, field="parameter")
    numbers = {
        k: v[0] for k, v in resolved(model, batch, [*model.parameters, *model.compartments]).items()
    }
    if parameter is not None:
        span = as_span(
            model,
            parameter,
            _span(model, given, numbers, time, parameter) if span is None else span,
        )

    missing: dict[str, str] = {}
    with tracking(progress, "report", 4 * _TICKS) as advance:

        def attempt(section: str, work: Callable[[Progress], T]) -> T | None:
            reached = 0

            def within(done: int, total: int) -> None:
                nonlocal reached
                now = max(reached, _TICKS * done // max(total, 1))
                advance(now - reached)
                reached = now

            try:
                return work(within)
            except InputError as error:
                if error.code not in (Code.UNSUPPORTED, Code.TOO_LARGE):
                    raise
                missing[section] = str(error)
            except Error as error:
                missing[section] = str(error)
            finally:
                advance(_TICKS - reached)
            return None

        def branches(progress: Progress) -> Diagram:
            name = parameter or _transmission(model, given, numbers, time, analysis)
            ends = span or _span(model, given, numbers, time, name)
            return _bifurcations(model, name, ends, given, time, region, progress)

        flows = attempt("diagram", lambda _: diagram(model, given))
        found = attempt(
            "formulas", lambda p: formulas(model, given, at=time, time_limit=time_limit, progress=p)
        )
        options = {"region": region, "starts": starts, "seed": seed}
        analysis = attempt(
            "stability", lambda p: analyze(model, given, at=time, progress=p, **options)
        )
        curves = attempt("bifurcations", branches)

    def absent(section: str) -> list[d.Part]:
        return (
            [d.paragraph(f"Left out: {missing[section].rstrip('.')}.")]
            if section in missing
            else []
        )

    parts = [
        d.heading(model.name, 1),
        *(d.paragraph(text) for text in (model.description, model.source) if text),
        d.heading("The model"),
        *([d.picture(flows.svg(), flows.tikz())] if flows else absent("diagram")),
        *sections.formulas(found, "equations"),
        *absent("formulas"),
        d.heading("Values", 3),
        *sections.values(model, numbers),
        d.heading("The threshold"),
        *(sections.threshold(analysis) if analysis else ()),
        *sections.formulas(
            found, "disease_free", "matrices", "next_generation", "r0", "elasticities"
        ),
        *([d.heading("Equilibria")] if found else ()),
        *sections.formulas(found, "endemic"),
        *map(d.paragraph, found.notes if found else ()),
        d.heading("Stability"),
        *(sections.stability(analysis) if analysis else absent("stability")),
        d.heading("Bifurcations"),
        *(sections.bifurcations(curves) if curves else absent("bifurcations")),
        d.paragraph(
            f"Made by jaxseir {__version__}. Each formula of the equations, the threshold and the "
            "equilibria was checked against the numerical model at random values."
        ),
    ]
    said = [each.summary() for each in (found, analysis, curves) if each]
    said += [f"No {section}: {reason}" for section, reason in missing.items()]
    return Report(
        model.name,
        d.as_html(model.name, parts),
        d.as_latex(parts),
        "\n\n".join(said),
        missing,
        flows,
    )


def _bifurcations(
    model: Model,
    name: str,
    span: Sequence[float],
    values: Values,
    at: float,
    region: Values | None,
    progress: Progress,
) -> Diagram:
    def follow(cycles: bool) -> Diagram:
        return bifurcation(
            model, name, span, values, cycles=cycles, at=at, region=region, progress=progress
        )

    found = follow(is_periodic(model))
    if found.cycles is None and any(point.kind == "hopf" for point in found.points):
        try:
            return follow(True)
        except InputError:  # Such as a model with a delay, whose equilibria still stand.
            return found
    return found


def _exponents(
    model: Model, values: Values, numbers: Values, at: float, names: list[str]
) -> np.ndarray:
    """R0 and, for each name, the power of it that R0 is proportional to, near the values."""
    factors = 1 - 0.1 * np.eye(len(names) + 1, len(names), -1)
    found = [
        r0_batch(model, as_batch(model, {**values, **moved}), at)[0][0]
        for moved in (
            {k: numbers[k] * x for k, x in zip(names, row, strict=True) if x < 1} for row in factors
        )
    ]
    with np.errstate(all="ignore"):
        return np.append(found[0], np.log(np.divide(found[1:], found[0])) / np.log(0.9))


def _transmission(
    model: Model, values: Values, numbers: Values, at: float, analysis: Analysis | None
) -> str:
    """The parameter that R0 is most nearly proportional to, by preference one called beta."""

    def refuse(why: str) -> NoReturn:
        message = f"{why}. For a diagram, name a parameter and its span"
        raise InputError(message, code=Code.UNSUPPORTED)

    if is_periodic(model) or layout_of(model).size() > _MOST_STATES:
        refuse(f"the model is {'periodic' if is_periodic(model) else 'large'}, so this takes long")
    if analysis is None or not analysis.r0 or not np.isfinite(analysis.r0):
        refuse("the model has no R0 to vary")
    if analysis.final_size is not None:
        refuse("every outbreak ends, so there is no endemic branch")
    names = [k for k in model.parameters if np.ndim(numbers[k]) == 0 and numbers[k] > 0]
    powers = dict(zip(names, _exponents(model, values, numbers, at, names)[1:], strict=True))
    if not (rising := [k for k in names if powers[k] > 0.3]):
        refuse("no one parameter sets R0")
    sizes, rates = ("N", "A", "K", "Lam"), ("beta", "β", "R0")
    return min(
        rising,
        key=lambda k: (not k.startswith(rates), k.startswith(sizes), round(abs(powers[k] - 1), 1)),
    )


def _span(
    model: Model, values: Values, numbers: Values, at: float, name: str
) -> tuple[float, float]:
    layout = layout_of(model)
    if name not in numbers:
        as_span(model, name, (0, 1))  # It names the fault.
    value = float(np.mean(numbers[name]))
    if value <= 0:
        raise InputError(
            f"{name} is {value:g}, so give its `span`", code=Code.MISSING, field="span"
        )
    r0, power = _exponents(model, values, numbers, at, [name]) if model.infected else (0, 0)
    targets = np.array([min(_LOWEST_R0, r0), max(2, 1.5 * r0)])
    factors = np.sort((targets / r0) ** (1 / power)) if abs(power) > 0.3 else np.array([0.1, 2])
    low, high = np.clip(value * factors, *layout.bounds[name])
    return float(low), float(high)
