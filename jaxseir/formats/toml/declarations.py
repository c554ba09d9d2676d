"""A model file's names: its parameters, compartments, tables and definitions."""

import math
from collections.abc import Iterator, Mapping
from datetime import date

import numpy as np

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import Node, Numbers
from jaxseir.formats.expressions.semantics import Scope, check_points, looked_up
from jaxseir.formats.expressions.syntax import as_typed, is_name, parse
from jaxseir.formats.expressions.trees import Derived, Formula, History
from jaxseir.formats.faults import (
    Fault,
    bad_shape,
    bad_type,
    conflict,
    known,
    missing,
    out_of_range,
    too_large,
    unknown,
    unsupported,
)
from jaxseir.formats.toml.document import Place
from jaxseir.formats.toml.entries import FILE_KEYS, Entries, is_file_name
from jaxseir.formats.toml.extending import Draft
from jaxseir.model.axes import Axes, Grid, by, split_index
from jaxseir.model.checks import MAX_STAGES
from jaxseir.model.defaults import as_axes, warn_if_it_fits_twice
from jaxseir.model.model import Model
from jaxseir.model.parts import OfState, Part
from jaxseir.model.values import axes_by_label

_DETAILS = ("value", *FILE_KEYS, "bounds", "min", "max", "stages", "description", "by")
_TABLE_KEYS = ("at", "values", "file", "column", "steps", "by")


class NamesAxesError(Exception):
    """The file turns out to name axes, which bears on what has been read. It is read again."""


class _FileScope(Scope):
    def name_axes(self) -> None:
        if self.grid.axes and not self.named:
            raise NamesAxesError
        super().name_axes()


class Declarations:
    """Puts the names into the `draft` of a model, and reads expressions over them."""

    def __init__(self, entries: Entries, draft: Draft, base: Model | None, named: bool) -> None:
        self.entries, self.draft = entries, draft
        self.scope = _FileScope.of(base) if base else _FileScope()
        self.scope.grid, self.scope.named = Grid(entries.groups), named or bool(draft.by)
        self.scope.start_date = vars(draft)["start_date"]
        self.scope.flows.update(entries.table("flows"))
        self.places: dict[object, Place] = {}
        self._size = 0
        for section in ("parameters", "compartments", "define", "tables"):
            for name in entries.table(section):
                with entries.at(section, name):
                    self._declare(section, name)

    def read(self) -> None:
        self._read_options()
        for kind in ("parameters", "compartments"):
            for name in vars(self.draft)[kind]:
                low = self.draft.bounds.get(name, (0, None))[0]
                self.scope.declare(name, kind == "compartments", -math.inf if low is None else low)
        for name in self.entries.table("tables"):
            self._read_table(name)
        try:
            self._read_definitions()
            for kind in ("parameters", "compartments"):
                for name in self.entries.table(kind):
                    self._read_default(kind, name)
            self._check_chains()
        except ModelError as error:
            raise self.entries.error(self.places.get(error.culprit, ()), error) from None

    def compartment(self, name: object) -> str:
        name = self.scope.spelled(name) if isinstance(name, str) else name
        return known("compartment", name, self.draft.compartments)

    def end(self, place: Place, within: str) -> str | None:
        """Where a flow or a pulse comes from or goes to. Left out, it is the outside world."""
        name = self.entries.get(*place)
        with self.entries.at(*place, within=within):
            if name in ("None", "none", "null", "outside") and name not in self.scope.names:
                raise unknown(f"unknown compartment {name!r}", "For the outside, leave it out.")
            if name in (None, ""):
                return None
            whole, labels = split_index(name) if isinstance(name, str) else (name, [])
            if not labels:
                return self.compartment(whole)
            self.scope.name_axes()
            whole, grid = self.compartment(whole), self.scope.grid
            grid.places(labels, self.draft.by.get(whole, grid.axes), repr(whole))
            return Part.of(whole, labels)

    def formula(self, place: Place, within: str, own: Axes = ()) -> Formula:
        """A function of `(t, y, p)`."""
        with self.entries.at(*place, within=within):
            tree = self._tree(place, own)
            return Formula(self._noted(tree, place), self._text(place))

    def quantity(self, place: Place, within: str) -> Numbers | Derived:
        """Numbers, or a function of `p`."""
        with self.entries.at(*place, within=within):
            tree = self._without_state(self._tree(place, bare=True))
            return trees.as_quantity(self._noted(tree, place), self._text(place))

    def size(self, place: Place, within: str) -> Numbers | Derived | OfState:
        """A pulse's amount or fraction, or a split, which may read the time and the state."""
        with self.entries.at(*place, within=within):
            tree = self._tree(place, bare=True)
            try:
                tree = self._without_state(tree)
            except Fault:
                return OfState(Formula(self._noted(tree, place), self._text(place)))
            return trees.as_quantity(self._noted(tree, place), self._text(place))

    def history(self, place: Place, within: str) -> History:
        with self.entries.at(*place, within=within):
            tree = self._without_state(self._tree(place, bare=True), timed=True)
            return History(self._noted(tree, place), self._text(place))

    def _tree(self, place: Place, own: Axes = (), bare: bool = False) -> Node:
        return self.scope.lined_up(self.entries.value(place, self.scope, own), own, bare)

    def _without_state(self, tree: Node, initial: bool = False, timed: bool = False) -> Node:
        """With `initial`, a compartment is its initial value. With `timed`, t may be read."""

        def fixed(node: Node) -> Node | None:
            if node.op == "delay":
                raise unsupported("delay cannot be used", "It belongs in a rate or a condition.")
            if node.op == "time" and not timed:
                raise unsupported("t cannot be used", "Put what varies with time under [define].")
            if node.op != "level":
                return None
            if isinstance(definition := self.draft.definitions.get(node.name), Formula):
                return trees.substitute(definition.tree, fixed)
            if initial and node.name in self.draft.compartments:
                return trees.initial(node.name, node.sign)
            hint = f"Only a rate can follow the state. {node.name}(0) is the initial value."
            raise unsupported(f"{node.name!r} varies, so it cannot be used", hint)

        return trees.substitute(tree, fixed)

    def _declare(self, section: str, name: str) -> None:
        draft = self.draft
        if not is_name(name):
            raise Fault(f"{name!r:.60} cannot be a name", "Use letters, digits and underscores.")
        if name in self.places:
            raise conflict(f"{name!r} is given twice: it is also in [{self.places[name][0]}]")
        self.places[name] = (section, name)
        kind = "definitions" if section == "define" else section
        kinds = ("compartments", "parameters", "definitions")
        was = next((each for each in kinds if name in vars(draft)[each]), kind)
        if was != kind and {was, kind} != {"parameters", "definitions"}:
            raise conflict(f"{name!r} is among the {was} of the model that this extends")
        if section == "tables":
            return
        if was != kind:
            del vars(draft)[was][name]
            draft.bounds.pop(name, None)
            draft.by.pop(name, None)
            self.scope.settable.discard(name)
        vars(draft)[kind].setdefault(name, None)
        draft.formulas.pop(name, None)
        self.scope.names[name] = trees.level(name)

    def _details(self, kind: str, name: str) -> Mapping[str, object]:
        """The keys of an entry such as `{ value = 0.3, max = 1 }`, or none for a plain one."""
        given = self.entries.get(kind, name)
        if not isinstance(given, Mapping) or self.entries.by_label(given):
            return {}
        detailed = not self.entries.groups or given.keys() & _DETAILS
        return self.entries.table(kind, name, keys=_DETAILS) if detailed else {}

    def _options(self, section: str, key: str) -> Iterator[tuple[str, Place]]:
        """Where each name has an option, in the option's own section or beside its value."""
        for name in self.entries.table(section):
            yield self.scope.spelled(name), (section, name)
        for kind in ("parameters", "compartments"):
            for name in self.entries.table(kind):
                if key in (details := self._details(kind, name)):
                    yield name, (kind, name, key)
                elif key == "bounds" and details.keys() & {"min", "max"}:
                    yield name, (kind, name)

    def _read_options(self) -> None:
        entries, draft = self.entries, self.draft
        values = {**draft.parameters, **draft.compartments}
        for name, place in self._options("by", "by"):
            with entries.at(*place, within=f"the axes of {name!r}"):
                draft.by[name] = self._axes(name, place, name in draft.parameters)
        if self.scope.named and not draft.by:
            draft.by = dict.fromkeys(draft.compartments, self.scope.grid.axes)
        for name, place in self._options("bounds", "bounds"):
            with entries.at(*place, within="the bounds"):
                pair = entries.get(*place)
                if isinstance(pair, Mapping):
                    entries.table(*place, keys=("min", "max") if place[0] == "bounds" else _DETAILS)
                    pair = [pair.get("min", 0), pair.get("max")]
                if not isinstance(pair, list | tuple) or len(pair) != 2:
                    raise bad_type("[low, high] is wanted", "Write -inf or inf for no bound.")
                low, high = map(entries.limit, pair)
                if low is not None and high is not None and low > high:
                    raise out_of_range(f"{low:g} and {high:g} are out of order")
                draft.bounds[known("name", name, values)] = low, high
        for name, place in self._options("stages", "stages"):
            with entries.at(*place):
                if not 1 <= (entries.typed(int, *place) or 0) <= MAX_STAGES:
                    raise out_of_range(f"the stages of {name!r} must be 1 to {MAX_STAGES}")
                if entries.get("equations"):
                    raise conflict("stages need [flows]: equations do not say who leaves")
                draft.stages[self.compartment(name)] = entries.get(*place)
        for name, place in self._options("meanings", "description"):
            with entries.at(*place):
                meaning = entries.typed(str, *place)
                draft.meanings[known("name", name, self.scope.names)] = meaning

    def _read_table(self, name: str) -> None:
        place, within = ("tables", name), f"the table {name!r}"
        entries, file = self.entries, self.entries.get(*place)
        given = {"file": file} if is_file_name(file) else entries.table(*place, keys=_TABLE_KEYS)
        with entries.at(*place, within=within):
            axes = self._axes(name, (*place, "by"), False) if "by" in given else ()
            if "file" in given:
                points, values, axes = entries.series(place, given, self.scope, axes)
            elif "at" in given and "values" in given:
                points = entries.tree(given["at"], self.scope)
                values, axes = self._table_values(given["values"], axes)
            else:
                raise missing("`at` and `values`, or a `file`, are missing")
            stepped = "steps" in given and entries.typed(bool, *place, "steps")
            op = "steps" if stepped else "interp"
            rows = (*np.shape(points.value), *self.scope.grid.shape_of(axes))
            if points.op == values.op == "number" and rows != np.shape(values.value):
                each = f"Give a row for each point, {by(axes)}." if axes else ""
                raise bad_shape("`at` and `values` differ in length", each)
            check_points(points)
            self._noted(looked_up(trees.TIME, op, points, values, axes), place)
            self.scope.tables[name] = op, points, values, axes

    def _table_values(self, given: object, axes: Axes) -> tuple[Node, Axes]:
        """With a row for each point. By label, each group has a list: its column."""
        entries, groups = self.entries, self.entries.groups
        if not isinstance(given, Mapping) or not groups:
            return entries.tree(given, self.scope), axes
        self.scope.name_axes()
        axes = axes_by_label(given, {axis: groups[axis] for axis in (*axes, *groups)})
        columns = entries.gathered(given, self.scope, {axis: groups[axis] for axis in axes})
        return trees.make("transpose", columns), axes[::-1]

    def _axes(self, name: str, place: Place, parameter: bool) -> Axes:
        self.scope.name_axes()
        return as_axes(self.scope.grid, name, self.entries.get(*place), parameter)

    def _read_definitions(self) -> None:
        # They are parsed to find their order before their terms can be counted.
        texts = [each for each in self.entries.table("define").values() if isinstance(each, str)]
        if sum(map(len, texts)) > 200_000:
            fault = too_large("this is past the limit of 200,000 characters")
            raise self.entries.error(("define",), fault)
        reads = {}
        for name, given in self.entries.table("define").items():
            with self.entries.at("define", name, within=f"the definition of {name!r}"):
                text = given if isinstance(given, str) and not is_file_name(given) else "0"
                reads[name] = {*map(self.scope.spelled, parse(text).names("name"))}
        for name in trees.in_order(reads):
            formula = self.formula(("define", name), f"the definition of {name!r}")
            self.draft.definitions[name], self.draft.formulas[name] = formula, formula.formula
            self.scope.names[name] = trees.level(name, timing=formula.tree.timing)
        self._check_chains()

    def _read_default(self, kind: str, name: str) -> None:
        details = self._details(kind, name)
        place: Place = (kind, name, "value") if "value" in details else (kind, name)
        if details and ("value" in details) == ("file" in details):
            raise self.entries.error(place, Fault(f"{name!r} needs either a `value` or a `file`"))
        within = f"the {kind[:-1]} {name!r}"
        grid, named = self.scope.grid, self.scope.named
        own = self.draft.by.get(name, grid.axes if kind == "compartments" else None)
        with self.entries.at(*place, within=within):
            tree = self._without_state(
                self._tree(place, own or (), bare=True), kind == "compartments"
            )
            if tree.op == "along" and tree.args[0].op == "number":
                axes = tuple(word.name for word in tree.args[1:])
                own = self.draft.by.setdefault(name, axes) if own is None else own
                tree = trees.number(grid.widen(np.asarray(tree.args[0].value), axes, own, name))
            elif tree.op == "list" and all(
                arg.op != "list" and not np.size(arg.value) > 1 for arg in tree.args
            ):
                warn_if_it_fits_twice(grid, repr(name), (len(tree.args),), own or grid.axes)
            value = trees.as_quantity(self._noted(tree, place), self._text(place))
        vars(self.draft)[kind][name] = value
        if isinstance(self.entries.get(*place), str | date) or callable(value):
            self.draft.formulas[name] = self._text(place)
        if isinstance(value, Derived):
            return
        value = np.asarray(value)
        low, high = self.draft.bounds.get(name, (0, None))
        with self.entries.at(*place):
            if low is not None and np.min(value) < low:
                problem = f"{name!r} is {np.min(value):g}, below its bound of {low:g}"
                hint = f"To allow that, add {name} = [-inf, inf] under [bounds]."
                raise out_of_range(problem, hint if low == 0 else "")
            if high is not None and np.max(value) > high:
                raise out_of_range(f"{name!r} is {np.max(value):g}, above its bound of {high:g}")
            shape = grid.shape
            if named and own is not None:
                grid.widen(value, (), own, name)
            elif kind == "compartments" and np.shape(value) not in {shape[k:] for k in range(5)}:
                groups, size = " x ".join(map(str, shape)) or "no", np.size(value)
                raise bad_shape(f"{name!r} has {size} values, but there are {groups} groups")

    def _check_chains(self) -> None:
        named = self.draft.parameters | self.draft.compartments | self.draft.definitions
        formulas = {k: f.tree for k, f in named.items() if isinstance(f, Formula | Derived)}
        trees.check_chains(formulas)

    def _text(self, place: Place) -> str:
        given = self.entries.get(*place)
        if isinstance(given, str):
            return given if is_file_name(given) else as_typed(given)
        return str(given).replace("'", "")[:200]

    def _noted(self, tree: Node, place: Place) -> Node:
        self._size += tree.size
        if self._size > trees.MAX_SIZE:
            raise too_large(f"the model passes the limit of {trees.MAX_SIZE:,} operations")
        for lag in (node.args[1] for node in tree.walk() if node.op == "delay"):
            try:
                self._without_state(lag)
            except Fault:
                raise unsupported("a delay's length cannot vary", "Make it a parameter.") from None
        self.places.setdefault(tree, place)
        return tree
