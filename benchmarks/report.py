"""Findings as a table in the performance page, and as the README's chart."""

import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.timing import Finding

DOCS = Path(__file__).parent.parent / "docs"
_SECTION = re.compile(r"(<!-- findings -->\n).*?(<!-- end of findings -->)", re.DOTALL)
# What the README repeats: the start of a finding's work and of its measure, and the peer's name.
_HEADLINES = (
    ("final output", "times plain", "`jit(vmap(diffeqsolve))`"),
    ("daily output", "times plain", "`jit(vmap(diffeqsolve))`"),
    ("daily output", "times heyoka", "heyoka in batch mode"),
    ("gradient", "times", "`vmap(grad)` over diffrax"),
    ("R0", "times", "a NumPy loop over `eigvals`"),
    ("fit", "times as fast as SciPy", "SciPy's `odeint` under L-BFGS-B"),
    ("Sobol", "times", "SALib over `odeint`"),
)


def table(findings: Sequence[Finding]) -> str:
    lines = ["| work | measure | figure | target | detail |", "|---|---|---|---|---|"]
    for finding in findings:
        figure = f"{finding.value:,.0f}" if finding.value >= 1000 else f"{finding.value:.3g}"
        figure += f" ± {float(f'{finding.error:.1g}'):g}" if finding.error else ""
        target = ""
        if finding.target is not None:
            target = f"{'≤' if finding.at_most else '≥'} {finding.target:g}"
            target += "" if finding.met else ", **missed**"
        lines.append(
            f"| {finding.work} | {finding.measure} | {figure} | {target} | {finding.detail} |"
        )
    return "\n".join(lines)


def publish(findings: Sequence[Finding], setting: str) -> None:
    _rewrite(DOCS / "performance.md", f"{setting}\n\n{table(findings)}\n")
    _rewrite(DOCS.parent / "README.md", _headlines(findings))
    _chart(findings).savefig(DOCS / "images" / "speed.png", dpi=110)


def _rewrite(page: Path, section: str) -> None:
    text = _SECTION.sub(lambda found: found[1] + section + found[2], page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def _headlines(findings: Sequence[Finding]) -> str:
    lines = ["| work | times as fast | as |", "|---|---|---|"]
    for work, measure, peer in _HEADLINES:
        found = next(
            (f for f in findings if f.work.startswith(work) and f.measure.startswith(measure)), None
        )
        if found:  # heyoka has no wheel for some machines.
            lines.append(f"| {found.work} | {found.value:.{int(found.value < 10)}f} | {peer} |")
    return "\n".join(lines) + "\n"


def _chart(findings: Sequence[Finding]) -> Figure:
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    grids = ("final output", "weekly output", "daily output")
    for axes, work in zip(figure.subplots(1, 3, sharey=True), grids, strict=True):
        slower = {f.measure.removeprefix("times "): f.value for f in findings if f.work == work}
        slower = {"jaxseir": 1.0} | slower
        names = [n for n in ("odeint", "plain diffrax", "heyoka", "jaxseir") if n in slower]
        speeds = [slower["plain diffrax"] / slower[name] for name in names]
        shades = ["#0072B2" if name == "jaxseir" else "#BBBBBB" for name in names]
        axes.bar_label(axes.barh(names, speeds, color=shades), fmt="%.3g×", padding=3)
        axes.set_title(work, loc="left", fontsize=11)
        axes.set(xticks=[], xlim=(0, 1.25 * max(speeds)))
        axes.tick_params(left=False)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("Members a second, relative to jit(vmap(diffeqsolve)), on a CPU", fontsize=10)
    return figure
