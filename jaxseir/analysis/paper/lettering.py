"""The size and the outline of a label, by Matplotlib's own typesetter."""

import functools
import re
import threading
from dataclasses import dataclass

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from jaxseir.analysis.symbolic.markup import html_text, latex_text

_typesetter = threading.Lock()
_SIZED = re.compile(r"\\(left|right)\b")
_WORD = re.compile(r"\\text\{((?:[a-zA-Z0-9]|\\_)+)\}")
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


@dataclass(frozen=True)
class Label:
    """A formula in `latex`, or if that is empty the plain `text`, centred on `at`."""

    text: str
    latex: str = ""
    points: float = 11.0
    at: tuple[float, float] = (0.0, 0.0)

    @property
    def outline(self) -> Path | None:
        """Centred on 0. None for plain text."""
        return _outline(self.latex, self.points) if self.latex else None

    @property
    def size(self) -> tuple[float, float]:
        if (outline := self.outline) is not None:
            width, height = np.ptp(np.asarray(outline.vertices), axis=0)
            return float(width), float(height)
        ems = sum(0.56 if ord(sign) < 0x2E80 else 1 for sign in self.text)
        return self.points * ems, self.points

    def svg(self) -> str:
        x, y = self.at
        if (outline := self.outline) is None:
            return (
                f'<text x="{x:.1f}" y="{0.33 * self.points - y:.1f}" font-size="{self.points:g}">'
                f"{html_text(self.text)}</text>"
            )
        steps = (
            _COMMANDS[code] + " ".join(f"{k:.2f}" for k in numbers) if code in _COMMANDS else "Z"
            for numbers, code in outline.iter_segments(simplify=False)
        )
        return (
            f'<path transform="matrix(1 0 0 -1 {x:.1f} {-y:.1f})" d="{"".join(steps)}">'
            f"<title>{html_text(self.text)}</title></path>"
        )

    def tex(self) -> str:
        return f"$\\displaystyle {self.latex}$" if self.latex else latex_text(self.text)


def label(text: str, latex: str, points: float) -> Label:
    """As plain text, a little smaller, if the formula cannot be set."""
    if latex and latex.isascii() and _outline(latex, points) is not None:
        return Label(text, latex, points)
    return Label(text, "", 0.85 * points)


@functools.lru_cache(512)
def _outline(latex: str, points: float) -> Path | None:
    # Matplotlib has no environments, and reads no escapes in a \text.
    latex = _WORD.sub(r"\\mathrm{\1}", latex)
    if r"\begin" in latex or re.search(r"\\text\{[^}]*\\", latex):
        return None
    code = latex.replace(r"\frac", r"\dfrac") if r"\frac" in latex else _SIZED.sub("", latex)
    try:
        with _typesetter:
            path = TextPath(
                (0, 0), f"${code}$", points, FontProperties(math_fontfamily="cm"), usetex=False
            )
    except ValueError:
        return None
    corners, codes = np.array(path.vertices), np.asarray(path.codes)
    drawn = corners[codes != Path.CLOSEPOLY]
    corners[codes == Path.CLOSEPOLY] = drawn[0]
    return Path(corners - (drawn.min(0) + drawn.max(0)) / 2, codes)
