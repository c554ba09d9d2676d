"""A table from a CSV file, put in the order of a model's groups."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxseir.core.errors import suggestion
from jaxseir.data import AmbiguousDataError, Counts, read_counts
from jaxseir.data.tables import MAX_BYTES, Table
from jaxseir.formats.faults import bad_shape, missing, unknown
from jaxseir.model.axes import Axes, Groups


def axes_of(table: Table, name: str, groups: Groups, column: str | None = None) -> Axes:
    """Those of what `by_group` gives for just these axes: a vector's, or a matrix's two."""
    values, rows, columns = table
    names, axes = list(groups), list(groups.values())
    if values.ndim == 1 or column is not None:
        fits = [axis for axis, labels in groups.items() if len(labels) == len(values)]
        if not rows and len(fits) > 1:
            problem = f"{name} has no labels, and its rows fit the axes {' and '.join(fits)}"
            raise bad_shape(problem, f'Say which, as in {{ file = "{name}", by = "{fits[0]}" }}.')
        return (names[_match(rows, len(values), axes, f"rows of {name}")[0]],)
    height, width = values.shape
    if height == width:
        rows, columns = rows or columns, columns or rows
    if len(axes) == 2 and not rows and not columns and (height, width) == (*map(len, axes),):
        return tuple(names)
    sides = (rows, height, axes, f"rows of {name}"), (columns, width, axes, f"columns of {name}")
    return tuple(names[_match(*side)[0]] for side in sides)


def by_group(table: Table, name: str, groups: Groups, column: str | None = None) -> np.ndarray:
    """A vector or a matrix, matched by label where the file has labels."""
    values, rows, columns = table
    if column is not None and values.ndim == 2:
        if not columns or column not in columns:
            raise unknown(f"{name} has no column {column!r:.60}", suggestion(column, columns or ()))
        values = values[:, columns.index(column)]
    if not (axes := list(groups.values())):
        return values
    if values.ndim == 1:
        axis, order = _match(rows, len(values), axes, f"rows of {name}")
        shape = [len(labels) if index == axis else 1 for index, labels in enumerate(axes)]
        return np.broadcast_to(values[order].reshape(shape), tuple(map(len, axes)))
    height, width = values.shape
    if height == width:
        rows, columns = rows or columns, columns or rows
    elif len(axes) == 1:
        last = columns[-1] if columns else ""
        hint = last and f'Pick one, as in {{ file = "{name}", column = "{last}" }}.'
        raise bad_shape(f"{name} has {height} rows and {width} columns of numbers", hint)
    down = _match(rows, height, axes, f"rows of {name}")[1]
    return values[np.ix_(down, _match(columns, width, axes, f"columns of {name}")[1])]


def in_time(
    file: object, name: str, column: str | None, groups: Groups, own: Axes
) -> tuple[Counts, Axes]:
    """A series, or one for each group: in a column each, or in rows that a column labels."""
    read = partial(read_counts, file, kind="level", count_rows=False, max_bytes=MAX_BYTES)
    if len(own) > 1:
        raise bad_shape("a table in a file can be by one axis only")
    try:
        counts = read(value=column)
        if not own:
            return counts, ()
        headings = counts.reading.columns if counts.reading else ()
    except AmbiguousDataError as error:
        headings = error.columns
        own = own or _axis_among(headings, groups)
        if not own:
            raise
    axis, labels = own[0], groups[own[0]]
    if axis in headings:
        counts = read(value=column, groups=axis)
        order = _match(counts.groups, len(counts.groups), [labels], f"rows of {name}")[1]
        return replace(counts, values=counts.values[:, order], groups=labels), own
    keys = [_key(heading) for heading in headings]
    for label in (label for label in labels if _key(label) not in keys):
        problem = f"{name} has no column for the group {label!r}, and none called {axis!r}"
        raise missing(problem, suggestion(label, headings))
    counts = read(value=[k if k in headings else headings[keys.index(_key(k))] for k in labels])
    return replace(counts, values=counts.values.reshape(len(counts), -1)), own


def _axis_among(headings: Sequence[str], groups: Groups) -> Axes:
    keys = set(map(_key, headings))
    found = [k for k, labels in groups.items() if k in headings or keys >= set(map(_key, labels))]
    return tuple(found) if len(found) == 1 else ()


def labels_of(table: Table) -> list[str]:
    """The labels of a file's rows. If it has none, they are numbered from 0."""
    numbered = [str(index) for index in range(len(table.values))]
    return list(table.row_labels or table.column_labels or numbered)


def _match(
    labels: Sequence[str] | None, count: int, axes: list[Sequence[str]], what: str
) -> tuple[int, list[int]]:
    """The axis that these labels belong to, and where each of its groups is among them."""
    if not labels:
        for axis, groups in enumerate(axes):
            if len(groups) == count:
                return axis, list(range(count))
        sizes = " or ".join(str(len(groups)) for groups in axes)
        raise bad_shape(f"there are {count} {what}, but {sizes} groups")
    # Bands of age are often given by their lower ends alone.
    lower_ends = all(_key(label).isdigit() for label in labels)
    for key in (str, _key, _lower_end) if lower_ends else (str, _key):
        found = [key(label) for label in labels]
        for axis, groups in enumerate(axes):
            wanted = [key(group) for group in groups]
            if sorted(found) == sorted(set(wanted)) and len(wanted) == count:
                return axis, [found.index(each) for each in wanted]
    groups = max(axes, key=lambda groups: len({*map(_key, groups)} & {*map(_key, labels)}))
    for label in labels:
        if _key(label) not in map(_key, groups):
            hint = f"{suggestion(label, groups)} Or name the file in [groups], to take its labels."
            raise unknown(f"unknown group {label!r:.60} among the {what}", hint)
    absent = [group for group in groups if _key(group) not in map(_key, labels)] or groups
    raise missing(f"the group {absent[0]!r} must come once among the {what}")


def _lower_end(label: str) -> str:
    return _key(label).partition(" ")[0]


def _key(label: str) -> str:
    """Alike for `0-4`, `00–04`, `0 to 4` and R's `X0.4`."""
    label = re.sub(r"^x(?=\d)|(?<=\d)\.0+$", "", label.strip().casefold())
    return " ".join(w.lstrip("0") or "0" for w in re.findall(r"[^\W_]+", label) if w != "to")
