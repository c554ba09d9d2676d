"""How a model that is made in Python reads text, without importing the package that parses it."""

from collections.abc import Callable
from types import ModuleType

_load: Callable[[], ModuleType]


def read_with(load: Callable[[], ModuleType]) -> None:
    """Called once, as jaxseir is imported."""
    global _load
    _load = load


def reader() -> ModuleType:
    """It has `condition(text, model)`, `size(text, model)` and `as_distribution(text, name)`."""
    return _load()
