"""Writing users' files: whole or not at all, and with their text kept as text."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.core.errors import Code, InputError

if TYPE_CHECKING:
    import pandas as pd

_SPREADSHEET_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work, a path that could not be written afterwards."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder", code=Code.FILE)
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}", code=Code.FILE)
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder is read-only", code=Code.FILE)
    return path


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a draft path with the same suffix, which replaces `path` if the block succeeds."""
    path = check_writable(path).resolve()
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        yield draft
        os.replace(draft, path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}", code=Code.FILE
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def csv_text(frame: "pd.DataFrame") -> str:
    """CSV in which a spreadsheet will not take a name or a label for a formula."""
    frame = frame.copy(deep=False)
    for column in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[column] = frame[column].map(_as_text)
    return frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell) else cell
