"""The entries of a model file, checked for their type: numbers, lists, labels and CSV files."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxseir.core.errors import InputError, ModelError, suggestion
from jaxseir.data import read_counts
from jaxseir.data.messages import no_file
from jaxseir.data.tables import MAX_BYTES as MAX_TABLE_BYTES
from jaxseir.data.tables import Table, read_table
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.semantics import Scope
from jaxseir.formats.expressions.syntax import parse
from jaxseir.formats.toml import labelled
from jaxseir.formats.toml.document import Document, Place
from jaxseir.model.values import as_numbers

MAX_ENTRIES = 2_000
MAX_GROUPS = 1_000

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|xlsx?|ods|parquet|gz)", re.IGNORECASE)
FILE_KEYS = ("file", "column", "transpose")


def find_file(name: str, folder: Path | None, limit: int) -> Path:
    """The one way from a model to a file."""
    if folder is None:
        raise InputError(
            f"a request cannot name a file ({name!r:.60}). Send its content inline, "
            "as js.Client does for a pathlib.Path"
        )
    path = folder / os.path.expanduser(name)
    if not os.path.isfile(path):
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder, not a file")
        raise InputError(no_file(path))
    if path.stat().st_size > limit:
        raise InputError(f"{path.name} is past the limit of {limit // 10**6} MB")
    return path


def is_file_name(value: Any) -> bool:
    return isinstance(value, str) and _FILE_NAME.fullmatch(value.strip()) is not None


def known(kind: str, name: Any, choices: Collection[str]) -> str:
    if not isinstance(name, str) or name not in choices:
        raise ModelError(f"unknown {kind} {name!r:.60}\n{suggestion(name, choices)}")
    return name


class Entries:
    """Reads a document's entries. `inlined` collects what each file that it names held."""

    def __init__(self, document: Document, folder: Path | None) -> None:
        self.document, self.folder, self.at = document, folder, document.at
        self.groups: dict[str, Sequence[str]] = {}
        self.inlined: dict[Place, Any] = {}

    def get(self, *place: str | int) -> Any:
        value: Any = self.document.tables
        for key in place:
            value = value[key] if isinstance(key, int) else (value or {}).get(key)
        return value

    def table(self, *place: str | int, keys: Collection[str] | None = None) -> Mapping[str, Any]:
        """The table at `place`, or an empty one. With `keys`, it may hold no others."""
        table = {} if (found := self.get(*place)) is None else found
        if not isinstance(table, Mapping):
            shape = f"{{ {' = ..., '.join([*keys][:3])} = ... }}" if keys else f"[{place[-1]}]"
            raise self.document.error(place, f"this must be a table, as in {shape}")
        if len(table) > MAX_ENTRIES:
            raise self.document.error(place, f"this is past the limit of {MAX_ENTRIES:,} entries")
        for key in table if keys is not None else ():
            with self.at(*place, key):
                known("key", key, keys or ())
        return table

    def rows(self, section: str) -> list[Place]:
        """The places of the tables in an array of them."""
        rows = self.get(section) or []
        if not isinstance(rows, list | tuple):
            raise self.document.error((section,), f"write each of these under [[{section}]]")
        if len(rows) > MAX_ENTRIES // 10:
            raise self.document.error((section,), f"this is past the limit of {MAX_ENTRIES // 10}")
        return [(section, index) for index in range(len(rows))]

    def typed(self, kind: type, *place: str | int) -> Any:
        value = self.get(*place)
        if value is not None and type(value) is not kind:
            wanted = {str: "text in quotes", bool: "true or false", int: "a whole number"}[kind]
            raise self.document.error(place, f"{place[-1]} must be {wanted}, not {value!r:.40}")
        return value

    def names(self, *place: str | int) -> list[str] | None:
        names = self.get(*place)
        names = [names] if isinstance(names, str) else names
        if names is not None and not (
            isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
        ):
            raise self.document.error(place, 'this must be a list of names, as in ["E", "I"]')
        return names if names is None else list(names)

    def read_groups(self, inherited: Mapping[str, Sequence[str]]) -> None:
        self.groups = dict(inherited)
        for axis, given in self.table("groups").items():
            with self.at("groups", axis):
                self.groups[axis] = labels = self._labels(given, ("groups", axis))
                if len(set(labels)) < len(labels):
                    raise ModelError(f"{axis!r} holds the same label twice")
                if len(self.groups) > 4 or math.prod(map(len, self.groups.values())) > MAX_GROUPS:
                    raise ModelError(f"this is past the limit of 4 axes or {MAX_GROUPS:,} groups")

    def limit(self, value: Any) -> float | None:
        """One end of a pair of bounds. An infinite one is no bound."""
        if value is None or value in (math.inf, -math.inf, "inf", "-inf"):
            return None
        tree = self.tree(value, Scope())
        if not isinstance(tree.value, float):
            raise ModelError("a bound must be one number")
        return tree.value

    def value(self, place: Place, scope: Scope) -> Node:
        """The tree of an entry that may be a CSV file, or `{ file = ... }`."""
        given = self.get(*place)
        if is_file_name(given):
            numbers = labelled.by_group(self._read(given), given, self.groups)
            self.inlined[place] = numbers.tolist()
        elif isinstance(given, Mapping) and "file" in given and not self.by_label(given):
            name, column = self.typed(str, *place, "file"), self.typed(str, *place, "column")
            numbers = labelled.by_group(self._read(name), name, self.groups, column)
            numbers = numbers.T if self.typed(bool, *place, "transpose") else numbers
            others = {key: entry for key, entry in given.items() if key not in FILE_KEYS}
            plain = numbers.tolist()
            self.inlined[place] = {**others, "value": plain} if others else plain
        else:
            return self.tree(given, scope)
        return trees.number(numbers)

    def series(self, place: Place) -> tuple[Node, Node]:
        """The points and values of a table in a CSV file."""
        given = self.get(*place)
        given = {"file": given} if isinstance(given, str) else given
        name, column = given["file"], given.get("column")
        if not isinstance(name, str) or not isinstance(column, str | None):
            raise ModelError("file and column must be text in quotes")
        path = find_file(name.strip(), self.folder, MAX_TABLE_BYTES)
        counts = read_counts(path, value=column)
        if counts.dated or counts.values.ndim > 1:
            raise ModelError(
                f"{name} must have a column of model times, not dates, and one of values"
            )
        given_at = ~np.isnan(counts.values)
        points, values = counts.times[given_at], counts.values[given_at]
        others = {key: entry for key, entry in given.items() if key not in FILE_KEYS}
        self.inlined[place] = {**others, "at": points.tolist(), "values": values.tolist()}
        return trees.number(points), trees.number(values)

    def by_label(self, table: Mapping[str, Any]) -> bool:
        return any(set(table) <= set(labels) for labels in self.groups.values())

    def tree(self, given: Any, scope: Scope) -> Node:
        """The tree of a number, an expression, or a list or a table by label of those."""
        if isinstance(given, str):
            return scope.tree(parse(given))
        if isinstance(given, Mapping):
            return self._by_label(given, scope)
        if isinstance(given, list | tuple):
            if not given:
                raise ModelError("a list is empty")
            if all(type(entry) in (int, float) and abs(entry) < 1.7e308 for entry in given):
                return trees.number(given)
            entries = [self.tree(entry, scope) for entry in given]
            if any(entry.op != "number" for entry in entries):
                return trees.make("list", *entries)
            if len({np.shape(entry.value) for entry in entries}) > 1:
                raise ModelError("the rows of a matrix differ in length")
            return trees.number([entry.value for entry in entries])
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise ModelError(f"a number or an expression is wanted, not {str(given)[:40]}")
        if not abs(given) < 1.7e308:
            raise ModelError("a number must be finite")
        return trees.number(given)

    def _by_label(self, given: Mapping[str, Any], scope: Scope) -> Node:
        leaves: list[Node] = []

        def numbered(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {label: numbered(entry) for label, entry in value.items()}
            leaves.append(self.tree(value, scope))
            return len(leaves) - 1

        def gathered(places: np.ndarray) -> Node:
            if not places.ndim:
                return leaves[int(places)]
            return trees.make("list", *map(gathered, places))

        if not self.groups or not given:
            raise ModelError("a table of values needs labels from [groups], or a `value` or `file`")
        try:
            return gathered(as_numbers("", numbered(given), self.groups))
        except InputError as error:  # The line will say whose table it is.
            problem = str(error).replace(" in ''. ", "\n").replace("''", "the table")
            raise ModelError(problem) from None

    def _labels(self, given: Any, place: Place) -> list[str]:
        if is_file_name(given):
            self.inlined[place] = labels = labelled.labels_of(self._read(given))
            return labels
        if type(given) is int and given > 0:
            return [str(index) for index in range(min(given, MAX_GROUPS + 1))]
        if isinstance(given, list | tuple) and given and {*map(type, given)} <= {str, int}:
            return [str(label) for label in given]
        raise ModelError("groups need a list of labels, their number, or a CSV file with labels")

    def _read(self, name: str) -> Table:
        return read_table(find_file(name.strip(), self.folder, MAX_TABLE_BYTES))
