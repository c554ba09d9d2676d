"""The phrases that notes and errors about data share."""

import os
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from jaxseir.core.errors import Code, DataError, nearest

Scalar = float | np.number | np.ndarray


class AmbiguousDataError(DataError):
    """Data that can be read in more than one way.

    Attributes:
        option: The reading option that settles it, which is also its `field`.
        candidates: Values to offer for that option. For `where`, each is `column=value`.
        columns: The file's columns, if it was read that far.
    """

    code = Code.AMBIGUOUS

    def __init__(self, message: str, option: str = "", candidates: Iterable[str] = ()) -> None:
        super().__init__(message, field=option or None)
        self.option, self.candidates = option, tuple(candidates)
        self.columns: tuple[str, ...] = ()


too_large = partial(DataError, code=Code.TOO_LARGE)
file_error = partial(DataError, code=Code.FILE)


def option_error(option: str, problem: str, code: Code | None = None) -> DataError:
    return DataError(f"{option}: {problem}", code=code, field=option)


def choose_one(problem: str, option: str, candidates: Collection[str]) -> AmbiguousDataError:
    message = f"{problem}: {some(map(quoted, candidates), 12)}. Choose one with {flag(option)}"
    return AmbiguousDataError(message, option, candidates)


def flag(option: str) -> str:
    """An option by both of its spellings, since one message serves every front."""
    return f"{option} (--{option.replace('_', '-')})"


def no_file(path: Path) -> str:
    """That a file is not there, with a neighbour of nearly its name if there is one."""
    nearby = [each.name for each in path.parent.glob("*.*")] if os.path.isdir(path.parent) else []
    close = nearest(path.name, nearby)
    return f"there is no file {path!s:.200}" + (f". Did you mean {close!r}?" if close else "")


def some(things: Iterable[object], limit: int = 4) -> str:
    listed = [str(thing) for thing in things]
    more = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def quoted(text: object) -> str:
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: Scalar, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * int(count != 1)}"


def amount(value: Scalar) -> str:
    return f"{value + 0:.12g}"


def moment(time: Scalar | np.datetime64) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"time {amount(time)}"
