"""Checks of the counts and the lists of names that every study takes."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxseir.errors import InputError

Texts: TypeAlias = str | Iterable[str] | None
"""One name, or several."""


def as_count(name: str, value: Any, low: int, high: float) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not low <= value <= high or value % 1:
        raise InputError(
            f"{name} must be a whole number from {low:,} to {high:,.0f}, not {value!r:.40}"
        )
    return int(value)


def as_seed(seed: Any) -> int:
    return 0 if seed is None else as_count("seed", seed, 0, 2**64)


def as_texts(name: str, given: Texts, *, at_least_one: bool = False) -> tuple[str, ...]:
    """The distinct entries of a list of text, in their order."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    texts = () if given is None else tuple(given) if several else (given,)
    if not all(isinstance(text, str) for text in texts) or (at_least_one and not texts):
        least = " at least one" if at_least_one else " them"
        raise InputError(f"{name} must be a string, or a list of{least}, not {given!r:.60}")
    return tuple(dict.fromkeys(map(str, texts)))
