"""Distributions from text such as `"uniform(0.2, 0.5)"`, for ensembles and for priors."""

import math
import re

from jaxseir.core.errors import Code, InputError, suggestion
from jaxseir.formats.expressions.semantics import constant
from jaxseir.stats.distributions import BY_KEYWORD, FAMILIES, Distribution, from_scipy

_CALL = re.compile(r"\s*([A-Za-z_]\w*)\s*\((.*)\)\s*", re.DOTALL)
_LONGEST = 500


def is_distribution(spec: object) -> bool:
    """Whether `spec` is meant as one, unlike a number or arithmetic such as `"log(2) / 3"`."""
    if not isinstance(spec, str):
        return hasattr(spec, "ppf")
    word = re.match(r"\s*([A-Za-z_][\w.-]*)\s*(\(?)", spec)
    if word is None or word[1] in FAMILIES:
        return word is not None
    try:
        constant(spec, "")
    except InputError:
        return bool(word[2])
    return False


def as_distribution(spec: object, name: str) -> Distribution:
    """The distribution of `name`, from its text or from a frozen `scipy.stats` object."""
    if isinstance(spec, Distribution):
        return spec
    if hasattr(spec, "ppf"):
        return from_scipy(spec, name)
    call = _CALL.fullmatch(spec) if isinstance(spec, str) and len(spec) <= _LONGEST else None
    if call is None:
        raise InputError(f"{name}: {spec!r:.60} is not a distribution such as 'uniform(0.2, 0.5)'")
    family = call[1]
    if family not in FAMILIES:
        raise InputError(f"{name}: unknown distribution {family!r}. {suggestion(family, FAMILIES)}")
    arguments = _arguments(family, call[2], name)
    _, valid, rule = FAMILIES[family]
    if not (all(map(math.isfinite, arguments)) and valid(*arguments)):
        message = f"{name}: {call[0].strip()} needs finite numbers with {rule}"
        raise InputError(message, code=Code.OUT_OF_RANGE)
    return Distribution(family, arguments)


def _arguments(family: str, text: str, name: str) -> tuple[float, ...]:
    keywords, by_keyword = FAMILIES[family][0], family in BY_KEYWORD
    pieces, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    given = {}
    for keyword, piece in zip(keywords, pieces, strict=False):
        written, _, value = piece.rpartition("=")
        given[written.strip() or ("" if by_keyword else keyword)] = value.strip()
    if len(pieces) != len(keywords) or set(given) != set(keywords) or not all(given.values()):
        usage = ", ".join(keyword + "=..." * by_keyword for keyword in keywords)
        how = ", by keyword" if by_keyword else ""
        raise InputError(f"{name}: write {family}({usage}){how}, not {family}({text})")
    return tuple(float(constant(given[keyword], name)) for keyword in keywords)
