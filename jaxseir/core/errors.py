"""What jaxseir raises and warns, and the wording that its messages share."""

import difflib
import importlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from inspect import currentframe
from types import ModuleType
from typing import Any


class Code(StrEnum):
    """What kind of fault an error reports. Programs may match on these, so none ever changes."""

    INPUT = "invalid-input"
    MODEL = "invalid-model"
    DATA = "invalid-data"
    AMBIGUOUS = "ambiguous-data"
    UNKNOWN_NAME = "unknown-name"
    OUT_OF_RANGE = "out-of-range"
    WRONG_TYPE = "wrong-type"
    WRONG_SHAPE = "wrong-shape"
    MISSING = "missing"
    CONFLICT = "conflict"
    SYNTAX = "syntax"
    FILE = "file"
    TOO_LARGE = "too-large"
    UNSUPPORTED = "unsupported"
    SOLVE = "solve-failed"
    MISSING_EXTRA = "missing-extra"
    SERVICE = "service"


class Error(Exception):
    """The base of every error that jaxseir raises.

    Attributes:
        code: The kind of fault, as text that stays the same in every release.
        field: The argument, or the job's field, that is at fault. None if no one of them is.
        culprit: A model's name or formula that is at fault, by which its line in a file is found.
    """

    code: str = Code.INPUT

    def __init__(
        self,
        *message: object,
        code: str | None = None,
        field: str | None = None,
        culprit: object = None,
    ) -> None:
        super().__init__(*message)
        self.code, self.field, self.culprit = str(code or self.code), field, culprit


class InputError(Error, ValueError):
    """A value, an option or a file that cannot be used. No work was done."""


class ModelError(InputError):
    """A model, or a model file, that does not make sense."""

    code = Code.MODEL


class DataError(InputError):
    """Data that cannot be read, or that can be read in more than one way."""

    code = Code.DATA
    _salvage: tuple[dict[str, Any], dict[str, str]] | None = None
    """If the fault is in some labels' rows: the others' counts, and each one's fault."""


class SolveError(Error, RuntimeError):
    """A computation that was started and failed."""

    code = Code.SOLVE


class MissingExtraError(Error, ImportError):
    """A feature whose optional dependency is not installed."""

    code = Code.MISSING_EXTRA


class ResultWarning(UserWarning):
    """A result was given, but there is something to know before trusting it."""


class UnknownNameError(InputError, KeyError, AttributeError):
    """A failed look-up, catchable in the ways that Python's own are."""

    code = Code.UNKNOWN_NAME

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def in_field(field: str) -> Iterator[None]:
    """Bad input that is found in this block is the fault of `field`, whatever inner code said."""
    try:
        yield
    except InputError as error:
        error.field = field
        raise


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` may be a misspelling of."""
    by_case = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name)[:100].casefold(), by_case, n=1)
    return by_case[close[0]] if close else None


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    choices = list(known)
    if (close := nearest(name, choices)) is not None:
        return f"Did you mean {close!r}?"
    if not choices:
        return "There are none."
    return f"Choose from {', '.join(choices[:24])}{', ...' if len(choices) > 24 else '.'}"


def unknown_name(
    kind: str, name: object, known: Iterable[str], field: str | None = None
) -> UnknownNameError:
    message = f"unknown {kind} {name!r}. {suggestion(name, known)}"
    return UnknownNameError(message, field=field, culprit=name)


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package we are."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


@contextmanager
def noting_warnings(show: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Gives a list that gains each of our warnings, once. Without `show`, no warning is shown."""
    noted: list[str] = []

    def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, ResultWarning):
            if show:
                usual(message, category, *where)
        elif str(message) not in noted:
            noted.append(str(message))
            if show:
                show(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        usual, warnings.showwarning = warnings.showwarning, note
        yield noted


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {module}, from the {extra!r} extra. "
            f'In the jaxseir checkout, run: pip install ".[{extra}]"'
        ) from error
