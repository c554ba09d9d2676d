"""What a request gets: an answer or a refusal, in a form that passes between processes."""

from typing import Any, NamedTuple

from pydantic_core import from_json, to_json


class Answer(NamedTuple):
    """An HTTP status and a body that is already encoded, so the front only passes it on."""

    status: int
    body: bytes


class Refusal(Exception):
    """Why a request was not met, with the field at fault or the limit that it passed."""

    bad_input = False
    choices: dict[str, Any] | None = None
    """For data that can be read in several ways: the option that settles it, and its candidates."""

    def __init__(self, status: int, detail: str, field: str = "", limit: str = "") -> None:
        super().__init__(status, detail, field, limit)
        self.status, self.field, self.limit = status, field, limit
        named = not field or detail.startswith((f"{field}:", f"{field}."))
        detail = detail if named else f"{field}: {detail}"
        self.detail = detail[:4000].encode(errors="replace").decode()

    def content(self) -> dict[str, Any]:
        content = {"detail": self.detail, "field": self.field or None, "limit": self.limit or None}
        return content | ({"choices": self.choices} if self.choices else {})

    def answer(self) -> Answer:
        return Answer(self.status, to_json(self.content()))


def read_object(body: bytes) -> dict[str, Any]:
    """The JSON object in a request's body. The parser refuses nesting past 200 levels."""
    try:
        content = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise Refusal(422, f"it is not valid JSON ({error})", "body") from None
    if not isinstance(content, dict):
        raise Refusal(422, 'it must be a JSON object, such as {"model": "sir"}', "body")
    return content
