"""The page, driven in Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import Error, expect, sync_playwright

PATIENCE = 300_000
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
F1 = {"A": "0", "mu": "0", "delta": "0", "S": "550000", "E": "0", "q": "1/1.9", "gamma": "1/4.1"}


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which("chromium-browser")
        try:
            chromium = playwright.chromium.launch(
                executable_path=path, args=[*QUIET, "--disable-gpu"]
            )
        except Error as error:
            reason = f"no Chromium, on PATH or from `playwright install`: {error.message:.200}"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """Fails the test on a script's error, or a request to another host."""
    page = browser.new_page(viewport={"width": 1360, "height": 900}, reduced_motion="reduce")
    faults = []
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", faults.append)
    page.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
    yield page
    page.close()
    assert not faults


def figure(page, name):
    return page.locator(f".figures div:has(dt:text-is('{name}')) .value").locator("visible=true")


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data", chart)


def test_explore_follows_a_slider_and_keeps_the_scenario(page, server):
    page.goto(f"{server.url}/#model=sir")
    expect(figure(page, "R₀")).to_have_text("3")
    expect(figure(page, "Highest I")).to_have_text("304")
    page.get_by_label("beta slider").fill("0.499")
    page.get_by_label("beta slider").press("ArrowRight")
    expect(figure(page, "R₀")).to_have_text("5")
    # The peak of SIR is N - (1 + ln(S β / Nγ)) Nγ / β, or 480.12.
    expect(figure(page, "Highest I")).to_contain_text("480")
    assert max(traces(page, "phase")[0]["y"]) == pytest.approx(480.12, rel=1e-3)
    expect(page.locator("#equilibria")).to_contain_text("unstable")

    page.get_by_label("Uncertainty of beta").select_option("25")
    expect(page.locator("#bands-note")).to_contain_text("90%")
    assert sum(trace.get("fill") == "toself" for trace in traces(page, "curves")) == 6
    page.wait_for_url("**vary.beta=25*")
    page.set_viewport_size({"width": 360, "height": 700})
    page.reload()
    expect(figure(page, "R₀")).to_have_text("5")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    box = page.get_by_label("gamma", exact=True)
    box.fill("-1")
    box.press("Enter")
    expect(page.locator(".slider", has=box)).to_contain_text("must not be negative")
    expect(page.locator("#figures")).to_contain_class("stale")


def test_the_editor_shows_mistakes_and_names_stay_text(page, server, sir_text):
    page.goto(f"{server.url}/#model=sir")
    page.get_by_text("Edit the model file").click()
    page.get_by_label("Model file", exact=True).fill(sir_text.replace("gamma * I", "gama * I"))
    expect(page.locator("#model-error")).to_contain_text("Did you mean 'gamma'?")
    markup = "<img src=x id=mine>"
    page.get_by_label("Model file", exact=True).fill(f'description = "{markup}"\n{sir_text}')
    expect(page.locator("#model-about")).to_have_text(markup)
    page.get_by_label("N", exact=True).fill("500")
    page.keyboard.press("Enter")
    expect(page.get_by_label("S", exact=True)).to_have_value("490")

    page.get_by_role("tab", name="Fit").click()
    text = "day,<b>cases</b>,town\n1,3,a\n2,5,a\n3,4,a\n1,6,b\n2,9,b\n3,7,b\n"
    upload = {"name": f"{markup}.csv", "mimeType": "text/csv", "buffer": text.encode()}
    page.get_by_label("Data file").set_input_files(upload)
    expect(page.locator("#data-error")).to_contain_text("Select one with “Only rows with”")
    page.get_by_label("Only rows with").fill("town=b")
    page.keyboard.press("Enter")
    expect(page.locator("#data-summary")).to_contain_text("the sum is 22")
    expect(page.locator("#fit-chart .ytitle")).to_have_text("<b>cases</b>")
    assert page.locator("#mine").count() == 0
    page.get_by_role("button", name="Try a synthetic outbreak").click()
    expect(page.locator("#data-summary")).to_contain_text("60 rows")


def test_a_fit_from_upload_to_estimates(page, server, data):
    page.goto(f"{server.url}/#view=fit&model=seir-intervention")
    expect(page.get_by_label("Estimate alpha")).to_be_visible()
    page.get_by_label("Data file").set_input_files(data / "outbreaks/flu_sanfrancisco_1918.csv")
    expect(page.locator("#data-summary")).to_contain_text("63 rows")
    page.get_by_label("Estimate alpha").check()
    for name, value in F1.items():
        page.get_by_label(f"Fix {name} at").fill(value)
    page.get_by_role("button", name="Fit", exact=True).click()
    page.locator("#fit-result:visible, #fit-error:visible").wait_for()
    assert page.locator("#fit-error").text_content() == ""

    def shown(cell):
        return float(cell.inner_text().replace(",", ""))

    assert shown(figure(page, "Log-likelihood")) == pytest.approx(-332.91396, abs=0.002)
    assert shown(figure(page, "R₀")) == pytest.approx(3.084, rel=0.005)
    known = {"beta": 1.367435e-6, "alpha": 2.1077e-11, "I": 97.34, "reporting": 0.052861}
    for name, value in known.items():
        cell = page.locator(f"#estimates tr:has(th:text-is('{name}')) td").first
        assert shown(cell) == pytest.approx(value, rel=0.005, abs=0)
    assert len(traces(page, "fit-chart")[-1]["y"]) == 28
    with page.expect_download() as download:
        page.locator("#fit-downloads").get_by_label("Download CSV").click()
    assert "reporting" in download.value.path().read_text()


def test_jobs_by_keyboard_behind_a_token(page, strict, runaway):
    name = strict.submit(runaway)
    page.goto(f"{strict.url}/#view=fit")
    page.get_by_label("Token", exact=True).fill(strict.token)
    page.keyboard.press("Enter")
    expect(page.locator("#unknowns")).to_be_visible()
    page.get_by_role("tab", name="Fit").press("ArrowRight")
    row = page.locator("#job-list li", has_text=name[:8])
    expect(row.get_by_role("progressbar")).to_be_visible()
    row.get_by_role("button", name="Cancel").press("Enter")
    expect(row).to_contain_text("cancelled")
    assert strict.get(f"/v1/jobs/{name}").json()["status"] == "cancelled"
