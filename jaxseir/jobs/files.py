"""Job files and saved results."""

import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from operator import methodcaller
from pathlib import Path
from typing import Any

from jaxseir.core.errors import Code, InputError
from jaxseir.core.files import open_input
from jaxseir.core.records import Record
from jaxseir.data.io.text import decode
from jaxseir.jobs import RECORD_FORMAT, Context, restore

MAX_BYTES = 256 * 2**20
_JSON_START = re.compile(r"(?:\s|//.*+|/\*(?s:.*?)\*/)*+\{")
_TEXT = r'("(?:\\.|[^"\\\n])*+"?)'
_COMMENT = re.compile(rf"{_TEXT}|//.*|/\*(?s:.*?)(?:\*/|\Z)|\xa0")
_LAST_COMMA = re.compile(rf"{_TEXT}|,(?=\s*+[]}}])")


def read_job(path: Path) -> Record:
    """The description in a TOML or JSON file. A saved result gives the job that made it."""
    content = _read(path)
    if "task" not in content and content.keys() & {"compartments", "extends"}:
        raise InputError(f"{path} is a model, not a job. Try: jaxseir simulate {path}")
    return content["job"] if _is_record(content) else content


def load_result(path: str | os.PathLike[str]) -> Any:
    """Open what `--out FILE.json`, `--json` or the service wrote, as the verb's usual result.

    Nothing is run again, and the run's warnings are given again. A model file that the job names
    is looked for beside `path`, and only if the result needs it.
    """
    file = Path(path).expanduser()
    content = _read(file)
    if not _is_record(content):
        raise InputError(f"{file} is not a saved result. What `fit.save` wrote needs js.load_fit")
    if content.get("format") != RECORD_FORMAT:
        raise InputError(
            f"{file}: this release reads results of format {RECORD_FORMAT}. "
            "A later format needs a later jaxseir",
            code=Code.UNSUPPORTED,
        )
    try:
        return restore(content, Context(file.parent))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{file} is a damaged result") from error


def _is_record(content: Record) -> bool:
    return "result" in content and isinstance(content.get("job"), dict)


def _read(path: Path) -> Record:
    try:
        with open_input(path) as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", code=Code.FILE) from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB", code=Code.TOO_LARGE)
    text = re.sub(r"\A\s*?```.*|```\s*\Z", "", decode(raw, path.name))  # as copied from Markdown
    if not text.strip():
        raise InputError(f"{path} is empty", code=Code.MISSING)
    try:
        if _JSON_START.match(text):
            return _json(text)
        # TOML has dates and JSON does not, and a job is the same in both.
        return json.loads(json.dumps(_toml(text, path.name), default=methodcaller("isoformat")))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a job", code=Code.TOO_LARGE) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML or JSON: {error}", code=Code.SYNTAX) from error


def _json(text: str) -> Record:
    try:
        return json.loads(text, object_pairs_hook=_once_each)
    except json.JSONDecodeError:
        # Blanked, not removed, so that an error keeps its line and column.
        for extra in (_COMMENT, _LAST_COMMA):
            text = extra.sub(lambda found: found[1] or re.sub(r".", " ", found[0]), text)
        return json.loads(text, object_pairs_hook=_once_each)


def _once_each(pairs: list[tuple[str, object]]) -> Record:
    if len(record := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"{key!r:.60} is given twice")
    return record


def _toml(text: str, name: str) -> Mapping[str, object]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # What is mended in a model file, such as curly quotes, is mended here too.
        from jaxseir.formats.toml.document import from_text

        try:
            return from_text(text, name).tables
        except InputError:
            raise error from None
