"""What passes as bytes: a request's JSON, and pickles between the front and its own workers."""

import pickle

from pydantic_core import from_json

from jaxseir.core.errors import Code
from jaxseir.core.records import Record
from jaxseir.service.answers import Refusal

LENGTH_BYTES = 8


def framed(message: object) -> bytes:
    """A pickle after its length."""
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(payload).to_bytes(LENGTH_BYTES) + payload


def read_object(body: bytes) -> Record:
    """The JSON object in a request's body. The parser refuses nesting past 200 levels."""
    try:
        content = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise Refusal(422, f"it is not valid JSON ({error})", "body", code=Code.SYNTAX) from None
    if not isinstance(content, dict):
        problem = 'it must be a JSON object, such as {"model": "sir"}'
        raise Refusal(422, problem, "body", code=Code.WRONG_TYPE)
    return content
