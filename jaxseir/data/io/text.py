"""Bytes to text, for data files and model files alike."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

from jaxseir.core.errors import DataError
from jaxseir.data.messages import counted, flag, option_error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins as UTF-16's mark does, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spreadsheets save in these. Rarer code pages would only win on short samples, by chance.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "big5", "euc_jp", "koi8_r", "mac_roman", "cp850"),
)
_SAMPLE = 100_000
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def decode(raw: bytes, name: str) -> str:
    """The text of a file in any usual encoding, with `\\n` line ends and composed accents."""
    return decode_noting(raw, name)[0]


def decode_noting(
    raw: bytes, name: str, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[str, str | None]:
    """The text, and a note if the encoding was a guess. Words `expected` in it help the guess."""
    note = None
    if encoding := encoding or _marked(raw):
        try:
            text = raw.decode(encoding)
        except LookupError:
            raise option_error(
                "encoding", f"{encoding!r:.40} is not a known text encoding"
            ) from None
        except ValueError as error:
            raise DataError(f"{name} is not valid {encoding}: {error}") from None
    else:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text, note = _guessed(raw, expected)
    start = text[:4000]
    if len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", start)) > 2 + len(start) / 50:
        raise DataError(f"{name} is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text), note


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without its mark has a zero in every other byte of digits and separators.
    even, odd = raw[:2000:2], raw[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 3 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _guessed(raw: bytes, expected: Sequence[str]) -> tuple[str, str]:
    escaped = raw.decode("utf-8", "surrogateescape")
    sound = len(escaped.encode("utf-8", "ignore")) - len(escaped.encode("ascii", "ignore"))
    stray = len(raw) - len(escaped.encode("utf-8", "ignore"))
    if sound > 4 * stray:
        text = _STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), escaped
        )
        return text, f"the file was read as UTF-8, and {counted(stray, 'stray byte')} as cp1252"
    # Only fields with a byte above 127 tell code pages apart.
    fields = re.split(rb'[\n\r,;\t"#]', raw[: 50 * _SAMPLE])
    sample = b"\n".join(dict.fromkeys(field for field in fields if not field.isascii()))
    encoding = _spelling(sample, expected) or _code_page(
        sample[:_SAMPLE].rpartition(b"\n")[0] if len(sample) > _SAMPLE else sample
    )
    note = f"the file was read as {encoding}. If letters look wrong, give {flag('encoding')}"
    return raw.decode(encoding, "replace"), note


def _spelling(sample: bytes, expected: Sequence[str]) -> str | None:
    """The first code page in which the sample has each expected word that is not plain ASCII."""
    wanted = [unicodedata.normalize("NFC", w).casefold() for w in expected if not w.isascii()]
    for encoding in CODE_PAGES if wanted else ():
        text = sample.decode(encoding, "replace").casefold()
        if all(word in text for word in wanted):
            return encoding
    return None


def _code_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    # Western text has its accents one or two at a time, among plain letters. Detectors are
    # unreliable on so little, so the commonest code page wins whenever it reads as words.
    western = sample.decode("cp1252", "replace")
    unlikely = r"[^\x00-\x7f]{3}|\ufffd|[a-z][^\x00-\x7fß-ÿœšž’´\xa0–—…”»®°ºª²][a-z]"
    if len(re.findall(unlikely, western)) <= sample.count(b"\n") / 20:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
