"""Does every example and every published SBML model open, in the page, to a chart of its epidemic?

It needs Playwright and Chromium. The charts are drawn side by side in `page-openings.png`.
"""

import io
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread
from playwright.sync_api import Page, sync_playwright

from jaxseir.core.display import columns

EXAMPLES = Path(__file__).parents[1] / "examples"
LEAST_HEIGHT, LEAST_WIDTH = 0.3, 0.15
_ACROSS = 4


@contextmanager
def served() -> Iterator[str]:
    """The address of a server with the default limits."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxseir", "serve", "--port=0", f"--store={folder}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
            try:
                yield next(m[0] for line in server.stderr if (m := re.search(r"http:\S+", line)))
            finally:
                server.terminate()


def opened(page: Page, file: Path) -> tuple[list[dict], np.ndarray]:
    """The curves of the first chart, and its picture. A job file is run first."""
    text = file.read_text("utf-8")
    tables = [each for each in EXAMPLES.glob("*.csv") if each.name in text]
    page.get_by_role("tab", name="Explore").click()
    page.get_by_label("Open files").set_input_files([file, *tables])
    page.locator("#model option:checked", has_text=file.name).wait_for(state="attached")
    if re.search(r'(?m)^task = "fit"', text):
        page.get_by_role("button", name="Fit", exact=True).click()
        page.get_by_role("heading", name="Estimates").or_(page.locator(".error")).first.wait_for()
    page.locator(".current .js-plotly-plot, .error").first.wait_for()
    if errors := page.locator(".error").all_inner_texts():
        raise SystemExit(f"{file.name}: {errors[0]}")
    chart = page.locator(".current .js-plotly-plot").first
    curves = chart.evaluate("chart => chart.data.filter(trace => trace.mode === 'lines')")
    return curves, imread(io.BytesIO(chart.screenshot()))


def shares(curves: list[dict]) -> tuple[float, float]:
    """How much of the chart's height the curves move in, and of its width 90% of their moves."""
    levels = np.array([c["y"] for c in curves if len(c["y"]) == len(curves[0]["y"])], float)
    moved = np.abs(np.diff(levels)).sum(0).cumsum()
    first, last = np.searchsorted(moved, [0.05 * moved[-1], 0.95 * moved[-1]])
    return np.ptp(levels, 1).max() / np.ptp(levels), (last - first) / len(moved)


def run(out: Path, data: Path) -> None:
    files = [*sorted(EXAMPLES.glob("*.toml")), *EXAMPLES.glob("*.xml")]
    files += sorted(data.glob("sbml/*.xml"))
    down = -(-len(files) // _ACROSS)
    sheet, rows = Figure(figsize=(5 * _ACROSS, 2.6 * down), layout="constrained"), []
    with served() as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1120, "height": 900})
        page.set_default_timeout(600_000)
        page.goto(f"{address}#model=sir")
        for place, file in enumerate(files, 1):
            curves, picture = opened(page, file)
            names = ", ".join(curve["name"] for curve in curves)
            rows.append((file.name, names[:50], curves[0]["x"][-1], *np.round(shares(curves), 2)))
            axes = sheet.add_subplot(down, _ACROSS, place, title=file.name)
            axes.imshow(picture)
            axes.set_axis_off()
    sheet.savefig(out / "page-openings.png")
    print(columns(("file", "opens on", "until", "share of height", "of width"), rows))
    if flat := [row[0] for row in rows if not (row[3] > LEAST_HEIGHT and row[4] > LEAST_WIDTH)]:
        raise SystemExit(f"These charts do not show an epidemic: {', '.join(flat)}")
