"""How a result gets its figure, without importing the package that draws it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_draw: "Callable[..., Figure]"


def draw_with(draw: "Callable[..., Figure]") -> None:
    """Called once, as jaxseir is imported."""
    global _draw
    _draw = draw


def figure_of(result: object, *arguments: object, **keywords: object) -> "Figure":
    return _draw(result, *arguments, **keywords)
