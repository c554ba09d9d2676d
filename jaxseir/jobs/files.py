"""Job files."""

import json
import tomllib
from datetime import date
from pathlib import Path
from typing import Any

from jaxseir.data.text import decode
from jaxseir.errors import InputError

MAX_BYTES = 256 * 2**20


def read_job(path: Path) -> dict[str, Any]:
    """The description in a TOML or JSON file. A saved result gives the job that made it."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB for a job file")
    text = decode(raw, path.name)
    try:
        description = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        description = _dates_as_text(description)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a job") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML or JSON: {error}") from error
    saved = "result" in description and isinstance(description.get("job"), dict)
    return description["job"] if saved else description


def _dates_as_text(thing: Any) -> Any:
    """TOML has dates and JSON does not, and a job is the same in both."""
    if isinstance(thing, dict):
        return {key: _dates_as_text(value) for key, value in thing.items()}
    if isinstance(thing, list):
        return [_dates_as_text(entry) for entry in thing]
    return thing.isoformat() if isinstance(thing, date) else thing
