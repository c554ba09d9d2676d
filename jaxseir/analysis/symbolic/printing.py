"""Formulas as text and LaTeX, in the order in which a person writes them: βSI/N − γI."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from jaxseir.analysis.symbolic.markup import latex_name
from jaxseir.analysis.symbolic.scalars import Expr

THRESHOLD = "ℛ"
"""With a number, the name of R0 or of one strain's. No model has it, though some have an `R0`."""


def latex(expr: Expr, states: Sequence[str] = (), parameters: Sequence[str] = ()) -> str:
    """For math mode. Names come in the order given, and in a product the `states` come last."""
    return _Latex(states, parameters).doprint(expr)


def text(expr: Expr, states: Sequence[str] = (), parameters: Sequence[str] = ()) -> str:
    """As a model file would have it."""
    return _Text(states, parameters).doprint(expr)


def lines(expr: Expr, states: Sequence[str], parameters: Sequence[str], most: int) -> list[str]:
    """LaTeX for a sum, or for a product with a long sum in it, in lines of about `most` letters."""
    printer, made, used = _Latex(states, parameters), [], most
    factors = _factors(expr)
    if expr.is_Mul and width(expr) > most and (total := max(factors, key=width)).is_Add:
        head = sp.Mul(*(each for each in factors if each is not total))
        first = printer._factor(head)
        inner = lines(total, states, parameters, most)
        inner[0] = rf"\times \biggl( {inner[0]}"
        return [first, *inner[:-1], rf"{inner[-1]} \biggr)"]
    for term, piece in zip(*printer.signed_terms(expr), strict=True):
        size = width(term) + 2
        if used + size > most:
            made, used = [*made, ""], 0
        made[-1], used = f"{made[-1]} {piece}".strip(), used + size
    return made


def width(expr: Expr) -> float:
    """About how many letters wide it is set."""
    if expr.is_Symbol:
        whole, _, labels = expr.name.partition("[")
        return len(
            re.sub(r"\\(mathrm|text)|[{}_^]|(?<=\\)[a-zA-Z]+", "", latex_name(whole))
        ) + 0.6 * len(labels)
    if expr.is_Atom:
        return len(str(expr)) * (expr not in (1, -1))
    if expr.is_Add:
        return sum(width(each) + 2 for each in expr.args)
    if expr.is_Piecewise:
        return 6 + max(width(value) + width(when) for value, when in expr.args)
    top, bottom = sp.fraction(expr) if expr.is_Mul else (expr, 1)
    return max(width(top), width(bottom)) if bottom != 1 else sum(map(width, expr.args))


class _Ordering:
    """What the two printers share."""

    _print: Callable[..., str]

    def __init__(self, states: Sequence[str], parameters: Sequence[str]) -> None:
        super().__init__()
        self.ranks = {name: at for at, name in enumerate(parameters)}
        self.places = {k + star: at for at, k in enumerate(states, 1) for star in ("", "*")}

    def _key(self, expr: Expr) -> tuple[Any, ...]:
        """Numbers, parameters, sums of parameters, and then states in their order."""
        named: Expr = expr.free_symbols | expr.atoms(AppliedUndef)
        names = sorted(x.name for x in named)
        places = sorted(self.places[k] for k in names if k in self.places)
        base = expr.as_base_exp()[0]
        capitals = sorted((k[0].isupper(), self.ranks.get(k, len(self.ranks)), k) for k in names)
        return bool(names), bool(places), places[:1], not base.is_Atom, capitals, str(expr)

    def signed_terms(self, expr: Expr) -> tuple[list[Expr], list[str]]:
        def key(term: Expr) -> tuple[Any, ...]:
            return _is_negative(term), *self._key(-term if _is_negative(term) else term)

        terms = sorted(sp.Add.make_args(expr), key=key)
        pieces = [
            f"- {self._factor(-term)}" if _is_negative(term) else f"+ {self._factor(term)}"
            for term in terms
        ]
        first = pieces[0].removeprefix("+ ")
        return terms, ["-" + first[2:] if first.startswith("- ") else first, *pieces[1:]]

    def _print_Add(self, expr: Expr, order: object = None) -> str:
        return " ".join(self.signed_terms(expr)[1])

    def _print_Mul(self, expr: Expr) -> str:
        number, above, below = sp.S.One, [], []
        for factor in _factors(expr):
            base, exponent = factor.as_base_exp()
            if factor.is_Rational:
                number *= factor
            elif factor.is_Pow and exponent.could_extract_minus_sign() and not exponent.is_Add:
                below.append(base if exponent == -1 else sp.Pow(base, -exponent, evaluate=False))
            else:
                above.append(factor)
        size = abs(number)
        top, bottom = (size, sp.S.One) if _decimal(size) else size.as_numer_denom()
        above = [top] * (top != 1 or not above) + sorted(above, key=self._key)
        below = [bottom] * (bottom != 1) + sorted(below, key=self._key)
        return "-" * bool(number < 0) + self._quotient(above, below)

    def _bracketed(self, code: str) -> str:
        return f"({code})"

    def _factor(self, expr: Expr) -> str:
        return self._bracketed(self._print(expr)) if expr.is_Add else self._print(expr)

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        raise NotImplementedError


class _Text(_Ordering, StrPrinter):  # pyright: ignore[reportIncompatibleMethodOverride]
    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        top, bottom = ("*".join(map(self._factor, side)) for side in (above, below))
        return top if not below else f"{top}/{bottom}" if len(below) == 1 else f"{top}/({bottom})"

    def _print_Symbol(self, expr: Expr) -> str:
        return expr.name[:-1] + "_star" if expr.name.endswith("*") else expr.name

    def _print_Rational(self, expr: Expr) -> str:
        return _decimal(expr) or super()._print_Rational(expr)

    def _print_Pow(self, expr: Expr, rational: bool = False) -> str:
        if expr.exp.could_extract_minus_sign() and not expr.exp.is_Add:
            return self._print_Mul(expr)
        if expr.exp == sp.S.Half:
            return f"sqrt({self._print(expr.base)})"
        bare = [x.is_Symbol or (x.is_Integer and x >= 0) for x in expr.args]
        parts = zip(map(self._print, expr.args), bare, strict=True)
        return "^".join(part if flag else f"({part})" for part, flag in parts)

    def _print_Piecewise(self, expr: Expr) -> str:
        cases = [
            self._print(x) + ("" if when == sp.true else f" if {self._print(when)}")
            for x, when in expr.args
        ]
        return f"({' else '.join(cases)})"

    def _print_Max(self, expr: Expr) -> str:
        return f"{type(expr).__name__.lower()}({', '.join(sorted(map(self._print, expr.args)))})"

    _print_Min = _print_Max

    def _print_Relational(self, expr: Expr) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"


class _Latex(_Ordering, LatexPrinter):  # pyright: ignore[reportIncompatibleMethodOverride]
    def _bracketed(self, code: str) -> str:
        tall = any(word in code for word in (r"\frac", r"\begin", r"\sqrt"))
        return rf"\left({code}\right)" if tall else f"({code})"

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        def product(side: list[Expr]) -> str:
            parts = [self._print(side[0])] if below and len(side) == 1 else map(self._factor, side)
            return (r"\," if any(map(_is_wordy, side)) else " ").join(parts)

        return rf"\frac{{{product(above)}}}{{{product(below)}}}" if below else product(above)

    def _print_Symbol(self, expr: Expr, style: str = "plain") -> str:
        name = expr.name
        return rf"\mathcal{{R}}_{{{name[1:]}}}" if name[0] == THRESHOLD else latex_name(name)

    def _print_Rational(self, expr: Expr) -> str:
        digits, _, exponent = (_decimal(expr) or "").partition("e")
        power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
        return digits + power if digits else super()._print_Rational(expr)

    def _print_Pow(self, expr: Expr) -> str:
        base, exponent = expr.args
        if exponent.could_extract_minus_sign() and not exponent.is_Add:
            return self._print_Mul(expr)
        if exponent.is_Rational and exponent.p == 1:
            degree = "" if exponent.q == 2 else f"[{exponent.q}]"
            return rf"\sqrt{degree}{{{self._print(base)}}}"
        inner = self._print(base)
        if not (base.is_Symbol or (base.is_Integer and base > 0)) or "^" in inner:
            inner = self._bracketed(inner)
        upper = f"1/{self._factor(1 / exponent)}" if sp.numer(exponent) == 1 else None
        return f"{inner}^{{{upper or self._print(exponent)}}}"

    def _print_Float(self, expr: Expr) -> str:
        digits, _, exponent = f"{float(expr):.6g}".partition("e")
        return digits + (rf" \times 10^{{{int(exponent)}}}" if exponent else "")

    def _print_AppliedUndef(self, expr: Expr) -> str:
        return latex_name(expr.name) + self._bracketed(self._print(expr.args[0]))

    def _print_Function(self, expr: Expr, exp: object = None) -> str:
        if isinstance(expr, AppliedUndef):
            return self._print_AppliedUndef(expr)
        return super()._print_Function(expr, exp)


def _factors(expr: Expr) -> list[Expr]:
    return [x for each in expr.args for x in _factors(each)] if expr.is_Mul else [expr]


def _is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _is_wordy(factor: Expr) -> bool:
    base = factor.as_base_exp()[0]
    return base.is_Symbol and latex_name(base.name).startswith((r"\mathrm", r"\text"))


def _decimal(number: Expr) -> str | None:
    """0.3 for 3/10, but nothing for 1/2, 1/3 or a whole number."""
    if number.q == 1 or (number.q < 5 and abs(number.p) < 10) or 10**330 % number.q:
        return None
    short = f"{float(number):.17g}" if number.p > 10**15 else repr(float(number))
    return short if sp.Rational(*Decimal(short).as_integer_ratio()) == number else None
