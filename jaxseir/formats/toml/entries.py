"""The entries of a model file, checked for their type: numbers, lists, labels and CSV files."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, TypeAlias, TypeGuard, TypeVar

import numpy as np

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, warn
from jaxseir.data import tables
from jaxseir.data.messages import moment, no_file, some
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.semantics import Scope
from jaxseir.formats.faults import (
    Fault,
    bad_shape,
    bad_type,
    conflict,
    known,
    missing,
    out_of_range,
    too_large,
)
from jaxseir.formats.toml import labelled
from jaxseir.formats.toml.document import Document, Place
from jaxseir.model.axes import Axes, Groups
from jaxseir.model.values import as_numbers, axes_by_label, axis_of_labels

T = TypeVar("T")

MAX_ENTRIES = 2_000
MAX_ROWS = 200
MAX_GROUPS = 1_000

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|xlsx?|ods|parquet|gz)", re.IGNORECASE)
_KINDS = {str: "text in quotes", bool: "true or false", int: "a whole number"}
FILE_KEYS = ("file", "column", "transpose")


Folder: TypeAlias = Path | Mapping[str, bytes] | None
"""Where the files that a model names are: on disk, attached to a job by name, or nowhere."""


class Attachment(NamedTuple):
    """A file that came with a job. Unlike an open file, it can be read more than once."""

    name: str
    content: bytes

    def read(self, size: int) -> bytes:
        return self.content[:size]


def find_file(name: str, folder: Folder, limit: int) -> Path | Attachment:
    """The one way from a model to a file."""
    if isinstance(folder, Mapping):
        # A browser tells a file's name, and not its folder.
        key = name if name in folder else PureWindowsPath(name).name
        if key not in folder:
            attached = f", which are {some(folder)}" if folder else ""
            message = f"{name!r:.60} is not among the attached files{attached}"
            raise InputError(message, code=Code.FILE)
        if len(folder[key]) > limit:
            raise too_large(f"{key} is past the limit of {limit // 10**6} MB")
        return Attachment(key, folder[key])
    if folder is None:
        raise InputError(
            f"a request cannot name a file ({name!r:.60}). Send its content inline, "
            "as js.Client does for a pathlib.Path",
            code=Code.FILE,
        )
    path = folder / os.path.expanduser(name)
    if not os.path.isfile(path):
        problem = f"{path} is a folder, not a file" if os.path.isdir(path) else no_file(path)
        raise InputError(problem, code=Code.FILE)
    if path.stat().st_size > limit:
        message = f"{path.name} is past the limit of {limit // 10**6} MB"
        raise InputError(message, code=Code.TOO_LARGE)
    return path


def is_file_name(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and _FILE_NAME.fullmatch(value.strip()) is not None


class Entries:
    """Reads a document's entries. `inlined` collects what each file that it names held."""

    def __init__(self, document: Document, folder: Folder) -> None:
        self.document, self.folder = document, folder
        self.at, self.error = document.at, document.error
        self.groups: dict[str, Sequence[str]] = {}
        self.inlined: dict[Place, object] = {}

    def get(self, *place: str | int) -> object:
        """The entry, or None. What leads to it has been checked as a table or a list."""
        value: Any = self.document.tables
        for key in place:
            value = value[key] if isinstance(key, int) else (value or {}).get(key)
        return value

    def table(self, *place: str | int, keys: Collection[str] = ()) -> Mapping[str, object]:
        """The table at `place`, or an empty one. With `keys`, it may hold no others."""
        table = {} if (found := self.get(*place)) is None else found
        if not isinstance(table, Mapping):
            shape = f"{{ {' = ..., '.join([*keys][:3])} = ... }}" if keys else f"[{place[-1]}]"
            raise self.error(place, bad_type(f"this must be a table, as in {shape}"))
        if len(table) > MAX_ENTRIES:
            raise self.error(place, too_large(f"this is past the limit of {MAX_ENTRIES:,} entries"))
        for key in table if keys else ():
            with self.at(*place, key):
                known("key", key, keys)
        return table

    def rows(self, section: str) -> list[Place]:
        """The places of the tables in an array of them."""
        rows = self.get(section) or []
        if not isinstance(rows, list | tuple):
            raise self.error((section,), bad_type(f"write each of these under [[{section}]]"))
        if len(rows) > MAX_ROWS:
            raise self.error((section,), too_large(f"this is past the limit of {MAX_ROWS}"))
        return [(section, index) for index in range(len(rows))]

    def typed(self, kind: type[T], *place: str | int) -> T | None:
        value = self.get(*place)
        if value is None or type(value) is kind:
            return value
        raise self.error(place, bad_type(f"{place[-1]} must be {_KINDS[kind]}, not {value!r:.40}"))

    def names(self, *place: str | int) -> list[str] | None:
        if (names := self.get(*place)) is None:
            return None
        names = [names] if isinstance(names, str) else names
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            return list(names)
        raise self.error(place, bad_type('this must be a list of names, as in ["E", "I"]'))

    def read_groups(self, inherited: Mapping[str, Sequence[str]]) -> None:
        self.groups = dict(inherited)
        for axis, given in self.table("groups").items():
            with self.at("groups", axis):
                self.groups[axis] = labels = self._labels(given, ("groups", axis))
                if len(set(labels)) < len(labels):
                    raise conflict(f"{axis!r} holds the same label twice")
                if len(self.groups) > 4 or math.prod(map(len, self.groups.values())) > MAX_GROUPS:
                    raise too_large(f"this is past the limit of 4 axes or {MAX_GROUPS:,} groups")

    def limit(self, value: object) -> float | None:
        """One end of a pair of bounds. An infinite one is no bound."""
        if value is None or value in (math.inf, -math.inf, "inf", "-inf"):
            return None
        if (bound := self.tree(value, Scope()).scalar) is None:
            raise bad_shape("a bound must be one number")
        return bound

    def value(self, place: Place, scope: Scope, own: Axes = ()) -> Node:
        """The tree of an entry that may be a CSV file, or `{ file = ... }`. `own` are its axes."""
        given = self.get(*place)
        if is_file_name(given):
            name, column, turned, others = given, None, False, {}
        elif isinstance(given, Mapping) and "file" in given and not self.by_label(given):
            name, column = self.typed(str, *place, "file") or "", self.typed(str, *place, "column")
            turned, others = self.typed(bool, *place, "transpose"), _beside_file(given)
        else:
            return self.tree(given, scope, own)
        table, groups, axes = self._read(name), self.groups, ()
        if scope.named:
            axes = labelled.axes_of(table, name, {k: groups[k] for k in own or groups}, column)
            groups = {axis: groups[axis] for axis in axes}
        numbers = labelled.by_group(table, name, groups, column)
        numbers, axes = (numbers.T, axes[::-1]) if turned else (numbers, axes)
        inline = _with_labels(numbers, [groups[axis] for axis in axes])
        self.inlined[place] = {**others, "value": inline} if others else inline
        return (
            trees.by_name("along", [trees.number(numbers)], axes) if axes else trees.number(numbers)
        )

    def series(
        self, place: Place, given: Mapping[str, object], scope: Scope, own: Axes
    ) -> tuple[Node, Node, Axes]:
        """The points, the values and the axes of a table in a CSV file."""
        name, column = given["file"], given.get("column")
        if not isinstance(name, str) or not isinstance(column, str | None):
            raise bad_type("file and column must be text in quotes")
        path = find_file(name.strip(), self.folder, tables.MAX_BYTES)
        counts, axes = labelled.in_time(path, path.name, column, self.groups, own)
        if counts.values.ndim > 1 + len(axes):
            raise Fault(f"{name} must have a column of times, and one of values")
        if counts.dated and scope.start_date is None:
            hint = "Add start_date = 2021-01-01, the day of t = 0, above the first [section]."
            raise Fault(f"{name} has dates, so the model needs a start_date or model times", hint)
        times = np.asarray(days_since(scope.start_date, counts.times, name))
        given_at = ~np.isnan(counts.values).reshape(len(times), -1).any(1)
        if axes:
            scope.name_axes()
        if not given_at.all():
            lacking = some(map(moment, counts.times[~given_at]))
            warn(f"{path.name} has no value at {lacking}, so the table goes without those rows")
        at, values = times[given_at].tolist(), counts.values[given_at].tolist()
        by = {"by": list(axes)} if axes else {}
        self.inlined[place] = {**_beside_file(given), "at": at, "values": values, **by}
        return trees.number(at), trees.number(values), axes

    def by_label(self, table: Mapping[str, object]) -> bool:
        return any(set(table) <= set(labels) for labels in self.groups.values())

    def tree(self, given: object, scope: Scope, own: Axes = ()) -> Node:
        """The tree of a number, an expression, or a list or a table by label of those."""
        if isinstance(given, str):
            return scope.read(given)
        if isinstance(given, date):
            return scope.day(given)
        if isinstance(given, Mapping):
            return self._by_label(given, scope, own)
        if isinstance(given, list | tuple):
            if not given:
                raise missing("a list is empty")
            if all(type(entry) in (int, float) and abs(entry) < 1.7e308 for entry in given):
                return trees.number(given)
            entries = [self.tree(entry, scope) for entry in given]
            if any(entry.op != "number" for entry in entries):
                return trees.make("list", *entries)
            if len({np.shape(entry.value) for entry in entries}) > 1:
                raise bad_shape("the rows of a matrix differ in length")
            return trees.number([entry.value for entry in entries])
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise bad_type(f"a number or an expression is wanted, not {str(given)[:40]}")
        if not abs(given) < 1.7e308:
            raise out_of_range("a number must be finite")
        return trees.number(given)

    def _by_label(self, given: Mapping[str, object], scope: Scope, own: Axes) -> Node:
        if not self.groups or not given:
            raise missing("a table of values needs labels from [groups], or a `value` or `file`")
        # Where axes share labels, those that the entry is known to have come first.
        groups = {axis: self.groups[axis] for axis in (*own, *self.groups)}
        if scope.named:
            given = _lists_by_label(given, groups, own)
        axes = axes_by_label(given, groups) if scope.named else ()
        tree = self.gathered(given, scope, {axis: groups[axis] for axis in axes} or self.groups)
        return trees.by_name("along", [tree], axes) if axes else tree

    def gathered(self, given: Mapping[str, object], scope: Scope, groups: Groups) -> Node:
        """A table by label, as lists within lists in the order of these groups."""
        leaves: list[Node] = []

        def numbered(value: object) -> object:
            if not isinstance(value, Mapping):
                leaves.append(self.tree(value, scope))
                return len(leaves) - 1
            labels = groups[axis_of_labels(value, groups)]
            places = {known("group", label, labels): numbered(value[label]) for label in value}
            for label in (label for label in labels if label not in value):
                raise missing(f"the table has no value for the group {label!r}")
            return places

        def gathered(places: np.ndarray) -> Node:
            if not places.ndim:
                return leaves[int(places)]
            return trees.make("list", *map(gathered, places))

        return gathered(as_numbers("table", numbered(given), groups))

    def _labels(self, given: object, place: Place) -> list[str]:
        if is_file_name(given):
            self.inlined[place] = labels = labelled.labels_of(self._read(given))
            return labels
        if type(given) is int and given > 0:
            return [str(index) for index in range(min(given, MAX_GROUPS + 1))]
        if isinstance(given, list | tuple) and given and {*map(type, given)} <= {str, int}:
            return [str(label) for label in given]
        raise bad_type("groups need a list of labels, their number, or a CSV file with labels")

    def _read(self, name: str) -> tables.Table:
        return tables.read_table(find_file(name.strip(), self.folder, tables.MAX_BYTES))


def _with_labels(numbers: np.ndarray, labels: list[Sequence[str]]) -> object:
    """As tables by label, if it has any."""
    if not labels:
        return numbers.tolist()
    return {k: _with_labels(row, labels[1:]) for k, row in zip(labels[0], numbers, strict=True)}


def _lists_by_label(given: Mapping[str, object], groups: Groups, own: Axes) -> Mapping[str, object]:
    """In `{ young = [9, 1], old = [5, 5] }`, the lists run along the other axis, or are rows."""
    outer = axis_of_labels(given, groups)
    others = [axis for axis in own or groups if axis != outer] or [outer]

    def labelled_list(entry: object) -> object:
        if not isinstance(entry, list | tuple):
            return entry
        if len(fits := [axis for axis in others if len(groups[axis]) == len(entry)]) != 1:
            problem = f"a list of {len(entry)} must fit just one of the axes {', '.join(others)}"
            raise bad_shape(problem, "Give it by label too.")
        return dict(zip(groups[fits[0]], entry, strict=True))

    return {label: labelled_list(entry) for label, entry in given.items()}


def _beside_file(given: Mapping[str, object]) -> dict[str, object]:
    return {key: entry for key, entry in given.items() if key not in FILE_KEYS}
