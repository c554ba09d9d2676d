"""Users' names and text in LaTeX, where they stay text, and LaTeX as MathML."""

import html
import re
import unicodedata
from xml.etree import ElementTree

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {name: "\\" + name for name in f"{_LOWER} upsilon phi chi psi omega {_UPPER}".split()}
_GREEK |= {"epsilon": r"\varepsilon"}
_LETTERS = {
    unicodedata.lookup(
        f"greek {'capital' if name.istitle() else 'small'} letter {name.replace('mbd', 'md')}"
    ): command
    for name, command in _GREEK.items()
}
_GREEK |= _LETTERS | {"lam": r"\lambda", "Lam": r"\Lambda", "lamda": r"\lambda"}
_SIGNS = {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "±": r"\pm", "−": "-"}
_SIGNS |= {"·": r"\cdot", "×": r"\times", "√": r"\surd", "∂": r"\partial", "∞": r"\infty"}
_SIGNS |= {"→": r"\to", "′": "'", "⁺": "{}^+", "⁻": "{}^-", "ⁿ": "{}^n", "∈": r"\in", "∑": r"\sum"}
_SIGNS |= {digit: f"{{}}_{k}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_SIGNS |= {digit: f"{{}}^{k}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "|": "bar"}
_WORDS |= {"<": "less", ">": "greater", "{": "braceleft", "}": "braceright"}
_ESCAPES = {sign: "\\" + sign for sign in "$&#%_"} | {
    k: rf"\text{v}{{}}" for k, v in _WORDS.items()
}
_ESCAPES |= {k: rf"\ensuremath{{{v}}}" for k, v in (_LETTERS | _SIGNS).items()}
_ESCAPED = re.compile("|".join(map(re.escape, sorted(_ESCAPES.values(), key=len, reverse=True))))
_UNESCAPES = {escaped: sign for sign, escaped in _ESCAPES.items()}
_PRIVATE = 0xF0000
_NAME = re.compile(r"(.+?)(?:\.(\d+))?(?:\[(.*)\])?(\(0\))?(\*)?", re.DOTALL)


def one_line(text: object) -> str:
    """Without control characters, which neither XML nor LaTeX can hold."""
    return "".join(x if x.isprintable() else " " for x in str(text))


def html_text(text: object) -> str:
    return html.escape(one_line(text))


def latex_text(text: object) -> str:
    """For LaTeX's text mode. No command in it is run."""
    return "".join(_ESCAPES.get(sign, sign) for sign in one_line(text))


def latex_name(name: str) -> str:
    """`beta_H`, `beta0`, `E.2[old]`, `I(0)` and `I*`, as a paper would print them."""
    parts = _NAME.fullmatch(name)
    if parts is None:
        return ""
    whole, stage, labels, start, star = parts.groups()
    head, *below = whole.split("_") if all(whole.split("_")) else [whole]
    if found := re.fullmatch(r"([^\W\d]+?)(\d+)|([a-zα-ω]+)([A-Z])", head):
        first, last = filter(None, found.groups())
        if last.isdigit() or len(first) == 1 or first in _GREEK:
            head, below = first, [last, *below]
    if below and not (len(head) == 1 or head in _GREEK) and "_" in whole:
        head, below = whole, []
    lower = [*map(_word, [*below, *([stage] if stage else [])])]
    lower += [_word(label) for label in labels.split(", ")] if labels else []
    script = f"_{{{','.join(lower)}}}" if lower else ""
    return _word(head) + script + ("^{*}" if star else "") + (start or "")


def _word(word: str) -> str:
    if word in _GREEK:
        return _GREEK[word]
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"
    return rf"\text{{{latex_text(word)}}}"


def mathml(latex: str, display: str = "block") -> str:
    """Our own LaTeX as a `math` element, which browsers draw with no script."""
    from latex2mathml.converter import convert_to_element

    # The converter knows few escapes, so such signs pass through it as private characters.
    hidden = _ESCAPED.sub(lambda x: chr(_PRIVATE + ord(_UNESCAPES[x[0]])), latex)
    hidden = re.sub(r"\\(begin|end)\{(aligned|gathered)\}", _as_array, hidden)
    hidden = re.sub(r"\\(ln|log|cos|sin)\b", r"\\,\\\1\\,", hidden).replace("&= -", "&= {-}")
    hidden = re.sub(r"\\\\\[\w+\]", r"\\\\", hidden)
    root = convert_to_element(hidden, display=display)
    for element in root.iter():
        if element.tag == "mtable":
            element.set("displaystyle", "true")
        # The converter writes entities as text, and never escapes.
        element.text = "".join(
            chr(ord(x) - _PRIVATE) if ord(x) >= _PRIVATE else x
            for x in html.unescape(element.text or "")
        )
    return ElementTree.tostring(root, encoding="unicode")


def _as_array(found: re.Match[str]) -> str:
    columns = "{rl}" if found[2] == "aligned" else "{c}"
    return rf"\{found[1]}{{array}}" + (columns if found[1] == "begin" else "")
