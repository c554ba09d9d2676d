"""A table from a CSV file, put in the order of a model's groups."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.errors import ModelError, suggestion

if TYPE_CHECKING:
    from jaxseir.data.tables import Table

Labels = Sequence[str] | None


def by_group(
    table: "Table", name: str, groups: Mapping[str, Sequence[str]], column: str | None = None
) -> np.ndarray:
    """A vector or a matrix, matched by label where the file has labels."""
    values, rows, columns = _grid(table, name, column)
    if values.shape[0] == 1 < values.shape[1]:
        values, rows, columns = values.T, columns, rows
    if not groups:
        return values[:, 0] if values.shape[1] == 1 else values
    axes = list(groups.values())
    if values.shape[1] == 1:
        axis, order = _match(rows, len(values), axes, f"rows of {name}")
        shape = [len(labels) if index == axis else 1 for index, labels in enumerate(axes)]
        return np.broadcast_to(values[order].reshape(shape), tuple(map(len, axes)))
    square = values.shape[0] == values.shape[1]
    if not square and len(axes) == 1:
        hint = (
            f'\nPick one, as in {{ file = "{name}", column = "{columns[-1]}" }}.' if columns else ""
        )
        raise ModelError(
            f"{name} has {len(values)} rows and {values.shape[1]} columns of numbers{hint}"
        )
    if square:
        rows, columns = _telling(rows, axes) or columns, _telling(columns, axes) or rows
    down = _match(rows, values.shape[0], axes, f"rows of {name}")[1]
    across = _match(columns, values.shape[1], axes, f"columns of {name}")[1]
    return values[np.ix_(down, across)]


def labels_of(table: "Table", name: str) -> list[str]:
    values, rows, columns = _grid(table, name, None)
    if labels := columns if len(values) == 1 else rows or columns * (values.shape[1] > 1):
        return list(labels)
    raise ModelError(f"{name} has no labels\nList them, or give their number.")


def as_series(table: "Table", name: str, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The first column as points, and the other or the named one as values."""
    values, rows, _ = _grid(table, name, None)
    try:
        points = np.array(rows, float) if rows else values[:, 0]
    except ValueError:
        raise ModelError(f"the first column of {name} must hold numbers, such as days") from None
    values = _grid(table, name, column)[0] if column else values[:, 0 if rows else 1 :]
    if values.shape[1] != 1:
        raise ModelError(f"{name} must have two columns, or the table must name a `column`")
    return points, values[:, 0]


def _grid(table: "Table", name: str, column: str | None) -> tuple[np.ndarray, list[str], list[str]]:
    values = np.asarray(table.values, float)
    values = values.reshape(len(values), -1)
    rows, columns = list(table.row_labels or ()), list(table.column_labels or ())
    if column is not None:
        if column not in columns:
            raise ModelError(f"{name} has no column {column!r:.60}\n{suggestion(column, columns)}")
        values, columns = values[:, [columns.index(column)]], [column]
    if not np.isfinite(values).all():
        row, place = np.argwhere(~np.isfinite(values))[0] + 1
        raise ModelError(f"{name} has no number in row {row}, column {place} of its numbers")
    return values, rows, columns


def _match(
    labels: Labels, count: int, axes: list[Sequence[str]], what: str
) -> tuple[int, list[int]]:
    """The axis that these labels belong to, and where each of its groups is among them."""
    labels = _telling(labels, axes)
    if not labels:
        for axis, groups in enumerate(axes):
            if len(groups) == count:
                return axis, list(range(count))
        sizes = " or ".join(str(len(groups)) for groups in axes)
        raise ModelError(f"there are {count} {what}, but {sizes} groups")
    axis = max(range(len(axes)), key=lambda k: len({*map(_key, axes[k])} & {*map(_key, labels)}))
    groups = axes[axis]
    key = _key if len({*map(_key, groups)}) == len(groups) else str
    found, wanted = [key(label) for label in labels], [key(group) for group in groups]
    for label, each in zip(labels, found, strict=True):
        if each not in wanted:
            raise ModelError(
                f"unknown group {label!r:.60} among the {what}\n{suggestion(label, groups)}"
            )
    for group, each in zip(groups, wanted, strict=True):
        if found.count(each) != 1:
            raise ModelError(
                f"the group {group!r} comes {found.count(each)} times among the {what}"
            )
    return axis, [found.index(each) for each in wanted]


def _telling(labels: Labels, axes: list[Sequence[str]]) -> Labels:
    """The labels, unless they only count, as R's V1, V2 and pandas' 0, 1 do."""
    if not labels or any({*map(_key, labels)} == {*map(_key, groups)} for groups in axes):
        return labels
    counted = [re.sub(r"^[VX]", "", _key(label).upper()) for label in labels]
    counts = ([str(first + k) for k in range(len(labels))] for first in (0, 1))
    return None if counted in counts else labels


def _key(label: str) -> str:
    """Alike for `0-4`, `00–04`, `0 to 4` and R's `X0.4`."""
    label = re.sub(r"^x(?=\d)|(?<=\d)\.0+$", "", label.strip().casefold())
    return " ".join(w.lstrip("0") or "0" for w in re.findall(r"[^\W_]+", label) if w != "to")
