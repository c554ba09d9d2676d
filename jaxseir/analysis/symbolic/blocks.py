"""Formulas set out for reading: a block of lines for each part."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy as sp

from jaxseir.analysis.symbolic import printing
from jaxseir.analysis.symbolic.factoring import length
from jaxseir.analysis.symbolic.markup import latex_text, mathml
from jaxseir.analysis.symbolic.printing import THRESHOLD
from jaxseir.analysis.symbolic.scalars import Expr, evaluate
from jaxseir.core.display import number

_WIDTH, _ROWS = 60, 12
_LONGEST_ELASTICITY = 60


class Line(NamedTuple):
    """A left side as `text` and `latex`, its `formula`, and its `value` at the model's values."""

    text: str
    latex: str
    formula: Expr
    value: float | None = None


@dataclass(frozen=True)
class Block:
    title: str
    lines: list[Line]
    order: tuple[list[str], list[str]]
    caption: str = ""

    def pieces(self) -> list["Block"]:
        """Short runs of its lines, so that each can be fitted to a page."""
        made: list[Block] = []
        for line in self.lines:
            if not made or len(made[-1].rows()) >= _ROWS:
                made.append(replace(self, lines=[]))
            made[-1].lines.append(line)
        return made

    def text(self, indent: str = "") -> str:
        def right(line: Line) -> str:
            if line.formula.is_Matrix:
                rows = [[printing.text(x, *self.order) for x in r] for r in line.formula.tolist()]
                gap = ",\n" + " " * (len(indent + line.text) + 4)
                return f"[{gap.join('[' + ', '.join(row) + ']' for row in rows)}]"
            value = "" if line.value is None else f" = {number(line.value)}"
            return printing.text(line.formula, *self.order) + value

        made = "\n".join(f"{indent}{line.text} = {right(line)}" for line in self.lines)
        return (
            made
            if {"R0", "R1", "R2"} & {*self.order[0], *self.order[1]}
            else made.replace(THRESHOLD, "R")
        )

    def rows(self) -> list[str]:
        rows = []
        for line in self.lines:
            if line.formula.is_Matrix:
                parts = [self._matrix(line.formula)]
            else:
                parts = printing.lines(line.formula, *self.order, _WIDTH)
            if line.value is not None:
                parts[-1] += rf" \approx {printing.latex(sp.Float(number(line.value), 6))}"
            rows += [f"{line.latex} &= {parts[0]}", *(rf"&\quad {x}" for x in parts[1:])]
        return rows

    def latex(self) -> str:
        return "\\begin{aligned}\n" + " \\\\\n".join(self.rows()) + "\n\\end{aligned}"

    def paragraph(self) -> str:
        rows = " \\\\\n".join(self.rows())
        words = latex_text(f"{self.title}. {self.caption}".strip())
        return f"{words}\n\\begin{{align*}}\n{rows}\n\\end{{align*}}"

    def mathml(self) -> str:
        return mathml(self.latex())

    def _matrix(self, matrix: Expr) -> str:
        rows = (" & ".join(printing.latex(x, *self.order) for x in r) for r in matrix.tolist())
        return "\\begin{pmatrix} " + " \\\\ ".join(rows) + " \\end{pmatrix}"


def blocks(found: Any) -> dict[str, Block]:
    """Of a `Formulas`, by the name of the part."""
    states = [*found.derivatives]
    point = {sp.Symbol(k): sp.Float(v) for k, v in found.values.items()}
    point |= {sp.Symbol(k): v.xreplace(point) for k, v in found.reproduction_numbers.items()}
    captions = {
        "matrices": f"Rows and columns are {', '.join(found.infected)}.",
        "next_generation": f"Rows and columns are {', '.join(found.entries)}.",
        "elasticities": "Each is (p/R) ∂R/∂p. Those that are not shown are 0.",
    }
    made = {"equations": ("Equations", _equations(found))}
    if found.disease_free:
        made["disease_free"] = "Disease-free state", _levels(found.disease_free)
    if found.F is not None:
        title = "New infections and transitions"
        made["matrices"] = (
            title,
            [*_entries("F", found.F, found.infected), *_entries("V", found.V, found.infected)],
        )
    if found.K is not None and not found.reproduction_numbers:
        title = "Next-generation matrix"
        made["next_generation"] = title, [*_entries("K", found.K, found.entries)]
    if found.reproduction_numbers:
        made["r0"] = "Basic reproduction number", [*_numbers(found.reproduction_numbers, point)]
    if found.sensitivities:
        made["elasticities"] = "Elasticities", [*_elasticities(found.sensitivities, point)]
    for state in filter(None, (found.endemic_state, *found.boundary_states)):
        without = f" without {', '.join(state.absent)}" if state.absent else ""
        made[f"endemic{without}"] = f"Endemic state{without}", [*_endemic(state, states)]
    return {
        part: Block(title, lines, (states, [*found.values]), captions.get(part, ""))
        for part, (title, lines) in made.items()
    }


def _line(name: str, formula: Expr, value: float | None = None) -> Line:
    symbol = sp.Symbol(name)
    shown = None if formula.is_Integer else value
    return Line(printing.text(symbol), printing.latex(symbol), formula, shown)


def _equations(found: Any) -> list[Line]:
    lines = [_line(name, rate) for name, rate in found.derivatives.items()]
    lines = [x._replace(text=f"{x.text}'", latex=rf"\frac{{d{x.latex}}}{{dt}}") for x in lines]
    return lines + [_line(name, formula) for name, formula in found.definitions.items()]


def _levels(levels: Mapping[str, Expr]) -> list[Line]:
    lines = [_line(name, level) for name, level in levels.items() if level != 0]
    empty = [_line(name, level) for name, level in levels.items() if level == 0]
    count = max(1, 24 // max((len(line.text) + 2 for line in empty), default=1))
    for first in range(0, len(empty), count):
        texts, codes, *_ = zip(*empty[first : first + count], strict=True)
        lines.append(Line(" = ".join(texts), " = ".join(codes), sp.S.Zero))
    return lines


def _entries(name: str, matrix: Expr, states: Sequence[str]) -> Iterator[Line]:
    """A matrix that is too wide for a page is given by its entries that are not 0."""
    bold, entries = rf"\mathbf{{{name}}}", sorted(matrix.todok().items())
    width = sum(2 + max(map(printing.width, matrix.col(k))) for k in range(matrix.cols))
    if not entries or (width <= _WIDTH and matrix.cols <= 8):
        yield Line(name, bold, matrix if len(matrix) > 1 and entries else sp.Add(*matrix))
        return
    for (i, j), entry in entries:
        yield Line(f"{name}[{states[i]}, {states[j]}]", f"{bold}_{{{i + 1},{j + 1}}}", entry)


def _numbers(numbers: Mapping[str, Expr], point: Mapping[Expr, Expr]) -> Iterator[Line]:
    if len(numbers) > 1:
        largest = sp.Max(*map(sp.Symbol, numbers))
        yield _line(THRESHOLD + "0", largest, evaluate(largest, point).real)
    for name, formula in numbers.items():
        yield _line(name, formula, evaluate(formula, point).real)


def _elasticities(
    tables: Mapping[str, Mapping[str, Expr]], point: Mapping[Expr, Expr]
) -> Iterator[Line]:
    for name, table in tables.items():
        for parameter, formula in table.items():
            if formula == 0:
                continue
            value = evaluate(formula, point).real
            if length(formula) > _LONGEST_ELASTICITY:
                formula, value = sp.Float(number(value), 6), None
            upper, lower = (printing.latex(sp.Symbol(k)) for k in (name, parameter))
            latex = rf"\Upsilon^{{{upper}}}_{{{lower}}}"
            line = _line(parameter, formula, None if formula.is_Rational else value)
            yield line._replace(text=f"of {name} to {parameter}", latex=latex)


def _endemic(state: Any, states: list[str]) -> Iterator[Line]:
    stars = {sp.Symbol(k): sp.Symbol(f"{k}*") for k in states}
    if state.polynomial is not None:
        yield from _polynomial(state.polynomial.xreplace(stars), state.unknown, states)
    for name, level in state.levels.items():
        yield _line(name + "*" * (name in states), level.xreplace(stars))


def _polynomial(equation: Expr, unknown: str, states: list[str]) -> Iterator[Line]:
    """As papers do: a₂I² + a₁I + a₀ = 0, and then each coefficient."""
    x: Expr = sp.Symbol(unknown + "*" * (unknown in states))
    if not equation.is_polynomial(x):
        yield Line("0", "0", equation)
        return
    taken = {each.name[0] for each in equation.free_symbols}
    letter = next((k for k in "acbpuwz" if k not in taken), "coefficient")
    powers = sp.collect(equation, x, evaluate=False, distribute_order_term=False)
    named = sorted(
        ((k.as_coeff_exponent(x)[1], k, v) for k, v in powers.items()), key=lambda x: -x[0]
    )
    yield Line("0", "0", sp.Add(*(sp.Symbol(f"{letter}{n}") * power for n, power, _ in named)))
    for n, _, coefficient in named:
        yield _line(f"{letter}{n}", coefficient)
