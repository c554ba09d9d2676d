"""The arrows of a flow diagram and their rates, from a model's flows or from its equations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from jaxseir.analysis.symbolic.factoring import collected, common_factor_out, length, terms
from jaxseir.analysis.symbolic.limits import NoFormula, within
from jaxseir.analysis.symbolic.printing import latex, text
from jaxseir.analysis.symbolic.scalars import Expr, expanded
from jaxseir.analysis.symbolic.translation import DELAYED, Transfer, Translation, translate
from jaxseir.core.errors import InputError
from jaxseir.model.dynamics import Memory
from jaxseir.model.model import Model
from jaxseir.model.parts import Part, Pulse, Values
from jaxseir.model.spec import unchecked

_LONGEST = 22


class Arrow(NamedTuple):
    """An end is None outside. `name` is that of its flows, and `latex` is "" if it has no rate."""

    source: str | None
    target: str | None
    name: str
    kind: str = "flow"
    rate: str = ""
    latex: str = ""


def arrows(model: Model, values: Values | None, memory: Memory | None) -> list[Arrow]:
    """One for each pair of ends. Groups and stages are drawn as their compartment."""
    whole = unchecked(model, stages={})
    given = {k: v for k, v in dict(values or {}).items() if "." not in str(k).partition("[")[0]}
    try:
        written = translate(whole, given, named=True, memory=memory and DELAYED)
        found = within(10, lambda: [*_with_rates(model, written)])
    except NoFormula as error:
        if model.equations:
            message = f"{model.name} has no flows, and none can be read from its equations: {error}"
            raise InputError(message, code=error.code, field="model") from None
        found = [Arrow(*ends, ", ".join(names)) for ends, names in _flows(model).items()]
    pulses = {(x.source, x.target) for x in model.pulses if isinstance(x, Pulse)}
    ends = sorted({(a and str(a), b and str(b)) for a, b in pulses}, key=str)
    return found + [Arrow(*pair, "pulse", "pulse") for pair in ends]


def _flows(model: Model) -> dict[tuple[str | None, str | None], list[str]]:
    found = {}
    for name, flow in model.flows.items():
        if flow.source or flow.target:
            ends = flow.source and str(flow.source), flow.target and str(flow.target)
            found.setdefault(ends, []).append(name)
    return found


def _with_rates(model: Model, written: Translation) -> Iterator[Arrow]:
    transfers = [*written.flows, *(_read_from(written.field) if model.equations else ())]
    rates: dict[tuple[str | None, str | None], dict[str | None, list[Expr]]] = {}
    for each in transfers:
        if each.source is not None or each.target is not None:
            ends = _whole(each.source), _whole(each.target)
            rates.setdefault(ends, {}).setdefault(each.name, []).append(each.rate)
    for (source, target), by_flow in rates.items():
        arrow = Arrow(source, target, ", ".join(filter(None, by_flow)))
        flows = [model.flows[name] for name in by_flow if name]
        some = any(Part.labels_of(x.source) or Part.labels_of(x.target) for x in flows)
        entries = [_in_any_group(each) for each in by_flow.values()]
        total = sp.Add(*(rate for each in by_flow.values() for rate in each))
        total = expanded(total, written.definitions)
        read = {x: sp.S.Zero for x in written.states if total.has(x) and _whole(x) != target}
        others = {*map(_whole, read)}
        if source is None and len(others) == 1 and total.xreplace(read) == 0:
            arrow = arrow._replace(source=others.pop(), kind="influence")
        if not some and None not in entries:
            total = collected(sp.Add(*entries), written.states)
            rate = min(total, common_factor_out(total), key=length)
            order = [*model.compartments], [*model.parameters]
            short = length(rate) <= _LONGEST * (1 if arrow.name else 3)
            arrow = arrow._replace(rate=text(rate, *order), latex=latex(rate, *order) * short)
        yield arrow


def _whole(state: Expr) -> str | None:
    return None if state is None else state.name.partition("[")[0]


def _in_any_group(rates: list[Expr]) -> Expr:
    """The rate without its labels, if that is the same in every group."""
    shared = set.intersection(*(rate.free_symbols for rate in rates))
    forms = set()
    for rate in rates:
        bare = {x: sp.Symbol(re.sub(r"\[.*\]", "", x.name)) for x in rate.free_symbols - shared}
        forms.add(rate.xreplace(bare) if len({*bare.values()}) == len(bare) else None)
    return forms.pop() if len(forms) == 1 else None


def _read_from(field: dict[Expr, Expr]) -> Iterator[Transfer]:
    """A gain of one state that is among the losses of another is a flow between them."""
    losses: dict[Expr, Expr] = dict.fromkeys(field, sp.S.Zero)
    gains = []
    for state, derivative in field.items():
        for term in sp.Add.make_args(derivative):
            if term.as_coeff_Mul()[0].is_negative:
                losses[state] -= term
            elif term != 0:
                gains.append((state, term))

    def donor(target: Expr, gain: Expr) -> Expr:
        needed = {k: v for k, v in sp.Add(*terms(gain)).as_coefficients_dict().items() if v > 0}
        for state, loss in losses.items():
            held = sp.Add(*terms(loss)).as_coefficients_dict()
            if state != target and needed and all(held.get(k, 0) >= v for k, v in needed.items()):
                return state
        return None

    found: dict[tuple[Expr, Expr], Expr] = {}
    waiting = True
    while waiting:
        waiting = False
        for target, gain in [*gains]:
            parts = [gain] if donor(target, gain) is not None else terms(gain)
            if len(parts) > 1 and any(x.as_coeff_Mul()[0].is_negative for x in parts):
                continue
            for part in parts:
                if (source := donor(target, part)) is not None:
                    losses[source] = sp.Add(*terms(losses[source] - part))
                    found[source, target] = found.get((source, target), 0) + part
                    gains.remove((target, gain))
                    gains += [(target, x) for x in parts if x is not part]
                    waiting = True
                    break
    for target, gain in gains:
        found[None, target] = found.get((None, target), 0) + gain
    found |= {(state, None): loss for state, loss in losses.items() if loss != 0}
    return (Transfer(None, *ends, rate, False) for ends, rate in found.items())
