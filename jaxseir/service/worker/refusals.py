"""An error as the refusal that its caller gets."""

import sys
import traceback

from jaxseir.core.errors import Code, Error, InputError
from jaxseir.core.records import plain
from jaxseir.data.messages import AmbiguousDataError
from jaxseir.service.answers import Refusal


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, Error):
        refusal = Refusal(422, str(error), error.field or "", code=error.code)
        refusal.bad_input = isinstance(error, InputError)
        if isinstance(error, AmbiguousDataError):
            offered = ("option", "candidates", "columns")
            refusal.choices = plain({name: getattr(error, name) for name in offered})
        return refusal
    if isinstance(error, MemoryError | RecursionError):
        return Refusal(422, "the work is too large for this server", code=Code.TOO_LARGE)
    traceback.print_exception(error, file=sys.stderr)
    return Refusal(500, f"a fault in jaxseir ({type(error).__name__}). The server's log has more")
