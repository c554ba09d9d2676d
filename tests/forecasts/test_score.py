"""`js.score`, against the score's definition and the hub's published figures."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxseir as js
from jaxseir.stats.scores import LEVELS, flat_quantiles

SATURDAYS = pd.date_range("2024-11-02", periods=12, freq="7D")
PLACES = {"01": 1, "06": 10}
TRUTH = pd.DataFrame(
    [
        {"date": f"{date:%F}", "location": place, "value": size * (20 + week**2 - week % 3 * 4)}
        for place, size in PLACES.items()
        for week, date in enumerate(SATURDAYS)
    ]
)


def table(width=30.0, levels=(0.025, 0.25, 0.5, 0.75, 0.975), **more):
    rows = [
        {
            "reference_date": f"{SATURDAYS[week]:%F}",
            "location": place,
            "horizon": horizon,
            "target": "wk inc flu hosp",
            "target_end_date": f"{SATURDAYS[week + horizon]:%F}",
            "output_type": "quantile",
            "output_type_id": level,
            "value": size * (20 + week**2 + width * (level - 0.5)),
        }
        for place, size in PLACES.items()
        for week in (6, 7, 8)
        for horizon in (0, 1)
        for level in levels
    ]
    return pd.DataFrame(rows).assign(**more)


def by_definition(forecasts, scale=lambda x: x):
    """Bracher et al. (2021), equation 1, for each forecast."""
    found, truth = [], TRUTH.set_index(["location", "date"])["value"]
    for (place, _, end), own in forecasts.groupby(
        ["location", "reference_date", "target_end_date"]
    ):
        q, y = scale(own.set_index("output_type_id")["value"]), scale(truth[place, end])
        total = abs(y - q[0.5]) / 2
        for alpha, low, high in ((0.5, q[0.25], q[0.75]), (0.05, q[0.025], q[0.975])):
            total += alpha / 2 * (high - low + 2 / alpha * (max(low - y, 0) + max(y - high, 0)))
        found.append(total / 2.5)
    return np.array(found)


def test_scores_follow_the_definition():
    scores = js.score(table(), TRUTH, baseline=table(80))
    ours, theirs = by_definition(table()), by_definition(table(80))
    assert scores.to_frame()["wis"].to_numpy() == approx(ours)
    assert scores.relative_wis == approx(ours.sum() / theirs.sum())
    logs = [by_definition(each, np.log1p).sum() for each in (table(), table(80))]
    assert scores.relative_log_wis == approx(logs[0] / logs[1])
    assert scores.by("location")["wis"].tolist() == approx([ours[:6].mean(), ours[6:].mean()])
    assert scores.by("horizon")["within_95"].tolist() == approx([1, 2 / 3])  # 101 is 17 above 84
    assert len(scores.by("date", "horizon")) == 6


@pytest.mark.parametrize(
    ("season", "figures"),
    [
        (("2023-10-14", "2024-04-06"), (75, 72, 50, 92)),
        (("2024-11-23", "2025-05-03"), (69, 64, 48, 79)),
    ],
)
def test_flusights_ensemble(data, season, figures):
    dates = [("reference_date", ">=", season[0]), ("reference_date", "<=", season[1])]
    submitted = pd.read_parquet(data / "flusight/submitted.parquet", filters=dates)
    truth = data / "flusight/target-hospital-admissions.csv"
    scores = js.score(submitted, truth, baseline="FluSight-baseline")
    found = scores.relative_wis, scores.relative_log_wis, *scores.coverage.values()
    assert tuple(round(100 * each) for each in found) == figures


def test_a_real_submission_with_other_targets_and_output_types(data):
    file = data / "agency/flusight_2025-01-11-FluSight-ensemble.csv"
    scores = js.score(file, data / "flusight/target-hospital-admissions.csv", exclude="US")
    assert set(scores.models) == {"FluSight-ensemble"} and len(scores.models) == 16
    assert "'peak inc flu hosp'" in scores.summary() and "'pmf'" in scores.summary()


@pytest.mark.parametrize("gaps", [[], [3, 4, 17, 24]])
def test_the_flat_baseline_pairs_rows_by_their_times(gaps):
    past, levels = np.random.default_rng(0).normal(50, 9, 30), np.array(LEVELS)
    past[gaps] = np.nan
    origins, ahead = np.repeat([12, 21, 29], 3), np.tile([1, 2, 4], 3)
    ours = flat_quantiles(
        7 * np.arange(30.0), past, 7, 7.0 * origins, 7.0 * (origins + ahead), levels
    )
    for at, (origin, lag) in enumerate(zip(origins, ahead, strict=True)):
        changes = past[lag : origin + 1] - past[: origin + 1 - lag]
        assert ours[:, at] == approx(past[origin] + np.nanquantile([*changes, *-changes], levels))


def test_the_flat_baseline_knows_only_what_the_forecasts_did():
    hub = js.score(table(), TRUTH, since="2024-12-14", until="2024-12-14").rows
    ours = table().assign(horizon=lambda t: t.horizon + 1)
    ours["reference_date"] = (pd.to_datetime(ours.reference_date) - pd.Timedelta(days=7)).dt.date
    assert js.score(ours, TRUTH, until="2024-12-07").rows["baseline_wis"] == approx(
        hub["baseline_wis"]
    )
    past = TRUTH.value[:6].to_numpy()
    levels, y = np.array([0.025, 0.25, 0.5, 0.75, 0.975]), TRUTH.value[6]
    q = past[-1] + np.quantile([*np.diff(past), *-np.diff(past)], levels)
    assert hub["baseline_wis"][0] == approx(2 * np.mean((y - q) * (levels - (y < q))))


def test_every_form_of_the_same_tables_gives_the_same_scores(tmp_path):
    known = js.score(table(), TRUTH, baseline=table(80))
    for name, forecasts in (("team-a", table()), ("hub-baseline", table(80))):
        (folder := tmp_path / "model-output" / name).mkdir(parents=True)
        for (date, own), suffix in zip(forecasts.groupby("reference_date"), "ccp", strict=True):
            stem = folder / f"{date}-{name}"
            own.to_csv(f"{stem}.csv") if suffix == "c" else own.to_parquet(f"{stem}.parquet")
    TRUTH.to_csv(tmp_path / "truth.csv")
    lost_zeros = table().astype({"location": int}).sample(frac=1, random_state=0)
    pmf = table(output_type="pmf", output_type_id="increase", target="rate change")
    revised = pd.concat(
        [TRUTH.assign(as_of="2025-03-01"), TRUTH.assign(as_of="2025-02-01", value=1)]
    )
    for forecasts, truth, baseline in [
        (tmp_path, tmp_path / "truth.csv", "hub-baseline"),
        (lost_zeros, TRUTH, tmp_path),
        (pd.concat([table(), table(), pmf]), TRUTH.astype({"location": int}), table(80)),
        (table().drop(columns="target_end_date"), revised, table(80).drop(columns="horizon")),
        ({"a": table(), "b": table(80)}, js.read_counts(TRUTH, value="value", by="location"), "b"),
    ]:
        scores = js.score(forecasts, truth, baseline)
        assert scores.locations == known.locations
        pd.testing.assert_frame_equal(scores.to_frame().iloc[:, 1:], known.to_frame().iloc[:, 1:])


def test_each_model_meets_the_baseline_on_its_own_forecasts_and_levels():
    late = table(10).query("reference_date > '2024-12-14'")
    scores = js.score({"all": table(), "late": late}, TRUTH, table(80, LEVELS))
    baseline = by_definition(table(80).loc[late.index]).sum()
    assert scores["late"].relative_wis == approx(by_definition(late).sum() / baseline)
    assert scores.by("model")["forecasts"].tolist() == [12, 8]
    assert len(js.score(table(), TRUTH, late).models) == 8
    assert "late (" in scores.plot().axes[0].get_legend_handles_labels()[1][-1]
    with pytest.raises(js.InputError, match="several models"):
        _ = scores.relative_wis


def test_crossed_quantiles_are_sorted_and_incomplete_forecasts_left_out():
    faulty = table().drop(index=7)
    faulty.loc[[0, 1], "value"] = faulty.value[[1, 0]].to_numpy()
    with pytest.warns(js.ResultWarning) as warned:
        scores = js.score(faulty, TRUTH)
    assert scores.rows["wis"] == approx(np.delete(by_definition(table()), 1))
    missing, crossed = (str(each.message) for each in warned)
    assert "quantile missing, such as that of 2024-12-14 for 2024-12-21 in '01'" in missing
    assert "crossed quantiles of 1 forecast" in crossed


def test_samples_are_scored_by_their_quantiles():
    samples = table(levels=np.linspace(0, 1, 201), output_type="sample")
    samples["output_type_id"] = [f"s{at % 201}" for at in range(len(samples))]
    assert js.score(samples, TRUTH).wis == approx(js.score(table(levels=LEVELS), TRUTH).wis)


@pytest.mark.parametrize(
    ("forecasts", "truth", "options", "message"),
    [
        (pd.concat([table(), table(target="ed visits")]), TRUTH, {}, "several targets"),
        (pd.concat([table(), table(80)]), TRUTH, {}, "several values for one quantile"),
        (table(output_type_id=50), TRUTH, {}, "row 1: a quantile's level"),
        (table(value="many"), TRUTH, {}, "'many' in 'value' is not a finite number"),
        (table(output_type="pmf"), TRUTH, {}, "only the output type 'pmf'"),
        (table().drop(columns="value"), TRUTH, {}, "no column 'value'"),
        (table()[:5].assign(location="CA"), TRUTH, {}, "in 'CA', and the truth has .* '01', '06'"),
        (table(), pd.concat([TRUTH, TRUTH.assign(value=1)]), {}, "several values for 2024-11-02"),
        (table(), TRUTH.assign(target="wk inc covid hosp"), {}, "unknown target"),
        (table(), TRUTH, {"baseline": "modle"}, "Did you mean 'model'"),
        (table(), TRUTH, {"since": 3}, "since must be a date"),
        (table(), TRUTH, {"since": "2030-01-05"}, "no forecast is among those chosen"),
    ],
)
def test_mistakes_are_named(forecasts, truth, options, message):
    with pytest.raises(js.InputError, match=message):
        js.score(forecasts, truth, **options)


def test_a_truth_of_another_period_is_pointed_out():
    days = pd.DataFrame({"date": pd.date_range("2024-11-01", periods=90), "value": 3})
    with pytest.warns(js.ResultWarning, match="do not count the truth's rows"):
        js.score(table().query("location == '01'"), days)


def test_the_command_and_its_saved_result(cli, tmp_path):
    table().to_csv("2024-12-14-ours.csv", index=False)
    table(80).to_parquet("theirs.parquet")
    TRUTH.rename(columns={"value": "beds", "location": "fips"}).to_csv("truth.csv", index=False)
    files = "2024-12-14-ours.csv", "theirs.parquet", "truth.csv", "--baseline", "theirs"
    flags = "--value", "beds", "--by", "fips", "--horizons", "1", "--exclude", "1"
    code, printed, _ = cli("score", *files, *flags, "--out", "scores.json")
    saved = js.load_result("scores.json")
    assert code == 0 and printed.strip() == saved.summary()
    assert set(saved.locations) == {"06"} and set(saved.models) == {"ours"}
    assert saved.rows["wis"] == approx(by_definition(table())[7::2])


@pytest.mark.parametrize(
    "naming",
    [
        {"forecasts": "a.csv"},
        {"truth": "a.csv"},
        {"baseline": "a.csv"},
        {"baseline_model": "a.csv"},
    ],
)
def test_a_request_reads_no_file(naming, tmp_path, monkeypatch):
    from jaxseir.jobs import Context, parse_job

    monkeypatch.chdir(tmp_path)
    table().to_csv("a.csv")
    inline = {"forecasts": {"text": table().to_csv()}, "truth": TRUTH.to_dict("list")}
    assert parse_job({"task": "score", **inline}).run(Context()).wis > 0
    with pytest.raises(js.InputError, match=r"cannot name a file|unknown model") as refused:
        parse_job({"task": "score", **inline, **naming}).run(Context())
    assert refused.value.field in next(iter(naming))
