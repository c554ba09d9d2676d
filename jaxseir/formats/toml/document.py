"""A model file's TOML, read as people type it, with the line that each entry is on."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from jaxseir.core.errors import Code, InputError, ModelError
from jaxseir.formats.faults import Fault, bad_syntax, conflict, too_large

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 8

Place = tuple[str | int, ...]
"""The keys that lead to an entry."""

_TOKEN = re.compile(
    r'''(?P<text>"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)'''
    r"""|"(?:\\[^\n]|[^"\\\n])*"?|'[^'\n]*'?)"""
    r"""|(?P<curly>[“„‘][^“”„‘’"\n]*[”“’"])"""
    r"""|(?P<space>[^\S\n]+|\#[^\n]*)|(?P<bare>[^\s=.,\[\]{}"'\#]+'?)|.""",
    re.DOTALL,
)
_CLOSING = re.compile(r"(?:\s|#[^\n]*+)*+}")


class Located(ModelError):
    """An error that already says where it is."""


@dataclass
class Document:
    """The tables of a model file. `lines` and `places` are empty if it came as a mapping."""

    name: str
    tables: Mapping[str, object]
    lines: list[str] = field(default_factory=list)
    places: dict[Place, int] = field(default_factory=dict)

    @contextmanager
    def at(self, *place: str | int, within: str = "") -> Iterator[None]:
        """Give the errors of a block the line of `place`."""
        try:
            yield
        except InputError as error:
            # Dask pickles tracebacks too, and that of a deep expression is too long for it.
            raise self.error(place, error.with_traceback(None), within) from None

    def error(self, place: Place, error: InputError, within: str = "") -> Located:
        if isinstance(error, Located):
            return error
        fault = Fault.of(error)
        fault = Fault(fault.problem + (within and f" in {within}"), fault.hint, fault.code)
        for length in range(len(place), 0, -1):
            if line := self.places.get(place[:length]):
                return self.error_on(line, fault)
        where = ".".join([self.name, *map(str, place)])[:200] if not self.lines else self.name
        return Located(f"{where}: {fault}", code=fault.code)

    def error_on(self, line: int, fault: Fault) -> Located:
        shown = self.lines[min(line, len(self.lines)) - 1].strip()
        shown = shown[:160] + "..." if len(shown) > 160 else shown
        shown = "".join(letter if letter.isprintable() else " " for letter in shown)
        message = f"{self.name}, line {line}: {fault.problem}\n    {shown}\n{fault.hint}"
        return Located(message.rstrip(), code=fault.code)


def from_mapping(tables: Mapping[str, object], name: str) -> Document:
    """Tables that came as JSON, held to the same limits as text."""
    waiting: list[tuple[object, int]] = [(tables, 0)]
    size = 0
    while waiting:
        value, depth = waiting.pop()
        size += 1 + (len(value) if isinstance(value, str) else 0)
        if depth > MAX_NESTING or size > MAX_CHARACTERS:
            message = f"{name} is past the limit of {MAX_NESTING} levels or 1 MB"
            raise Located(message, code=Code.TOO_LARGE)
        if isinstance(value, Mapping):
            if not all(isinstance(key, str) for key in value):
                raise Located(f"{name}: the keys of a table must be text", code=Code.WRONG_TYPE)
            value = [*value, *value.values()]
        if isinstance(value, list | tuple):
            waiting += [(entry, depth + 1) for entry in value]
    return Document(name, tables)


def from_text(text: str, name: str) -> Document:
    if len(text) > MAX_CHARACTERS:
        message = f"{name} is past the limit of 1 MB. Put large tables in CSV files"
        raise Located(message, code=Code.TOO_LARGE)
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"(?m)^```\w*$", "", text)  # as copied from a page of Markdown
    document = Document(name, {}, text.split("\n"))
    try:
        document.tables = tomllib.loads(_Scanner(document).repaired(text))
    except Located:
        raise
    except ValueError as error:
        # Before Python 3.14, tomllib gives the line nowhere but in its message.
        problem, line = re.findall(r"(.*?)(?: \(at (?:line (\d+))?.*)?$", str(error))[0]
        line = int(line or text.rstrip().count("\n") + 1)
        problem, hint = f"this is not valid TOML ({problem[:100]})", _hint(document.lines[line - 1])
        raise document.error_on(line, bad_syntax(problem, hint)) from None
    return document


def _hint(line: str) -> str:
    line = line[:300].partition("#")[0]
    if line.count("{") > line.count("}"):
        return "Is a } missing, or a comma between two of its entries?"
    if "\\" in line:
        return "Write a path with / in place of \\."
    if re.search(r"=\s*\d+,\d+\s*$", line):
        return "The decimal mark is a point, and numbers have no commas."
    if re.search(r"=\s*[^\s\"'\[{]", line):
        return 'Names and arithmetic go in quotes, as in gamma = "1 / 7", and .5 is written 0.5.'
    return ""


class _Scanner:
    """Notes the line of each key, and mends what TOML would refuse though its meaning is plain.

    That is keys such as β or S' without quotes; pasted minus signs, spaces and curly quotes; and
    a `{ ... }` over several lines or with a last comma, which TOML 1.1 allows.
    """

    def __init__(self, document: Document) -> None:
        self.document, self.line = document, 1
        self.section: Place = ()
        self.entry: Place = ()
        self.key: list[str] | None = []  # None while a value is being read
        self.header = 0
        self.open: list[tuple[str, Place]] = []
        self.repeats: Counter[Place] = Counter()
        self.assigned: dict[Place, int] = {}

    def repaired(self, text: str) -> str:
        tokens: list[str] = []
        lines_joined = 0  # They are given back after the entry, so later lines keep their numbers.
        for match in _TOKEN.finditer(text):
            token, kind = match[0], match.lastgroup
            if token == "\n" and self.open and self.open[-1][0] == "{":
                self._check_goes_on(text, match.end())
                self.line, lines_joined, kind = self.line + 1, lines_joined + 1, "space"
            elif token == "\n" and not self.open:
                tokens.append("\n" * lines_joined)
                lines_joined = 0
            elif token == "}":
                while tokens[-1:] == [" "]:
                    tokens.pop()
                if tokens[-1:] == [","]:
                    tokens.pop()
            if kind == "space":
                token = " "
            elif kind == "curly":
                token, kind = json.dumps(token[1:-1], ensure_ascii=False), "text"
            if kind is None:
                self._punctuation(token)
            elif kind != "space" and self.key is not None:
                self.key.append(token[1:-1] if kind == "text" else token)
                token = token if kind == "text" else json.dumps(token, ensure_ascii=False)
            elif kind == "bare":
                token = token.replace("−", "-").replace("–", "-")
            if max(len(self.key or ()), len(self.open)) > MAX_NESTING:
                problem = f"this is nested past the limit of {MAX_NESTING} levels"
                raise self.document.error_on(self.line, too_large(problem))
            self.line += token.count("\n")
            tokens.append(token)
        return "".join(tokens)

    def _check_goes_on(self, text: str, place: int) -> None:
        """Within `{ ... }`, a line ends before a key is begun, or just before the `}`."""
        if self.key != [] and not _CLOSING.match(text, place):
            problem = "a } or a comma is missing at the line's end"
            raise self.document.error_on(self.line, bad_syntax(problem))

    def _punctuation(self, mark: str) -> None:
        key = tuple(self.key or ())
        if mark == "\n" and not self.open:
            self.key, self.header = [], 0
        elif mark == "[" and self.key is not None:
            self.header += 1
        elif mark == "]" and self.header and key:
            self.repeats[key] += 1
            self.section = (*key, self.repeats[key] - 1) if self.header > 1 else key
            self._note(self.section)
        elif mark == "=" and key:
            self.entry = (*(self.open[-1][1] if self.open else self.section), *key)
            self._note(self.entry)
        elif mark in "[{":
            if self.open and self.open[-1][0] == "[":
                array = self.open[-1][1]
                self.entry = (*array, self.repeats[array])
                self.repeats[array] += 1
                self.document.places.setdefault(self.entry, self.line)
            self.open.append((mark, self.entry))
            self.key = [] if mark == "{" else None
        elif mark in "]}" and self.open:
            self.open.pop()
            self.key = None
        elif mark == "," and self.open and self.open[-1][0] == "{":
            self.key = []

    def _note(self, place: Place) -> None:
        if place in self.assigned:
            problem = f"{place[-1]!r:.60} is given twice, first on line {self.assigned[place]}"
            raise self.document.error_on(self.line, conflict(problem))
        self.assigned[place], self.key = self.line, None
        for length in range(1, len(place) + 1):
            self.document.places.setdefault(place[:length], self.line)
