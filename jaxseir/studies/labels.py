"""Names for the numbers in an array."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

Groups = Mapping[str, Sequence[str]]


def entry_labels(name: str, shape: tuple[int, ...], groups: Groups) -> list[str]:
    """`beta`, or `S[young]` and `S[old]`, in the order of the flattened array."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(labels)}]" for labels in itertools.product(*_axes(shape, groups))]


def part_label(name: str, where: np.ndarray, groups: Groups) -> str:
    """For the entries of an array that `where` marks: `C`, `C[old, :]` or `C[old, young]`."""
    if where.all():
        return name
    places = zip(_axes(where.shape, groups), np.nonzero(where), strict=True)
    labels = [axis[int(at[0])] if (at == at[0]).all() else ":" for axis, at in places]
    return f"{name}[{', '.join(labels)}]"


def _axes(shape: tuple[int, ...], groups: Groups) -> list[Sequence[str]]:
    """The groups' labels if the array runs over the groups, once or more. Otherwise, numbers."""
    axes = list(groups.values()) * (len(shape) // len(groups)) if groups else []
    if tuple(map(len, axes)) == tuple(shape):
        return axes
    return [list(map(str, range(size))) for size in shape]
