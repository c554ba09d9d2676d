"""What all results share: printing, frames, storage and figures."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from jaxseir.core.console import printable
from jaxseir.core.figures import figure_of
from jaxseir.core.records import Record, plain, revive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Summarised:
    """Something whose `summary()` is what a terminal and a notebook show."""

    def summary(self) -> str:
        """The findings as text for people to read. A program should read the attributes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable(self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


class Result(Summarised):
    """What a verb gives: a dataclass with a `summary`, a `_table`, and a figure in `plot`.

    Its public fields are its stored form, so add fields with defaults and never rename one.
    """

    _also_stored: tuple[str, ...] = ()
    """Properties that `to_dict` adds for readers of the JSON. `from_dict` passes over them."""

    def to_frame(self) -> "pd.DataFrame":
        """The result as a tidy table."""
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_dict(self) -> Record:
        """Plain data for JSON, in which NaN is None."""
        return plain(self) | {name: plain(getattr(self, name)) for name in self._also_stored}

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        """The result that `to_dict` gave."""
        return revive(cls, data)

    def plot(self) -> "Figure":
        """The result as a Matplotlib figure."""
        return figure_of(self)

    def _table(self) -> "Mapping[str, object] | list[Mapping[str, object]] | pd.DataFrame":
        """The columns of `to_frame`, or its rows."""
        raise NotImplementedError
