"""The check of the lists of names that every study takes."""

from collections.abc import Iterable
from typing import TypeAlias

from jaxseir.core.errors import Code, InputError

Texts: TypeAlias = str | Iterable[str] | None
"""One name, or several."""


def as_texts(name: str, given: Texts, *, at_least_one: bool = False) -> tuple[str, ...]:
    """The distinct entries of a list of text, in their order."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    texts = () if given is None else tuple(given) if several else (given,)
    if not all(isinstance(text, str) for text in texts) or (at_least_one and not texts):
        least = " at least one" if at_least_one else " them"
        message = f"{name} must be a string, or a list of{least}, not {given!r:.60}"
        raise InputError(message, code=Code.WRONG_TYPE, field=name)
    return tuple(dict.fromkeys(map(str, texts)))
