"""The result of `js.formulas`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import sympy as sp

from jaxseir.analysis.symbolic.blocks import Block, blocks
from jaxseir.analysis.symbolic.printing import text
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, expanded
from jaxseir.analysis.symbolic.storage import as_tree, from_tree
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.records import Record
from jaxseir.core.results import Result


@dataclass(frozen=True)
class EndemicState:
    """Equilibria as a paper gives them.

    Attributes:
        levels: Each in terms of the parameters, the reproduction numbers, and earlier levels.
        unknown: The state that has no closed form, if there is one. The levels then read it.
        polynomial: What is 0 at the `unknown`. With a rate such as exp(−mI) it is no polynomial.
        absent: The infected states that are 0.
    """

    levels: dict[str, Expr]
    unknown: str | None = None
    polynomial: Expr = None
    absent: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Formulas(Result):
    """A model in SymPy. Symbols have the model's names: `beta`, `S[old]`, `E.2`, `I(0)` and `t`.

    `equations`, `r0`, `elasticities`, `endemic` and `polynomial` are written out in full. What has
    no closed form is None. `plot()` draws the elasticities.

    Attributes:
        name: The model's name.
        derivatives: Each state's, in terms of the `definitions`.
        definitions: The model's definitions, and its parameters that follow from others.
        values: The number behind each parameter and initial value, for `subs`.
        infected: The rows and columns of F and V.
        disease_free: Each state's level. A counter that rises for ever is left out.
        F: The slopes of the new infections there.
        V: The slopes of the other flows out of the infected.
        K: The next-generation matrix F V⁻¹, over the `entries`.
        entries: The states that new infections arrive in.
        reproduction_numbers: R0, or one for each strain, of which R0 is the largest.
        r0_value: R0 at the `values`.
        sensitivities: For each reproduction number, its elasticity to each parameter.
        endemic_state: The equilibria in which all the infected are present.
        boundary_states: Those of each strain that can live alone.
        missing: Why a part is None: `disease_free`, `matrices`, `r0`, `elasticities`, `endemic`.
        notes: What the formulas assume.
    """

    name: str
    derivatives: dict[str, Expr]
    definitions: dict[str, Expr] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    infected: tuple[str, ...] = ()
    disease_free: dict[str, Expr] | None = None
    F: Expr = None
    V: Expr = None
    K: Expr = None
    entries: tuple[str, ...] = ()
    reproduction_numbers: dict[str, Expr] = field(default_factory=dict)
    r0_value: float | None = None
    sensitivities: dict[str, dict[str, Expr]] = field(default_factory=dict)
    endemic_state: EndemicState | None = None
    boundary_states: tuple[EndemicState, ...] = ()
    missing: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _printed: Record = field(default_factory=dict)

    @property
    def equations(self) -> dict[str, Expr]:
        """Each state's derivative. A delayed level is a function, as in `I(t - tau)`."""
        return {k: _written_out(v, self.definitions) for k, v in self.derivatives.items()}

    @property
    def r0(self) -> Expr:
        """The spectral radius of F V⁻¹."""
        parts = [*self.reproduction_numbers.values()]
        return sp.Max(*parts, evaluate=False) if len(parts) > 1 else next(iter(parts), None)

    @property
    def elasticities(self) -> dict[str, Expr] | None:
        """(p / R0) ∂R0/∂p for each parameter p. With strains, it is that of the largest."""
        if len(self.sensitivities) < 2:
            return next(iter(self.sensitivities.values()), None)
        *parts, _ = numbers = [*self.reproduction_numbers.values()]
        leads = [sp.And(*(x >= y for y in numbers[k + 1 :])) for k, x in enumerate(parts)]
        tables = [*self.sensitivities.values()]
        return {
            name: sp.Piecewise(*zip((x[name] for x in tables), [*leads, True], strict=True))
            for name in tables[0]
        }

    @property
    def endemic(self) -> dict[str, Expr] | None:
        """Each state's level. If there is a `polynomial`, they are in terms of its root."""
        if (state := self.endemic_state) is None:
            return None
        known = self.reproduction_numbers | state.levels
        names = [k for k in self.derivatives if k in state.levels or k == state.unknown]
        return {k: _written_out(sp.Symbol(k), known) for k in names}

    @property
    def polynomial(self) -> Expr:
        """What is 0 at an endemic state that has no closed form. It has one state in it."""
        if self.endemic_state is None or self.endemic_state.polynomial is None:
            return None
        return _written_out(self.endemic_state.polynomial, self.reproduction_numbers)

    def latex(self, part: str | None = None) -> str:
        """Every formula, for a document with amsmath. Or one `part`, for math mode.

        The parts are `equations`, `disease_free`, `matrices`, `r0`, `elasticities` and `endemic`.
        """
        found = self._blocks()
        if part is None:
            return "\n\n".join(block.paragraph() for block in found.values())
        if part in self.missing:
            raise InputError(f"{part} has no formula: {self.missing[part]}", code=Code.MISSING)
        if part not in found:
            raise unknown_name("part", part, found, "part")
        return found[part].latex()

    def summary(self) -> str:
        parts = [
            f"{x.title}. {x.caption}".rstrip(". ") + f"\n{x.text('  ')}"
            for x in self._blocks().values()
        ]
        return "\n\n".join(
            [f"Formulas of {self.name}", *parts, "\n".join(self._remarks())]
        ).rstrip()

    def _elasticities_at_values(self) -> dict[str, float]:
        """Those that are not 0, for the figure."""
        if self.elasticities is None:
            message = f"the figure is of R0's elasticities, but {self.missing['elasticities']}"
            raise InputError(message, code=Code.MISSING)
        point = {sp.Symbol(name): sp.Float(value) for name, value in self.values.items()}
        found = {name: evaluate(each, point).real for name, each in self.elasticities.items()}
        return {name: value for name, value in found.items() if value}

    def _remarks(self) -> list[str]:
        return [*reasons(self.missing), *self.notes]

    def _blocks(self) -> dict[str, Block]:
        return blocks(self)

    def _repr_html_(self) -> str:
        from jaxseir.analysis.symbolic.markup import html_text

        parts = [
            f"<p>{html_text(x.title)}. {html_text(x.caption)}</p>{x.mathml()}"
            for x in self._blocks().values()
        ]
        return "".join([*parts, *(f"<p>{html_text(x)}</p>" for x in self._remarks())])

    def _table(self) -> list[Mapping[str, object]]:
        return [
            {"part": part, "name": line.text, "formula": text(line.formula, *block.order)}
            for part, block in self._blocks().items()
            for line in block.lines
        ]

    def to_dict(self) -> Record:
        """Formulas are nested lists. `blocks` has each part as text, LaTeX and MathML."""
        shown = {
            part: {
                "title": x.title,
                "caption": x.caption,
                "text": x.text(),
                "latex": x.latex(),
                "mathml": x.mathml(),
            }
            for part, x in self._blocks().items()
        }
        return {
            "format": 1,
            **_stored(self),
            "blocks": shown,
            "latex": self.latex(),
        } | self._printed

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        def state(given: Record) -> EndemicState:
            made = EndemicState(**_revived(given))
            return replace(made, absent=tuple(made.absent))

        own = _revived(
            {x.name: data[x.name] for x in fields(cls) if x.name in data and x.name[0] != "_"}
        )
        own |= {name: tuple(data[name]) for name in ("infected", "entries", "notes")}
        own["endemic_state"] = data["endemic_state"] and state(data["endemic_state"])
        own["boundary_states"] = tuple(map(state, data["boundary_states"]))
        return cls(**own, _printed={key: data[key] for key in ("blocks", "latex") if key in data})


_PARTS = {"disease_free": "the disease-free state", "matrices": "F and V", "r0": "R0"}
_PARTS |= {"elasticities": "the elasticities"}


def reasons(missing: Mapping[str, str]) -> list[str]:
    """Sentences on what has no formula."""
    by_reason: dict[str, list[str]] = {}
    for part, reason in missing.items():
        name = _PARTS.get(part, "the " + part.replace("endemic", "endemic state", 1))
        by_reason.setdefault(reason, []).append(name)
    return [
        f"No formula for {' or '.join(filter(None, [', '.join(names[:-1]), names[-1]]))}: {reason}."
        for reason, names in by_reason.items()
    ]


def as_plain(thing: Any) -> Any:
    """With names as keys, and with symbols that assume nothing, so that `Symbol("beta")` is one."""
    if isinstance(thing, dict):
        return {getattr(key, "name", key): as_plain(value) for key, value in thing.items()}
    if not isinstance(thing, sp.Basic):
        return thing
    thing = thing.xreplace({x: sp.Symbol(str(x)) for x in thing.free_symbols})
    past = thing.atoms(sp.core.function.AppliedUndef)
    return thing.xreplace({x: from_tree(as_tree(x)) for x in past})


def _written_out(expr: Expr, known: Mapping[str, Expr]) -> Expr:
    return expanded(expr, {sp.Symbol(name): value for name, value in known.items()})


def _stored(thing: Any) -> Any:
    if isinstance(thing, sp.MatrixBase):
        return {"rows": [[as_tree(x) for x in row] for row in thing.tolist()]}
    if isinstance(thing, sp.Basic):
        return {"tree": [as_tree(thing)]}
    if isinstance(thing, Formulas | EndemicState):
        thing = {
            each.name: getattr(thing, each.name) for each in fields(thing) if each.name[0] != "_"
        }
    if isinstance(thing, dict):
        return {key: _stored(value) for key, value in thing.items()}
    return [*map(_stored, thing)] if isinstance(thing, tuple) else thing


def _revived(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if isinstance(data.get("rows"), list):
        return sp.ImmutableMatrix([[*map(from_tree, row)] for row in data["rows"]])
    if isinstance(data.get("tree"), list):
        return from_tree(data["tree"][0])
    return {key: _revived(value) for key, value in data.items()}
