"""The page in a browser: Chromium, or with JAXSEIR_BROWSER=firefox the system's Firefox.

Firefox 153 ESR runs with Playwright 1.60. Playwright 1.66 sends it a command that it does not know.
"""

import io
import os
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import Error, expect, sync_playwright

PATIENCE = 300_000
FIREFOX = os.environ.get("JAXSEIR_BROWSER") == "firefox"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
NEXT_BLOB = """() => {
  const original = URL.createObjectURL;
  self.handed = new Promise((resolve) => (URL.createObjectURL = (blob) => {
    resolve(blob.text());
    return (URL.createObjectURL = original)(blob);
  }));
}"""


def _launch(playwright):
    if FIREFOX:
        path = shutil.which("firefox") or shutil.which("firefox-esr")
        return playwright.firefox.launch(channel="moz-firefox", executable_path=path)
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    return playwright.chromium.launch(executable_path=path, args=[*QUIET, "--disable-gpu"])


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        try:
            launched = _launch(playwright)
        except Error as error:
            reason = f"no browser, on PATH or from `playwright install`: {error.message:.200}"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        yield launched
        launched.close()


class User:
    """What a person does and sees, by the page's labels."""

    def __init__(self, page, url):
        self.page, self.url = page, url
        self.in_firefox = FIREFOX  # There Playwright emulates no media, and sees no body.

    def visit(self, link):
        self.page.goto(f"{self.url}/#{link}")

    def control(self, label):
        return self.page.get_by_label(label, exact=True).and_(
            self.page.locator("input:not([type=checkbox]), select, textarea, button, pre")
        )

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def card(self, title):
        return self.page.get_by_role("region", name=title)

    def turn_to(self, view):
        self.page.get_by_role("tab", name=view).click()

    def type(self, label, text):
        self.control(label).fill(text)
        self.control(label).blur()

    def tick(self, label):
        self.page.get_by_role("checkbox", name=label, exact=True).check()

    def give(self, label, files):
        """`files` has the content of each, by name."""
        self.control(label).set_input_files(
            [{"name": k, "mimeType": "text/plain", "buffer": v.encode()} for k, v in files.items()]
        )

    def figure(self, name):
        """A headline figure, once it is current."""
        return self.page.locator(f".figures > :not(.stale, .stale *):has(dt:text-is('{name}'))")

    def number(self, name):
        return float(self.figure(name).locator(".value").inner_text().replace(",", ""))

    def row(self, table, name):
        rows = self.page.get_by_role("group", name=table, exact=True).locator("tr")
        return rows.filter(has=self.page.get_by_role("rowheader", name=name, exact=True))

    def saved(self, button):
        """The content of the download that a button gives."""
        if FIREFOX:  # Playwright hears of no download there, so read what the page hands over.
            self.page.evaluate(NEXT_BLOB)
            self.button(button).first.click()
            return self.page.evaluate("handed")
        with self.page.expect_download() as download:
            self.button(button).first.click()
        return download.value.path().read_text()

    def table(self, chart):
        """The table of a chart, once it is current."""
        name = f"Download the table of {chart}"
        self.page.locator(".current").get_by_label(name, exact=True).wait_for()
        return pd.read_csv(io.StringIO(self.saved(name)))

    @contextmanager
    def holding(self, route):
        """The server seems slow to answer at this route."""
        held, holding = [], True
        pattern = f"**/v1/{route}"
        self.page.route(pattern, lambda sent: held.append(sent) if holding else sent.fallback())
        yield
        holding = False
        for sent in held:
            sent.fallback()

    @contextmanager
    def faking(self, route, answer):
        self.page.route(f"**/v1/{route}", answer)
        yield
        self.page.unroute(f"**/v1/{route}", answer)

    def fits_a_phone(self):
        wide = self.page.viewport_size
        self.page.set_viewport_size({"width": 360, "height": 700})
        width = self.page.evaluate("document.documentElement.scrollWidth")
        self.page.set_viewport_size(wide)
        return width <= 360


@pytest.fixture
def user(browser, server):
    """Fails the test on a script's error, or a request to another host."""
    media = dict.fromkeys(("color_scheme", "reduced_motion", "forced_colors", "contrast"), "null")
    media |= {} if FIREFOX else {"color_scheme": "light", "reduced_motion": "reduce"}
    page, faults = browser.new_page(viewport={"width": 1200, "height": 800}, **media), []
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", lambda error: faults.append(error))
    own = (server.url, f"blob:{server.url}", "data:")
    page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
    yield User(page, server.url)
    page.close()
    assert not faults
