"""The page as its users meet it. One file, so that its tests share a server and a browser."""

import io
import json
import math
import re
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import jaxseir as js

EXAMPLES = Path(__file__).parents[3] / "examples"
F1 = {"A": "0", "mu": "0", "delta": "0", "S": "550000", "E": "0", "q": "1/1.9", "gamma": "1/4.1"}
MARKUP = "<img src=x id=mine>"


def sir_peak(beta, gamma=0.1):
    return 1000 - (1 + math.log(0.99 * beta / gamma)) * 1000 * gamma / beta


def logistic(t, beta=0.3):
    """The infected of `sis`."""
    level = 1000 * (1 - 0.1 / beta)
    return level / (1 + (level / 10 - 1) * np.exp((0.1 - beta) * t))


def drawn(user, chart, what):
    node = user.page.get_by_role("img", name=chart).and_(user.page.locator(".js-plotly-plot"))
    return node.evaluate(f"chart => {what}")


def test_explore_follows_its_values_and_dims_what_does_not(user):
    page = user.page
    user.visit("view=explore&model=sir&until=150&set.beta=0.4&set.gama=1&vary.gamma=10&colour=red")
    expect(user.figure("R₀")).to_contain_text("4above 1")
    expect(page.get_by_text("The model has no gama")).to_be_visible()
    expect(page.get_by_text("not known: colour")).to_be_visible()
    expect(user.card("sir over time")).to_contain_text("90% of 256 runs")
    day = user.table("sir over time").set_index("time").loc[10]
    assert day["I, 90% band, low"] < day["I, 50% band, low"] < day["I"] < day["I, 90% band, high"]
    user.control("Uncertainty of gamma").select_option("")

    with user.holding("analyze"):
        user.control("beta slider").fill("0.49")
        user.control("beta slider").press("ArrowRight")
        expect(user.card("Equilibria").locator(".stale")).to_be_visible()
        expect(user.figure("R₀")).to_have_count(0)
        beta = float(user.control("beta").input_value())
        expect(user.figure("Highest I")).to_contain_text(f"{sir_peak(beta):.1f}")
    assert user.number("R₀") == pytest.approx(beta / 0.1)

    # The peak comes at day 3, between two rows that are far below it.
    user.type("beta", "3")
    user.type("A row every", "1")
    expect(user.figure("Highest I")).to_contain_text(f"{sir_peak(3):.1f}")
    user.tick("infection")
    user.type("Date of day 0", "2024-02-28")
    expect(user.card("sir over time")).to_contain_text("infection per day")
    table = user.table("sir over time").set_index("date")
    assert table["I"].max() < sir_peak(3) - 1
    assert table.loc["2024-03-01", "infection per day"] == pytest.approx(-table["S"].diff().iloc[2])

    tick = user.card("sir over time").locator(".xtick text").first
    expect(tick).to_have_css("fill", "rgb(23, 33, 43)")
    if not user.in_firefox:
        page.emulate_media(color_scheme="dark")
        expect(tick).to_have_css("fill", "rgb(230, 235, 240)")

    user.type("gamma", "-1")
    expect(page.locator(".value-row", has=user.control("gamma"))).to_contain_text("not be negative")
    expect(user.figure("Highest I")).to_have_count(0)
    user.type("gamma", "0")
    expect(user.figure("R₀")).to_contain_text("∞above 1: it can invade")
    assert user.fits_a_phone()


def test_a_users_models_and_values_survive(user, sir_text, tmp_path):
    page, editor = user.page, user.control("Model file")
    for slow in ("peaks", "analyze"):  # This test needs no solving.
        page.route(f"**/v1/{slow}", lambda sent: sent.fulfill(status=422, json={"detail": "off"}))
    user.visit(urlencode({"model": "sir", "text": sir_text, "set.N": 500, "set.beta": 0.7}))
    expect(user.control("S")).to_have_value("490")
    expect(page.get_by_text("In place of the file's 0.3")).to_be_visible()
    user.turn_to("Fit")
    user.type("Fix gamma at", "1/4")
    user.turn_to("Explore")

    editor.fill(sir_text.replace("gamma * I", "gama * I"))
    expect(user.card("Model").get_by_role("alert")).to_contain_text(re.compile("^Line 14: .*gama"))
    expect(page.locator(".gutter mark")).to_have_attribute("data-line", "14")
    edited = f'description = "{MARKUP}"\n{sir_text.replace("beta = 0.3", "beta = 0.25")}'
    editor.fill(edited)
    expect(user.card("Model").locator(".about")).to_have_text(MARKUP)
    expect(user.control("beta")).to_have_value("0.25")
    assert page.locator("#mine").count() == 0

    (file := tmp_path / "theirs.toml").write_text("[compartments")
    user.control("Open files").set_input_files(file)
    expect(user.card("Model").get_by_role("alert")).to_contain_text("not valid TOML")
    assert user.control("Open files").input_value() == ""
    file.write_text(sir_text.replace("beta = 0.3", "beta = 0.9"))
    user.control("Open files").set_input_files(file)
    expect(user.control("beta")).to_have_value("0.9")

    user.control("Model").select_option("sis")
    editor.press("Control+End")
    editor.press_sequentially("# mine")
    expect(user.control("Model").locator(":checked")).to_have_text("my-sis")
    page.reload()
    assert user.saved("Download the model").endswith("# mine")
    user.control("Model").select_option(label="model from a link")
    expect(user.control("S")).to_have_value("490")
    assert user.saved("Download the model") == edited
    user.turn_to("Fit")
    expect(user.control("Fix gamma at")).to_have_value("1/4")

    # Fit waits for the model that is being opened, and never sends the one before.
    user.give("Data file", {"cases.csv": "day,cases\n1,3\n2,5\n3,4\n"})
    sent = []
    with user.faking("jobs", lambda route: (sent.append(route.request), route.abort())):
        with user.holding("describe"):
            user.give("Open files", {"third.toml": (third := sir_text.replace("mine", "third"))})
            expect(page.get_by_text("Waiting for the model")).to_be_visible()
            user.button("Fit").click(force=True)
        user.button("Fit").click()
        expect(page.get_by_text("The server cannot be reached")).to_be_visible()
    [request] = sent
    assert user.in_firefox or request.post_data_json["model"] == third


def test_examples_open_on_their_epidemic(user, tmp_path, monkeypatch):
    page = user.page
    page.route("**/v1/analyze", lambda sent: sent.fulfill(status=422, json={"detail": "off"}))
    user.visit("view=jobs")
    user.turn_to("Equations")
    user.control("Open files").set_input_files(EXAMPLES / "influenza_ages.toml")
    expect(user.card("Model")).to_contain_text("'synthetic_population.csv' is not among the")
    user.turn_to("Explore")
    tables = [EXAMPLES / f"synthetic_{name}.csv" for name in ("population", "contacts")]
    user.control("Attach files").set_input_files(tables)
    table = user.table("influenza-ages over time")
    assert [*table] == ["time", "E", "I"]
    assert 0.25 < table["I"].idxmax() / len(table) < 0.75
    assert table["I"].iloc[-1] < table["I"].max() / 50

    user.tick("R")
    user.control("Groups").select_option("age")
    expect(user.card("influenza-ages over time")).to_contain_text("R 65+")
    assert user.table("influenza-ages over time").filter(like="I ").sum(axis=1).tolist() == (
        pytest.approx(table["I"].tolist())
    )
    colours = drawn(user, "ages over time", "chart.data.map(trace => trace.line.color)")
    assert len(set(colours)) == len(colours) == 12

    page.get_by_text("Job file and Python").click()
    assert json.loads(user.saved("Download simulate-job.json"))["files"] == {
        file.name: file.read_text() for file in tables
    }
    monkeypatch.chdir(EXAMPLES)
    exec(user.control("Python of simulate").inner_text(), script := {})
    assert script["result"]["I"].sum(-1) == pytest.approx(table["I"], rel=1e-6)


def test_sbml_gets_r0_and_its_formula_and_a_short_link(user):
    page, text = user.page, (EXAMPLES / "sis.xml").read_text()
    page.route("**/v1/peaks", lambda sent: sent.fulfill(status=422, json={"detail": "off"}))
    user.visit("view=equations&model=sis")
    user.give("Open files", {"long.xml": f"{text}<!-- {'notes ' * 20_000} -->"})
    expect(page.get_by_text("tick them, for R₀")).to_be_visible()
    page.get_by_role("group", name="Infected compartments").get_by_label("I", exact=True).check()
    expect(user.card("Basic reproduction number").locator(".current math mfrac")).to_contain_text(
        "γ"
    )
    page.evaluate("() => { navigator.clipboard.writeText = async (text) => (self.copied = text) }")
    user.card("Basic reproduction number").get_by_text("Copy LaTeX").click()
    assert r"\frac{" in page.evaluate("copied")
    assert user.saved("Download SVG").startswith("<svg")
    assert user.fits_a_phone()
    user.turn_to("Explore")
    r0 = js.r0(js.load_model(text, infected=["I"]))
    assert user.number("R₀") == pytest.approx(r0, rel=1e-3)
    assert len(page.url) < 200


def test_a_fit_belongs_to_its_inputs_and_opens_again(user, server, data):
    page, flu = user.page, pd.read_csv(data / "outbreaks/flu_sanfrancisco_1918.csv")
    both = pd.concat([flu.assign(state="Virginia"), flu[:30].assign(state="West Virginia")])
    user.visit("view=fit&model=seir-intervention")
    user.give("Data file", {f"{MARKUP}.csv": both.to_csv(index=False)})
    expect(user.card("Data").get_by_role("alert")).to_contain_text("with “Only rows with”")
    user.type("Only rows with", "state=Virginia")
    expect(user.card("The data, as read")).to_contain_text("(state = Virginia): 63 rows")
    user.tick("Estimate alpha")
    for name, value in F1.items():
        user.type(f"Fix {name} at", value)
    with user.holding("jobs/*"):
        user.button("Fit").dblclick()
        expect(user.button("Cancel")).to_be_visible()
        user.type("Only rows with", "state=West Virginia")
        expect(user.card("The data, as read")).to_contain_text("West Virginia): 30 rows")
    expect(page.locator(".stale").get_by_role("heading", name="Estimates")).to_be_visible()
    expect(user.card("Result")).to_contain_text("(state = Virginia)")
    expect(user.card("Result")).to_contain_text("The inputs have changed")
    [job] = [each for each in server.get("/v1/jobs").json() if "Virginia" in each["about"]]

    user.turn_to("Jobs")
    page.get_by_role("listitem").filter(has_text=job["id"][:8]).get_by_text("Open").click()
    expect(user.control("Only rows with")).to_have_value("state = Virginia")
    page.reload()
    expect(user.control("Fix q at")).to_have_value("1/1.9")
    assert user.number("Log-likelihood") == pytest.approx(-332.91396, abs=0.002)
    assert user.number("R₀") == pytest.approx(3.084, rel=0.005)
    known = {"beta": 1.367435e-6, "alpha": 2.1077e-11, "I": 97.34, "reporting": 0.052861}
    for name, value in known.items():
        shown = user.row("Estimates", name).locator("td").first.inner_text()
        assert float(shown) == pytest.approx(value, rel=0.005, abs=0)
    forecast = pd.read_csv(io.StringIO(user.saved("Download the forecast")))
    medians = forecast.query("quantile == 0.5")["value"].tolist()
    assert (len(forecast), medians) == (28 * 23, user.table("onset")["forecast"].dropna().tolist())
    assert page.locator("#mine").count() == 0
    assert user.fits_a_phone()

    # The next fit loses its server, and then fails while another view is open.
    state = job | {"id": "next", "status": "running", "progress": 0.42, "finished": None}
    page.route("**/v1/jobs/next", lambda sent: sent.fulfill(json=state))
    with user.faking("jobs", lambda sent: sent.fulfill(json=state)):
        user.button("Fit").click()
        expect(page.get_by_role("form")).to_contain_text("42%")
    with user.faking("jobs/next", lambda sent: sent.abort()):
        expect(page.get_by_text("cannot be reached. Trying again")).to_be_visible()
        expect(page.get_by_role("progressbar")).to_have_count(0)
        user.turn_to("Jobs")
    with page.expect_response("**/v1/jobs/next"):
        state |= {"status": "failed", "error": "no start was solved", "finished": job["finished"]}
    user.turn_to("Fit")
    expect(user.card("Job: fit")).to_contain_text("no start was solved")
    expect(user.card("Estimates")).to_have_count(0)


def test_data_files_are_read_anew_and_may_be_large(user, tmp_path):
    user.visit("view=fit&model=sir")
    file = tmp_path / "cases.csv"
    for last, remark in ((4, ""), (9, "x" * 14_000)):
        rows = [f"{day},{last if day == 1000 else 1},{remark}\n" for day in range(1, 1001)]
        file.write_text("".join(["day,=<b>cases</b>,remark\n", *rows]))
        user.control("Data file").set_input_files(file)
        expect(user.card("The data, as read")).to_contain_text(f"The largest is {last}")
        assert user.control("Data file").input_value() == ""
    assert 14e6 < file.stat().st_size < 16e6
    expect(user.card("The data, as read").locator(".ytitle")).to_have_text("=<b>cases</b>")
    assert [*user.table("The data")] == ["time", "'=<b>cases</b>"]


def test_compare_and_analyse(user):
    user.visit("view=compare&model=sis&until=40&outputs=I&vary.beta=10")
    user.type("From time", "0")
    user.type("Runs", "256")
    # Those with a beta above the middle one pass this level.
    user.type("The chance that", f"final(I) > {logistic(40):.3f}")
    user.button("Compare").click()
    table = user.table("I in each scenario")
    assert table["baseline"].to_numpy() == pytest.approx(logistic(table["time"]), rel=0.01)
    assert table["intervention"].to_numpy() == pytest.approx(logistic(table["time"], 0.15), 0.01)
    expect(user.card("Chances").locator("td")).to_have_text(["50%", "0%"])
    assert user.fits_a_phone()

    user.turn_to("Analyse")
    user.button("Draw").click()
    expect(user.row("Bifurcation points", "transcritical")).to_contain_text("0.1forward")
    endemic = user.table("Bifurcation diagram").query("series == 'endemic, stable'")
    assert endemic["I"].to_numpy() == pytest.approx(1000 - 100 / endemic["beta"], abs=1e-3)
    user.control("Analysis").select_option("sensitivity")
    user.type("Measures", "R0")
    user.button("Differentiate").click()
    elasticities = user.table("Elasticities of R0").set_index("name")["R0"]
    assert elasticities[["beta", "gamma"]].tolist() == pytest.approx([1, -1])
    user.type("gamma", "0.2")
    expect(user.card("Result")).to_contain_text("The inputs have changed")


def test_track_scores_a_backtest_and_gives_a_submission(user, server):
    days = np.arange(4, 41, 4)
    rows = [f"{t},{place},{round(logistic(t))}" for place in ("01", "02") for t in days]
    job = {"task": "track", "model": "sis", "data": {"I": {"file": "data/counts.csv"}}}
    job |= {"likelihood": "poisson", "method": "kalman", "start": 0, "horizon": 8}
    user.visit("view=track&model=sis")
    counts = "\n".join(["day,location,value", *rows])
    user.give("Open files", {"job.json": json.dumps(job), "counts.csv": counts})
    expect(user.control("As JSON")).to_have_value(re.compile("kalman"))
    user.control("Column of places").select_option("location")
    expect(user.card("The data, as read")).to_contain_text("20 rows with a value in 2 places")
    user.type("Origins to backtest", "2")
    user.button("Track").click()
    user.control("Place").select_option("02")
    ahead = user.table("I").set_index("time")["forecast"].dropna()
    assert ahead.to_numpy() == pytest.approx(logistic(np.array([44, 48])), rel=0.1)
    submission = pd.read_csv(io.StringIO(user.saved("Download the submission")), dtype=str)
    assert submission["location"].value_counts().to_dict() == {"01": 46, "02": 46}
    result = server.client.result(re.search(r"job=(\w+)", user.page.url)[1])
    assert user.number("Relative score") == pytest.approx(result.backtest.relative_wis, rel=0.01)
    assert user.fits_a_phone()


def test_jobs_by_keyboard_behind_a_token(user, server):
    page = user.page

    def guard(sent):
        known = sent.request.headers.get("authorization") == "Bearer right"
        return sent.fallback() if known else sent.fulfill(status=401, json={})

    page.route("**/v1/**", guard)
    user.visit("view=track")
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That token was refused")).to_be_visible()
    expect(page.get_by_label("Token")).to_have_value("")
    page.get_by_label("Token").fill("right")
    page.keyboard.press("Enter")
    page.get_by_role("tab", name="Track").press("ArrowRight")
    page.get_by_text("Send a job as JSON").press("Enter")
    user.control("Job").fill(
        '{"task": "data", "data": {"text": "day,n\\n1,3\\n2,5", "name": "two"}}'
    )
    user.button("Send").dblclick()
    row = page.get_by_role("listitem").filter(has_text="data from two")
    expect(row).to_contain_text("done")
    [job] = [each for each in server.get("/v1/jobs").json() if each["about"] == "data from two"]

    # The list is a moment behind, so Cancel is pressed after the job has ended.
    behind = [job | {"status": "running", "progress": 0.99, "finished": None}]
    with user.faking("jobs", lambda sent: sent.fulfill(json=behind)):
        expect(row).to_contain_text("99%")
        for _ in range(2):
            with page.expect_response("**/cancel"):
                row.get_by_role("button", name="Cancel").press("Enter")
    assert server.get(f"/v1/jobs/{job['id']}").json() == job
    row.get_by_role("button", name="Open").press("Enter")
    expect(page.locator("#result pre")).to_have_text(server.client.result(job["id"]).summary())
    assert user.fits_a_phone()
