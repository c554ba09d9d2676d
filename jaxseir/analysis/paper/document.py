"""The parts of a report, each of which writes itself as HTML and as LaTeX. Text stays text."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxseir.analysis.symbolic.markup import html_text, latex_text, mathml


class Part(NamedTuple):
    html: str
    latex: str


class Math(str):
    """A table's cell that is our own LaTeX, and not text."""


_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; background: white;
  font: 17px/1.5 Charter, Cambria, Georgia, serif }
h1 { margin-bottom: .2rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
h3 { margin-bottom: .3rem; font-size: 1.05rem }
h1, p, li, td { overflow-wrap: break-word }
figure { margin: 1.2rem 0; text-align: center } svg, img { max-width: 100%; height: auto }
.wide { overflow-x: auto; overflow-y: hidden; padding: .3rem 0 }
table { border-collapse: collapse; margin: .6rem auto; font-size: .92rem }
th, td { padding: .15rem .7rem; text-align: left; vertical-align: baseline }
th { border-bottom: 1px solid #888 }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math }
mtd { padding: .22em .35em }
mtd[columnalign="right"] { text-align: right; text-align: -webkit-right; padding-right: 0 }
mtd[columnalign="left"] { text-align: left; text-align: -webkit-left; padding-left: 0 }
"""
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath, longtable, tikz}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\setlength{\emergencystretch}{3em}
% Shrinks what is wider than the page.
\newcommand{\fitted}[1]{\sbox0{#1}%
  \ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi}
\begin{document}
"""


def as_html(name: str, parts: Sequence[Part]) -> str:
    """One file, which loads nothing and runs nothing."""
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html_text(name)}</title>\n<style>{_STYLE}</style>\n<body>"
    )
    return "\n".join([head, *(part.html for part in parts), "</body>\n</html>\n"])


def as_latex(parts: Sequence[Part]) -> str:
    return "\n\n".join([_PREAMBLE, *(part.latex for part in parts), "\\end{document}\n"])


def heading(text: str, level: int = 2) -> Part:
    code = (r"{{\LARGE\bfseries {}\par}}", r"\section*{{{}}}", r"\subsection*{{{}}}")[level - 1]
    return Part(f"<h{level}>{html_text(text)}</h{level}>", code.format(latex_text(text)))


def paragraph(text: str) -> Part:
    return Part(f"<p>{html_text(text)}</p>", latex_text(text))


def steps(texts: Sequence[str]) -> Part:
    items = "".join(f"<li>{html_text(text)}</li>" for text in texts)
    lines = "".join(f"\\item {{}}{latex_text(text)}\n" for text in texts)
    return Part(f"<ol>{items}</ol>", f"\\begin{{enumerate}}\n{lines}\\end{{enumerate}}")


def formula(latex: str) -> Part:
    fitted = f"\\[ \\fitted{{$\\displaystyle {latex}$}} \\]"
    return Part(f'<div class="wide">{mathml(latex)}</div>', fitted)


def picture(html: str, tikz: str) -> Part:
    return Part(
        f"<figure>{html}</figure>", f"\\begin{{center}}\n\\fitted{{{tikz}}}\n\\end{{center}}"
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Part:
    """An empty column is left out. In LaTeX the last one wraps, if it is long."""
    kept = [k for k in range(len(header)) if any(row[k] for row in rows)]
    cells = [[row[k] for k in kept] for row in (header, *rows)]
    widths = [max(min(len(x), 12) if isinstance(x, Math) else len(x) for x in column)
              for column in zip(*cells, strict=True)]  # fmt: skip
    long = [width > 24 and sum(widths) > 80 for width in widths]
    room = max(
        0.95 - sum(w + 3 for w, flag in zip(widths, long, strict=True) if not flag) / 95, 0.3
    )
    kinds = "".join(f"p{{{room / sum(long) - 0.03:.2f}\\linewidth}}" if x else "l" for x in long)

    def html(tag: str, row: Sequence[str]) -> str:
        inner = (mathml(x, "inline") if isinstance(x, Math) else html_text(x) for x in row)
        return f"<tr>{''.join(f'<{tag}>{x}</{tag}>' for x in inner)}</tr>"

    def latex(row: Sequence[str]) -> str:
        # The braces keep a cell that begins with [ or * apart from the \\ before it.
        inner = (f"${x}$" if isinstance(x, Math) else latex_text(x) for x in row)
        return "{}" + " & ".join(inner) + r" \\"

    headed = any(cells[0])
    body = "\n".join([html("th", cells[0])] * headed + [html("td", row) for row in cells[1:]])
    lines = "\n".join([latex(cells[0]) + r" \hline"] * headed + [*map(latex, cells[1:])])
    return Part(
        f'<div class="wide"><table>\n{body}\n</table></div>',
        f"\\begin{{longtable}}{{{kinds}}}\n{lines}\n\\end{{longtable}}",
    )
