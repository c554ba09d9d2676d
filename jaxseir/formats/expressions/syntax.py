"""The text of an expression, parsed to a tree. Nothing here knows what a name means."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager

from jaxseir.formats.expressions.arithmetic import COMPARISONS, Node
from jaxseir.formats.faults import Fault, bad_syntax, too_large
from jaxseir.model.axes import labels_in

MAX_LENGTH = 5_000
MAX_NESTING = 40
KEYWORDS = ("if", "else", "and", "or", "not")

_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑﹣－", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", " ")
    | {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "ˆ": "^"}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_DATE = r"(?:1[89]|2[01])\d\d-[01]\d-[0-3]\d(?:T\d\d:\d\d(?::\d\d)?)?(?![\w.])"
_TOKEN = re.compile(
    rf"{_DATE}|"
    rf"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}|\*\*|//|[<>=!]=|\S"
)
_INDEX = re.compile(r"""\[((?:'[^']*+'|"[^"]*+"|[^]])*+)]""")
_COMPARISONS = {sign: op for op, sign in COMPARISONS.items()}
_PRODUCTS = {"*": "mul", "/": "div", "//": "floordiv", "%": "mod", "@": "matmul"}
_HINTS = {
    ".": "Attribute access is not allowed. Write exp(x) for np.exp(x), and transpose(C) for C.T",
    "[": "Brackets for grouping are ( )",
    "=": "Write == to compare",
    "&": "Write 'and'",
    "|": "Write 'or', or abs(x)",
    "?": "Write 'a if condition else b'",
    ",": "The decimal mark is a point, and numbers have no commas",
    "(": "Is a * missing?",
    **dict.fromkeys("'\"", "An expression cannot hold text"),
}


def is_name(text: str) -> bool:
    return text not in KEYWORDS and re.fullmatch(_NAME, text) is not None


def as_typed(text: str) -> str:
    """An expression with what was pasted from a paper, such as − and ², as a keyboard has it."""
    text = _SUPERSCRIPT.sub(lambda m: f"^{unicodedata.normalize('NFKC', m[0])} ", text)
    return " ".join(unicodedata.normalize("NFC", text).translate(_PASTED).split())


def parse(text: str) -> Node:
    """Python's arithmetic and precedence, with `^` for a power and any word as a name.

    A "name", a "call", a "date" and a "floordiv" are left for a `Scope` to resolve.
    """
    if len(text) > MAX_LENGTH:
        raise too_large(f"an expression of {len(text):,} characters is past the limit of 5,000")
    parser = _Parser(as_typed(text))
    tree = parser.conditional()
    parser.expect("")
    return tree


class _Parser:
    """Recursive descent: one method for each level of precedence, loosest first."""

    def __init__(self, text: str) -> None:
        found = [*_TOKEN.finditer(text)]
        self.text, self.starts = text, [token.start() for token in found]
        self.tokens, self.place, self.depth = [*(token[0] for token in found), ""], 0, 0

    def take(self, *wanted: str) -> str | None:
        token = self.tokens[self.place]
        if token not in wanted:
            return None
        self.place += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is not None:
            return
        token = self.tokens[self.place]
        if not token:
            raise bad_syntax(f"{wanted!r} is missing")
        hint = "Is a * missing?" if token[-1].isalnum() and token not in KEYWORDS else ""
        raise self.unexpected(hint)

    def unexpected(self, hint: str = "") -> Fault:
        token = self.tokens[self.place]
        after = f" after {self.tokens[self.place - 1]!r:.40}" if self.place else ""
        if not token:
            return bad_syntax(f"a value is missing{after}")
        return bad_syntax(f"unexpected {token!r:.40}{after}", _HINTS.get(token, hint))

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise too_large(f"an expression is nested past the limit of {MAX_NESTING} levels")
        yield
        self.depth -= 1

    def conditional(self) -> Node:
        value = self.joined("or")
        if not self.take("if"):
            return value
        condition = self.joined("or")
        self.expect("else")
        with self.nested():
            return Node("if", (condition, value, self.conditional()))

    def joined(self, word: str) -> Node:
        parts = []
        while not parts or self.take(word):
            parts.append(self.joined("and") if word == "or" else self.comparison())
        return _all(word, parts)

    def comparison(self) -> Node:
        if self.take("not"):
            with self.nested():
                return Node("not", (self.comparison(),))
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(Node(_COMPARISONS[sign], (left, right)))
            left = right
        return _all("and", links) if links else left

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else Node("neg", (self.product(),)))
        return _all("add", terms)

    def product(self) -> Node:
        tree = self.power()
        while sign := self.take(*_PRODUCTS):
            tree = Node(_PRODUCTS[sign], (tree, self.power()))
        return tree

    def power(self) -> Node:
        if sign := self.take("+", "-"):
            with self.nested():
                return self.power() if sign == "+" else Node("neg", (self.power(),))
        base = self.indexed()
        if not self.take("^", "**"):
            return base
        with self.nested():
            return Node("pow", (base, self.power()))

    def indexed(self) -> Node:
        """Labels such as `65+` are no arithmetic, so they are read from the text itself."""
        tree = self.atom()
        while self.tokens[self.place] == "[" and tree.op != "number":
            if not (found := _INDEX.match(self.text, self.starts[self.place])):
                raise bad_syntax("']' is missing")
            self.place = bisect_left(self.starts, found.end())
            labels = (Node("word", name=label) for label in labels_in(found[1]))
            tree = Node("pick", (tree, *labels))
        return tree

    def atom(self) -> Node:
        if self.take("("):
            with self.nested():
                inside = self.conditional()
            self.expect(")")
            return inside
        if self.take("["):
            return Node("list", self.listed("]"))
        token = self.tokens[self.place]
        if not is_name(token) and not re.match(r"\.?[0-9]", token):
            raise self.unexpected()
        self.place += 1
        if re.fullmatch(_DATE, token):
            return Node("date", name=token)
        if not is_name(token):
            return Node("number", value=float(token))
        if self.take("("):
            return Node("call", self.listed(")"), name=token)
        return Node("name", name=token)

    def listed(self, closing: str) -> tuple[Node, ...]:
        parts = []
        with self.nested():
            while self.tokens[self.place] != closing:
                parts.append(self.conditional())
                if not self.take(","):
                    break
        self.expect(closing)
        return tuple(parts)


def _all(kind: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(kind, tuple(parts))
