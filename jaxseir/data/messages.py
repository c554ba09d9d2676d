"""The phrases that notes and errors about data share."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxseir.core.errors import DataError, suggestion


class AmbiguousDataError(DataError):
    """Data that can be read in more than one way.

    Attributes:
        option: The reading option that settles it.
        candidates: Values to offer for that option. For `where`, each is `column=value`.
        columns: The file's columns, if it was read that far.
    """

    def __init__(self, message: str, option: str = "", candidates: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.option, self.candidates = option, tuple(candidates)
        self.columns: tuple[str, ...] = ()


def flag(option: str) -> str:
    """An option by both of its spellings, since one message serves every front."""
    return f"{option} (--{option.replace('_', '-')})"


def no_file(path: Path) -> str:
    """That a file is not there, with a neighbour of nearly its name if there is one."""
    nearby = [each.name for each in path.parent.glob("*.*")] if os.path.isdir(path.parent) else []
    hint = suggestion(path.name, nearby)
    return f"there is no file {path!s:.200}" + (f". {hint}" if hint.endswith("?") else "")


def some(things: Iterable[Any], limit: int = 4) -> str:
    listed = [str(thing) for thing in things]
    more = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def quoted(text: object) -> str:
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: Any, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * int(count != 1)}"


def amount(value: Any) -> str:
    return f"{value + 0:.12g}"


def moment(time: Any) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"time {amount(time)}"
