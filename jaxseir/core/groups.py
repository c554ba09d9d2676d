"""The axes of groups that the arrays of a result have."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

Groups: TypeAlias = Mapping[str, tuple[str, ...]]
"""The labels of each axis."""
AxesByName: TypeAlias = Mapping[str, tuple[str, ...]]
"""The names of each array's axes, after those of members and time."""

_QUOTED = r"""('[^']*'|"[^"]*")"""


def axis_names(
    groups: Groups, axes: AxesByName, name: str, shape: Sequence[int]
) -> tuple[str, ...] | None:
    """None if an array's axes have no names. Without `axes`, as in older results, shapes tell."""
    if name in axes:
        return axes[name]
    names = tuple(groups) * (len(shape) // max(len(groups), 1))
    return names if tuple(shape) == tuple(len(groups[axis]) for axis in names) else None


def labels_of(
    groups: Groups, axes: AxesByName, name: str, shape: Sequence[int]
) -> dict[str, Sequence]:
    """The labels along each axis of an array. A second `age` is `age_2`; unnamed axes count."""
    names = axis_names(groups, axes, name, shape)
    if names is None:
        return {f"axis_{at}": range(size) for at, size in enumerate(shape)}
    repeats = [names[: at + 1].count(axis) for at, axis in enumerate(names)]
    return {k if n == 1 else f"{k}_{n}": groups[k] for k, n in zip(names, repeats, strict=True)}


def spelled(text: str) -> str:
    """An output or a measure with the usual spaces, as in `peak(I[old, none])`."""
    parts = re.split(_QUOTED, text.strip())
    for at in range(0, len(parts), 2):
        tight = re.sub(r" ?([][(),=]) ?", r"\1", re.sub(r"\s+", " ", parts[at]))
        parts[at] = tight.replace(",", ", ")
    return "".join(parts)
