"""Names for the numbers in an array."""

import itertools
from collections.abc import Mapping, Sequence


def entry_labels(
    name: str, shape: tuple[int, ...], groups: Mapping[str, Sequence[str]]
) -> list[str]:
    """`beta`, or `S[young]` and `S[old]`, in the order of the flattened array."""
    if not shape:
        return [name]
    axes = list(groups.values())
    axes = axes * (len(shape) // len(axes)) if axes else []
    if tuple(map(len, axes)) != tuple(shape):
        axes = [list(map(str, range(size))) for size in shape]
    return [f"{name}[{', '.join(labels)}]" for labels in itertools.product(*axes)]
