"""`jaxseir track`, on synthetic files in the layout of FluSight's."""

import io
import json
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import jaxseir as js
from jaxseir.data.columns import read_each
from jaxseir.data.series.counts import LOOKS_CUMULATIVE
from jaxseir.inference.forecast.forecasts import by_warning
from jaxseir.stats.scores import LEVELS

EXAMPLES = Path(__file__).parents[2] / "examples"
COUNTS, PLACES = EXAMPLES / "synthetic_admissions.csv", EXAMPLES / "synthetic_locations.csv"
READING = "--value", "value", "--by", "location"
COMMAND = "track", "influenza", COUNTS, *READING, "--each", f"{PLACES}:N=population"


def read(path):
    return pd.read_csv(path, dtype={"location": str, "output_type_id": str})


@pytest.fixture(scope="module")
def tracks():
    counts = js.read_counts(COUNTS, value="value", by="location")
    each = {row.location: {"N": row.population} for row in read(PLACES).itertuples()}
    return js.track_many("influenza", {k: {"admission": v} for k, v in counts.items()}, each=each)


def test_a_submission_follows_the_hubs_rules(cli, tracks):
    assert cli(*COMMAND, "--samples", "--out", "submission.parquet")[0] == 0
    table = pd.read_parquet("submission.parquet")
    assert set(table.reference_date) == {date(2025, 2, 8)} and set(table.horizon) == {0, 1, 2, 3}
    days = [gap.days for gap in table.target_end_date - table.reference_date]
    assert days == (7 * table.horizon).tolist() and set(table.target) == {"wk inc flu hosp"}
    own = table[table.location == "06"].groupby("output_type")
    assert own.size().to_dict() == {"quantile": 4 * 23, "sample": 4 * 100}
    known = tracks["06"].forecast(28).quantile("admission", LEVELS)
    assert own.get_group("quantile").value.tolist() == approx(known.T.ravel())


def test_bad_places_are_named_and_the_rest_are_as_they_were(cli, tracks):
    counts, places = read(COUNTS).astype({"value": object}), read(PLACES)
    one = counts[counts.location == "01"]
    spoilt = {
        "11": one.assign(value=[*one.value[1:], "12 or so"]),
        "12": one.assign(value=None),
        "13": one,
        "14": one,
        "15": one,
        "16": one.assign(date=[*one.date[:-1], "2052-02-03"]),
    }
    pd.concat([counts, *(v.assign(location=k) for k, v in spoilt.items())]).to_csv("counts.csv")
    more = {"location": ["11", "12", "14", "15", "16"], "population": [1e6, 1e6, None, -5, 5e6]}
    pd.concat([places, pd.DataFrame(more)]).to_csv("places.csv")
    each = "--each", "places.csv:N=population"
    code, _, said = cli("track", "influenza", "counts.csv", *READING, *each, "--out", "out.csv")
    assert code == 0 and [name for name in spoilt if name not in said] == []
    known = tracks.forecast(28).to_hubverse()
    assert read("out.csv").astype(str).values.tolist() == known.astype(str).values.tolist()


def test_a_saved_track_is_updated_to_what_a_fresh_one_gives(cli, tracks):
    assert cli(*COMMAND, "--until", "2025-01-18", "--save", "last.json")[0] == 0
    code, *_ = cli("track", "last.json", COUNTS, *READING, "--out", "now.json")
    saved = js.load_result("now.json")
    assert code == 0 and saved.to_frame().equals(tracks.forecast(28).to_hubverse())
    assert [axes.get_title("left") for axes in saved.plot().axes] == ["01", "02", "06"]
    with pytest.raises(js.InputError, match="keep_tracks"):
        _ = saved.tracks


def test_a_backtest_is_reported_and_written(cli, tracks):
    flags = "--backtest", "2024-12-14:2025-01-04", "--exclude", "2", "--scores", "scores.csv"
    code, printed, _ = cli(*COMMAND, *flags)
    known = tracks.backtest(28, pd.date_range("2024-12-14", "2025-01-04", freq="7D")).to_frame()
    assert code == 0 and "Backtest of 32 rows in 2 places, from 4 origins" in printed
    assert read("scores.csv").wis.tolist() == approx(known[known.location != "02"].wis.tolist())


def test_one_place_is_named_by_its_rows_and_kept_in_the_result(cli, tmp_path):
    flags = "--value", "value", "--where", "location=06", "--set", "N=12e6", "--json"
    job = json.loads(cli("track", "influenza", COUNTS, *flags)[1])["job"]
    (tmp_path / "job.json").write_text(json.dumps(job | {"keep_tracks": True}))
    cli("run", "job.json", "--out", "result.json")
    assert (
        list(js.load_result("result.json").tracks) == list(js.load_track("result.json")) == ["06"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--reference-date", "2025-02-05"), "Give 2025-02-01 or 2025-02-08"),
        (("--horizon", "4"), "come every 7"),
        (("--backtest", "2026-01-03:2026-02-07"), "no row of the data"),
        (("--published", COUNTS), "it is for a backtest"),
        (("--each", f"{PLACES}:N=populace"), "Did you mean 'population'"),
        (("--each", f"{PLACES}:Np=population"), "Np"),
        (("--each", PLACES), "FILE:NAME=COLUMN"),
        (("--observe", "admissions"), "Did you mean 'admission'"),
    ],
)
def test_mistakes_are_named(cli, flags, message):
    code, _, said = cli(*COMMAND, *flags)
    assert code == 2 and message in said


def test_each_places_values_are_found_by_whichever_column_names_it():
    text = 'code;name;people\n1;North;\n2;Coast;"1.200.000"\n3;Vale;5\n4;Vale;6\n'
    each, failed = read_each(
        io.StringIO(text), ["coast", "North", "Vale", "x"], "state", {"N": "people"}
    )
    assert each == {"coast": {"N": 1.2e6}}
    assert "a blank" in failed["North"] and "'5', '6'" in failed["Vale"] and "no row" in failed["x"]


def test_a_few_places_that_only_rise_do_not_make_a_file_look_cumulative():
    rising, other = f"admission: {LOOKS_CUMULATIVE}", "N was not given"
    assert by_warning({"a": [rising, other], "b": []}) == {other: ["a"]}
    assert by_warning({"a": [rising], "b": [rising]}) == {rising: ["a", "b"]}
