"""An SBML document as plain trees, in which a species' id means what it does in SBML's formulas."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple
from xml.parsers import expat

from jaxseir.core.errors import import_extra, warn
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import make, number
from jaxseir.formats.faults import bad_syntax, conflict, missing, too_large, unknown, unsupported
from jaxseir.formats.sbml.mathml import ONE, ZERO, Translator, refused, symbol

if TYPE_CHECKING:
    import libsbml as lib

NO_VALUE = refused("no value")
MAX_NESTING = 1_000
MAX_ELEMENTS = 300_000
MAX_CHILDREN = 5_000


class Species(NamedTuple):
    """`size` is the compartment whose size turns its value into an amount, if one does."""

    size: str | None
    reacts: bool
    conversion: Node


class Reaction(NamedTuple):
    """`law` is in amounts, and `net` is the stoichiometry of each species, negative if used up."""

    law: Node
    net: dict[str, Node]


class Event(NamedTuple):
    name: str
    trigger: Node
    delay: Node
    priority: Node | None
    assignments: dict[str, Node]
    true_before_start: bool
    persistent: bool
    values_from_trigger_time: bool

    @property
    def timing(self) -> tuple[Node, ...]:
        return self.trigger, self.delay, self.priority or ZERO


@dataclass
class Source:
    """Each id has a `start`, its initial value, or a rule. Some starts also have a rate rule."""

    name: str
    description: str
    starts: dict[str, Node] = field(default_factory=dict)
    rules: dict[str, Node] = field(default_factory=dict)
    rates: dict[str, Node] = field(default_factory=dict)
    species: dict[str, Species] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    meanings: dict[str, str] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)

    def new_name(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def copy(self) -> "Source":
        """One that can be pruned while this stays whole."""
        events = [event._replace(assignments=dict(event.assignments)) for event in self.events]
        return replace(self, starts=dict(self.starts), rules=dict(self.rules), events=events)

    def formulas(self) -> Iterator[Node]:
        for table in (self.starts, self.rules, self.rates):
            yield from table.values()
        for reaction in self.reactions.values():
            yield from (reaction.law, *reaction.net.values())
        for event in self.events:
            yield from (*event.timing, *event.assignments.values())


def read_source(text: str, name: str) -> Source:
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", lambda m: "\n" * m[0].count("\n"), text.lstrip("\ufeff"))
    _screen(text)
    libsbml = import_extra("libsbml", "sbml")
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    model = document.getModel()
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isXML() or error.getCategory() == libsbml.LIBSBML_CAT_MATHML_CONSISTENCY
        if error.isFatal() or (error.isError() and (serious or model is None)):
            raise bad_syntax(f"line {error.getLine()}: not valid SBML ({error.getShortMessage()})")
    if model is None:
        raise missing("this SBML holds no model")
    source = Source(model.getId() or name.rsplit(".", 1)[0], model.getName())
    translator = Translator(libsbml, model)
    _read_values(model, source)
    _read_rules(model, source, translator)
    for reaction in model.getListOfReactions():
        _read_reaction(reaction, source, translator)
    source.events = [_event(e, k, translator) for k, e in enumerate(model.getListOfEvents(), 1)]
    if model.getNumConstraints():
        warn(f"{name}: its constraints do not affect the solution, and are not checked")
    return source


def _screen(text: str) -> None:
    """Refuse entities, packages, and sizes that would overflow libsbml's stack, before it reads."""
    parser, children, required, count = expat.ParserCreate(), [0], set(), 0

    def doctype(*_: object) -> None:
        raise unsupported("a DOCTYPE, which could define entities, is not allowed in SBML")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count == 1:
            if tag.rpartition(":")[2] != "sbml":
                raise bad_syntax(f"this is not SBML: it begins with <{tag[:40]}>")
            flags = [key for key, value in attributes.items() if value in ("true", "1")]
            required.update(key.split(":")[0] for key in flags if key.endswith(":required"))
        elif (package := tag.partition(":")[0]) in required:
            raise unsupported(f"the SBML package {package!r} is not supported")
        children[-1] += 1
        if len(children) > MAX_NESTING or count > MAX_ELEMENTS or sum(children) > MAX_CHILDREN:
            raise too_large(
                f"line {parser.CurrentLineNumber}: past the limit of {MAX_NESTING:,} levels, "
                f"{MAX_CHILDREN:,} entries in a list or {MAX_ELEMENTS:,} elements"
            )
        children.append(0)

    parser.StartDoctypeDeclHandler, parser.StartElementHandler = doctype, start
    parser.EndElementHandler = lambda _: children.pop()
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise bad_syntax(f"this is not valid XML ({error})") from None


def _given(value: float, is_set: bool = True) -> Node:
    return number(value) if is_set and not math.isnan(value) else NO_VALUE


def _read_values(model: "lib.Model", source: Source) -> None:
    sizes, parameters = model.getListOfCompartments(), model.getListOfParameters()
    for element in (*sizes, *parameters, *model.getListOfSpecies(), *model.getListOfReactions()):
        if (name := element.getId()) in source.taken:
            raise conflict(f"the id {name!r} is used twice")
        source.taken.add(name)
        if element.getName() not in ("", name):
            source.meanings[name] = element.getName()
    for place in sizes:
        source.starts[place.getId()] = _given(place.getSize()) if place.isSetSize() else ONE
    for parameter in parameters:
        source.starts[parameter.getId()] = _given(parameter.getValue(), parameter.isSetValue())
    for species in model.getListOfSpecies():
        name, place = species.getId(), model.getCompartment(species.getCompartment())
        if place is None:
            raise unknown(f"the species {name!r} is in no known compartment")
        size, point = symbol(place.getId()), place.getSpatialDimensionsAsDouble() == 0
        counted = species.getHasOnlySubstanceUnits() or point
        if species.isSetInitialAmount():
            start = _given(species.getInitialAmount())
            start = start if counted or start == ZERO else make("div", start, size)
        else:
            start = _given(species.getInitialConcentration(), species.isSetInitialConcentration())
            start = make("mul", start, size) if counted and start != ZERO else start
        factor = species.getConversionFactor() or model.getConversionFactor()
        reacts = not species.getBoundaryCondition() and not species.getConstant()
        source.starts[name] = start
        source.species[name] = Species(
            None if counted else size.name, reacts, symbol(factor) if factor else ONE
        )
    for reaction in model.getListOfReactions():
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if part.isSetId() and model.getLevel() > 2:
                source.taken.add(part.getId())
                source.starts[part.getId()] = _given(part.getStoichiometry())


def _read_rules(model: "lib.Model", source: Source, translator: Translator) -> None:
    for assignment in model.getListOfInitialAssignments():
        if assignment.isSetMath():
            name = _target(source, assignment.getSymbol(), "an initial assignment")
            source.starts[name] = translator.tree(assignment.getMath())
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported(f"the algebraic rule 0 = {rule.getFormula()[:80]} is not supported")
        if rule.isSetMath():
            name = _target(source, rule.getVariable(), "a rule")
            if name in source.rates:
                raise conflict(f"{name!r} has two rules")
            if rule.isRate():
                source.rates[name] = translator.tree(rule.getMath())
            else:
                source.rules[name] = translator.tree(rule.getMath())
                del source.starts[name]


def _target(source: Source, name: str, what: str) -> str:
    if name not in source.starts:
        raise unknown(f"{what} sets {name!r}, which is unknown or has a rule already")
    return name


def _read_reaction(reaction: "lib.Reaction", source: Source, translator: Translator) -> None:
    name, law = reaction.getId(), reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise unsupported(f"the fast reaction {name!r} is not supported")
    if law is None or not law.isSetMath():
        raise missing(f"the reaction {name!r} has no kinetic law")
    local = {}
    for parameter in map(law.getParameter, range(law.getNumParameters())):
        own = source.new_name(f"{name}_{parameter.getId()}")
        source.starts[own] = _given(parameter.getValue(), parameter.isSetValue())
        local[parameter.getId()] = symbol(own)
    net: dict[str, Node] = {}
    for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for part in parts:
            if (species := part.getSpecies()) not in source.species:
                raise unknown(f"the reaction {name!r} names the unknown species {species!r}")
            if not source.species[species].reacts:
                continue
            if species in source.rules or species in source.rates:
                raise conflict(f"{species!r} is set by both a rule and the reaction {name!r}")
            count = make("mul", number(sign), _stoichiometry(part, source, translator))
            net[species] = make("add", net[species], count) if species in net else count
    source.reactions[name] = Reaction(translator.tree(law.getMath(), local), net)


def _stoichiometry(part: "lib.SpeciesReference", source: Source, translator: Translator) -> Node:
    if part.isSetStoichiometryMath():
        return translator.tree(part.getStoichiometryMath().getMath())
    if part.isSetId() and part.getLevel() > 2:
        fixed = part.getConstant() and source.starts.get(part.getId(), ONE).op == "number"
        return source.starts.get(part.getId(), ONE) if fixed else symbol(part.getId())
    given = part.getStoichiometry() / part.getDenominator()
    return ONE if math.isnan(given) else number(given)


def _event(event: "lib.Event", place: int, translator: Translator) -> Event:
    def optional(part: "lib.Trigger | lib.Delay | lib.Priority | None") -> Node:
        return translator.tree(part.getMath()) if part is not None and part.isSetMath() else ZERO

    trigger, priority, level_2 = event.getTrigger(), event.getPriority(), event.getLevel() < 3
    return Event(
        event.getId() or event.getName() or f"number {place}",
        optional(trigger),
        optional(event.getDelay()),
        optional(priority) if priority is not None and priority.isSetMath() else None,
        assignments={
            each.getVariable(): translator.tree(each.getMath())
            for each in event.getListOfEventAssignments()
            if each.isSetMath()
        },
        true_before_start=level_2 or trigger is None or trigger.getInitialValue(),
        persistent=level_2 or trigger is None or trigger.getPersistent(),
        values_from_trigger_time=event.getUseValuesFromTriggerTime(),
    )
