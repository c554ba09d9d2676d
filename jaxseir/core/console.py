"""Text for a console whose encoding lacks some of our letters."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "jaxseir-spelled"
_SYMBOLS = {"≤": "<=", "≥": ">=", "≠": "!=", "±": "+/-", "×": "x", "·": "*", "→": "->", "∞": "inf"}
_SYMBOLS |= {"√": "sqrt", "∂": "d", "′": "'", "‖": "||", "…": "...", "−": "-", "–": "-", "—": "-"}
_SYMBOLS |= {"‘": "'", "’": "'", "“": '"', "”": '"', "ℒ": "L"}


def spell_what_streams_lack() -> None:
    """From now on, printing cannot fail for want of a letter."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def printable(text: str) -> str:
    """`text`, with what standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(letter: str) -> str:
    """Mathematics in ASCII. The rest is escaped, so that unlike labels stay unlike."""
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    form, plain = unicodedata.decomposition(letter), unicodedata.normalize("NFKC", letter)
    if form.startswith(("<super>", "<sub>")):
        return "^" * form.startswith("<super>") + (plain if plain.isascii() else _spelled(plain[0]))
    match unicodedata.name(plain[0], "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    return letter.encode("ascii", "backslashreplace").decode()


codecs.register_error(_HANDLER, _spell)
