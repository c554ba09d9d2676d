"""What a request gets: an answer or a refusal, in a form that passes between processes."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxseir.core.errors import Code

Wanted: TypeAlias = Callable[[], bool]
"""Whether anyone still waits for an answer."""


class Answer(NamedTuple):
    """An HTTP status and a body that is already encoded, so the front only passes it on."""

    status: int
    body: bytes


class Refusal(Exception):
    """Why a request was not met, with the field at fault or the limit that it passed."""

    bad_input = False
    choices: dict[str, object] | None = None
    """For data that can be read in several ways: the option that settles it, and its candidates."""

    def __init__(
        self, status: int, detail: str, field: str = "", limit: str = "", code: str = Code.SERVICE
    ) -> None:
        super().__init__(status, detail, field, limit, code)
        self.status, self.field, self.limit, self.code = status, field, limit, str(code)
        named = not field or detail.startswith((f"{field}:", f"{field}.", f"{field},"))
        detail = detail if named else f"{field}: {detail}"
        self.detail = detail[:4000].encode(errors="replace").decode()

    def content(self) -> dict[str, Any]:
        named = {"code": self.code, "field": self.field or None, "limit": self.limit or None}
        return {"detail": self.detail, **named} | (
            {"choices": self.choices} if self.choices else {}
        )

    def answer(self) -> Answer:
        return Answer(self.status, json.dumps(self.content()).encode())


def unwanted() -> Refusal:
    """Nobody reads this one. Its status is the usual one in logs for a client that has gone."""
    return Refusal(499, "nobody waits for the answer any more")
