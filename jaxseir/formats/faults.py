"""What is wrong with a model's text, before it is known where."""

from collections.abc import Collection
from functools import partial

from jaxseir.core.errors import Code, InputError, ModelError, suggestion


class Fault(ModelError):
    """The `hint` is apart from the `problem`, so that the place can be put between them."""

    def __init__(
        self, problem: str, hint: str = "", code: str | None = None, culprit: object = None
    ) -> None:
        super().__init__(f"{problem}\n{hint}".rstrip(), code=code, culprit=culprit)
        self.problem, self.hint = problem, hint

    @classmethod
    def of(cls, error: InputError) -> "Fault":
        return error if isinstance(error, Fault) else cls(str(error), code=error.code)


bad_shape = partial(Fault, code=Code.WRONG_SHAPE)
bad_syntax = partial(Fault, code=Code.SYNTAX)
bad_type = partial(Fault, code=Code.WRONG_TYPE)
conflict = partial(Fault, code=Code.CONFLICT)
missing = partial(Fault, code=Code.MISSING)
out_of_range = partial(Fault, code=Code.OUT_OF_RANGE)
too_large = partial(Fault, code=Code.TOO_LARGE)
unknown = partial(Fault, code=Code.UNKNOWN_NAME)
unsupported = partial(Fault, code=Code.UNSUPPORTED)


def known(kind: str, name: object, choices: Collection[str]) -> str:
    if not isinstance(name, str) or name not in choices:
        raise unknown(f"unknown {kind} {name!r:.60}", suggestion(name, choices))
    return name
