"""Users' files. An output never replaces an input, and is written whole or not at all."""

import json
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, BinaryIO, NamedTuple

from jaxseir.core.errors import Code, InputError
from jaxseir.core.signals import unwinding_on_termination

if TYPE_CHECKING:
    import pandas as pd

_SPREADSHEET_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")

_Identity = tuple[int, int] | Path
"""The same by whatever name or link a file is reached: its inode, or else its real path."""


class WriteError(InputError):
    """A file that could not be written.

    Attributes:
        result: That of the work, if the work was finished without the file.
    """

    code = Code.FILE
    result: object = None


class _Used(NamedTuple):
    inputs: dict[_Identity, str]
    outputs: dict[_Identity, tuple[str, Path]]


_used: ContextVar[_Used | None] = ContextVar("files", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """In this block, a file may be an input or one output. Whichever use comes second fails."""
    token = _used.set(_used.get() or _Used({}, {}))
    try:
        yield
    finally:
        _used.reset(token)


def open_input(path: str | os.PathLike[str]) -> BinaryIO:
    """The one way to open a user's file for reading."""
    file = open(path, "rb")  # noqa: SIM115
    try:
        note_input(file, os.fspath(path))
    except InputError:
        file.close()
        raise
    return file


def read_input(path: str | os.PathLike[str]) -> bytes:
    with open_input(path) as file:
        return file.read()


def read_saved(path: str | os.PathLike[str], kind: str, max_bytes: int) -> Any:
    """The JSON that `save_json` wrote. Errors call it a saved `kind`, such as "fit"."""
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > max_bytes:
            message = f"{file} is larger than a saved {kind} may be, {max_bytes >> 20} MB"
            raise InputError(message, code=Code.TOO_LARGE)
        content = read_input(file)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}", code=Code.FILE) from None
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        message = f"{file} is not a saved {kind}: it is not JSON"
        raise InputError(message, code=Code.SYNTAX) from None


def note_input(file: IO[bytes], name: str) -> None:
    """Count a file that is already open, such as standard input, among the inputs."""
    if (used := _used.get()) is None:
        return
    try:
        identity = _identity(Path(name), os.fstat(file.fileno()))
    except OSError:  # It is in memory.
        return
    if identity in used.outputs:
        raise _would_replace(*used.outputs[identity], name)
    used.inputs[identity] = name


def claim_output(path: str | os.PathLike[str], role: str) -> Path:
    """As `check_writable`, for an output that the user knows by `role`, such as "--out"."""
    path = check_writable(path)
    if (used := _used.get()) is not None:
        identity = _identity(path, path.stat() if path.exists() else None)
        if identity in used.inputs:
            raise _would_replace(role, path, used.inputs[identity])
        if (first := used.outputs.setdefault(identity, (role, path))[0]) != role:
            raise InputError(f"{first} and {role} need a file each", code=Code.CONFLICT)
    return path


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work, a path that could not be written afterwards."""
    path = Path(os.path.expanduser(path))
    try:
        obstacle = _obstacle(path)
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from None
    if obstacle:
        raise cannot_write(path, obstacle)
    return path


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a draft path with the same suffix, which replaces `path` if the block succeeds."""
    path = check_writable(path).resolve()
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix[:16]}")
    with unwinding_on_termination():
        try:
            yield draft
            os.replace(draft, path)
        except OSError as error:
            raise cannot_write(path, error) from error
        finally:
            with suppress(OSError):
                draft.unlink()


def save_json(record: object, path: str | os.PathLike[str]) -> None:
    text = json.dumps(record, allow_nan=False)
    with written_whole(path) as draft:
        draft.write_text(text, encoding="utf-8")


def cannot_write(path: Path | str, why: Exception | str) -> WriteError:
    return WriteError(f"cannot write {path}: {getattr(why, 'strerror', None) or why}")


def _obstacle(path: Path) -> str | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        if not stat.S_ISREG(mode := path.stat().st_mode):
            return "it is a folder" if stat.S_ISDIR(mode) else "it is not an ordinary file"
    folder = (path.resolve() if path.is_symlink() else path).parent
    if not folder.is_dir():
        return f"there is no folder {folder}"
    # Windows reports a name that is too long as one that is not there.
    if len(path.name) > 255:
        return "its name is too long"
    return None if os.access(folder, os.W_OK) else "the folder is read-only"


def _identity(path: Path, status: os.stat_result | None) -> _Identity:
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()


def _would_replace(role: str, path: Path, name: str) -> InputError:
    which = "" if Path(name) == path else f" ({name})"
    message = f"{role} {path}: that would replace the input{which}. Choose another name"
    return InputError(message, code=Code.CONFLICT)


def csv_text(frame: "pd.DataFrame") -> str:
    """CSV in which a spreadsheet will not take a name or a label for a formula."""
    frame = frame.copy(deep=False)
    for column in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[column] = frame[column].map(_as_text)
    return frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell) else cell
