"""The form of a formula that a person would write: short, with each factor positive."""

import contextlib
import functools
import itertools
from collections.abc import Container, Iterable, Mapping, Sequence

import sympy as sp

from jaxseir.analysis.symbolic.limits import NoFormula, within
from jaxseir.analysis.symbolic.polynomials import factored, product
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, expanded

_LONGEST_GROUPED = 250
_SECONDS = 1.5


def length(expr: Expr, familiar: Container[Expr] = ()) -> float:
    """About how much there is to read. Of two forms, the one with fewer minus signs is shorter."""
    if expr.is_Atom:
        return 0.6 * (expr == -1) + 0.1 if expr in (1, -1) else 1
    if expr in familiar:
        return 1.5
    if expr.is_Pow and expr.exp.is_Integer:
        return length(expr.base, familiar) + 0.6 * (abs(expr.exp) != 1)
    inner = sum(length(each, familiar) for each in expr.args)
    if expr.is_Add:
        return inner + sum(0.3 + 0.9 * any(map(_divides, sp.Mul.make_args(x))) for x in expr.args)
    return inner + (not expr.is_Mul)


def _divides(factor: Expr) -> bool:
    return factor.is_Pow and bool(factor.exp.is_negative)


def terms(expr: Expr) -> list[Expr]:
    """Those of a sum with its products multiplied out. Denominators and powers are left alone."""
    if expr.is_Add:
        return [term for each in expr.args for term in terms(each)]
    if expr.is_Mul:
        return [sp.Mul(*each) for each in itertools.product(*map(terms, expr.args))]
    return [expr]


def collected(expr: Expr, states: Sequence[Expr]) -> Expr:
    """A derivative, with the losses that differ only in their rates joined: (μ + γ)I."""
    groups: dict[tuple[Expr, bool], list[Expr]] = {}
    for term in sp.Add.make_args(expr):
        rest = term.as_independent(*states, as_Add=False)[1]
        groups.setdefault((rest, bool(term.as_coeff_Mul()[0].is_negative)), []).append(term)

    def joined(rest: Expr, negative: bool, parts: list[Expr]) -> Expr:
        if len(parts) == 1 or not rest.is_Symbol:
            return sp.Add(*parts)
        sign = -1 if negative else 1
        total = sp.Add(*(sp.Mul(sign, part, 1 / rest) for part in parts))
        return sp.Mul(sign, min(total, sp.Add(*terms(total)), key=length), rest)

    return sp.Add(*(joined(*key, parts) for key, parts in groups.items()))


class Tidier:
    """Shortens formulas, whose factors it turns so that they are positive at `point`.

    It favours the `familiar` sums, such as the rate at which a compartment is left.
    """

    def __init__(self, point: Mapping[Expr, Expr], familiar: Iterable[Expr] = ()) -> None:
        self.point, self._grouped = dict(point), {}
        self.length = functools.partial(length, familiar={*familiar})

    def __call__(self, expr: Expr) -> Expr:
        """The shortest of several forms, or of those that were found in time."""
        if expr.is_Atom:
            return expr
        forms = [expr]
        with contextlib.suppress(NoFormula):
            within(_SECONDS, lambda: self._search(expr, forms))
        return min(reversed(forms), key=self.length)

    def _search(self, expr: Expr, forms: list[Expr]) -> None:
        forms.append(self.turned(common_factor_out(expr)))
        forms.append(whole := self.turned(factored(expr)))
        forms.append(self._inside(whole))
        # A sum over routes of transmission reads best with a fraction for each.
        top, bottom = sp.fraction(whole)
        sums = [x for x in sp.Mul.make_args(top) if x.is_Add]
        if len(sums) == 1 and bottom != 1:
            parts = sp.Add(*(term / bottom for term in sums[0].args))
            forms.append(self.turned(top / sums[0] * common_factor_out(parts)))

    def turned(self, expr: Expr) -> Expr:
        """(1 − p)·q in place of −(p − 1)·q."""
        if not (expr.is_Mul or expr.is_Pow):
            return expr
        factors = []
        for factor in sp.Mul.make_args(expr):
            base, exponent = factor.as_base_exp()
            if base.is_Add and exponent.is_Integer and self._is_negative(base):
                factors += [sp.S.NegativeOne**exponent, (-base) ** exponent]
            else:
                factors.append(factor)
        whole = product(factors)
        # Of a sum with states in it the sign is not known, so let it take the minus.
        free = [x for x in factors if x.is_Add and not x.free_symbols <= self.point.keys()]
        mixed = [x for x in free if any(term.could_extract_minus_sign() for term in x.args)]
        if mixed and whole.as_coeff_Mul()[0].is_negative:
            factors.remove(mixed[0])
            return product([sp.S.NegativeOne, -mixed[0], *factors])
        return whole

    def _is_negative(self, expr: Expr) -> bool:
        if all(term.could_extract_minus_sign() for term in expr.args):
            return True
        return evaluate(expr, self.point).real < 0

    def _inside(self, expr: Expr) -> Expr:
        pairs = (factor.as_base_exp() for factor in sp.Mul.make_args(expr))
        return product([self._group(x) ** n if x.is_Add else x**n for x, n in pairs])

    def _group(self, total: Expr) -> Expr:
        """A sum that has no factors, as a sum of parts that have: Aβ − d(d + ε)(d + γ)."""
        if total in self._grouped or not 2 < len(total.args) <= _LONGEST_GROUPED:
            return self._grouped.get(total, total)
        keys = [
            lambda x, s=s: x.as_powers_dict().get(s, 0) for s in sorted(total.free_symbols, key=str)
        ]
        splits = {}
        for key in [*keys, lambda x: x.could_extract_minus_sign()]:
            by_key: Expr = sp.sift(total.args, key)
            parts = [sp.Add(*part) for part in by_key.values()]
            if len(parts) > 1 and frozenset(parts) not in splits:
                splits[frozenset(parts)] = [self.turned(factored(part)) for part in parts]
        ranked = sorted(splits.values(), key=lambda parts: sum(map(self.length, parts)))
        best = ranked[: 3 if len(total.args) < 16 else 1]
        found = min([total, *(sp.Add(*map(self._inside, x)) for x in best)], key=self.length)
        return self._grouped.setdefault(total, found)


def common_factor_out(total: Expr) -> Expr:
    common = common_factor(parts := sp.Add.make_args(total))
    return common * sp.Add(*(term / common for term in parts))


def common_factor(parts: Iterable[Expr]) -> Expr:
    """Only what every part has, above or below its line."""
    powers = [part.as_powers_dict() for part in parts]
    common = sp.S.One
    for base in powers[0]:
        exponents = [sp.S(each.get(base, 0)) for each in powers]
        if not base.is_number and all(x.is_Integer and x * exponents[0] > 0 for x in exponents):
            common *= base ** min(exponents, key=abs)
    return common


class Sums:
    """Stands a symbol in for each sum, such as μ + γ, so that algebra leaves it whole."""

    def __init__(self, point: Mapping[Expr, Expr]) -> None:
        self.point, self._symbols = dict(point), {}

    def hidden(self, expr: Expr) -> Expr:
        pairs = (factor.as_base_exp() for factor in sp.Mul.make_args(expr))
        if expr.is_Add and all(term.could_extract_minus_sign() for term in expr.args):
            return -self.hidden(-expr)
        return sp.Mul(*(x**n if x.is_Atom else self._symbol(x) ** n for x, n in pairs))

    def _symbol(self, total: Expr) -> Expr:
        if total not in self._symbols:
            value = evaluate(total, self.point).real
            name = f"sum {len(self._symbols)}"
            self._symbols[total] = symbol = sp.Symbol(name, positive=value > 0 or None)
            self.point[symbol] = sp.Float(value)
        return self._symbols[total]

    def shown(self, expr: Expr) -> Expr:
        return expanded(expr, {symbol: total for total, symbol in self._symbols.items()})
