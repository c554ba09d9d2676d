"""Our errors as refusals that name a field, and our warnings as a list."""

import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxseir.core.errors import Error, InputError, ResultWarning
from jaxseir.core.records import plain
from jaxseir.jobs import Job
from jaxseir.service.answers import Refusal

_LEADING_FIELD = re.compile(r"([\w.\-]+):")


def as_refusal(error: Exception, field: str = "") -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, Error):
        named = _LEADING_FIELD.match(str(error)) if isinstance(error, InputError) else None
        refusal = Refusal(422, str(error), field or (named[1] if named else ""))
        refusal.bad_input = isinstance(error, InputError)
        if hasattr(error, "candidates"):
            offered = ("option", "candidates", "columns")
            refusal.choices = plain({name: getattr(error, name) for name in offered})
        return refusal
    if isinstance(error, MemoryError | RecursionError):
        return Refusal(422, "the work is too large for this server", field)
    traceback.print_exception(error, file=sys.stderr)
    return Refusal(500, f"a fault in jaxseir ({type(error).__name__}). The server's log has more")


@contextmanager
def blaming(field: str = "", *, among: Job | None = None) -> Iterator[None]:
    """Lay bad input to `field`, or else to the first of a job's fields that the error mentions."""
    try:
        yield
    except InputError as error:
        given = among.model_fields_set - {"model", "task"} if among else ()
        mentioned = (word for word in re.findall(r"\w+", str(error)) if word in given)
        guessed = "" if _LEADING_FIELD.match(str(error)) else next(mentioned, "")
        raise as_refusal(error, field or guessed) from None


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Gives a list that gains each of our warnings, once."""
    noted: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, ResultWarning) and str(message) not in noted:
            noted.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = note
        yield noted
