"""The period that a row counts. The synthetic files have one case a day, so a count is a length."""

import json
from datetime import date, timedelta

import numpy as np
import pytest

import jaxseir as js
from jaxseir.client import _inline
from jaxseir.jobs import Context, parse_job


def read(text, **options):
    return js.read_counts(text.replace("|", "\n").encode(), **options)


def days(counts):
    """The first day of the first period, and each period's length."""
    begins, ends, _, _ = counts.periods()
    return str(begins[0] + np.timedelta64(1, "D")), (ends - begins).astype(int).tolist()


UNEQUAL = "2021-03-01,2021-03-07,7|2021-03-08,2021-03-14,7|2021-03-15,2021-04-30,47"
WEEKS = "2021-03-01,7|2021-03-08,7|2021-03-22,7|2021-03-29,7"
FILES = {
    "start and end": (f"start_date,end_date,cases|{UNEQUAL}", {}),
    "the end is named": (f"start_date,end_date,cases|{UNEQUAL}", {"time": "end_date"}),
    "the start is named": (f"start_date,end_date,cases|{UNEQUAL}", {"time": "start_date"}),
    "both are named": (f"a,b,cases|{UNEQUAL}", {"time": "a,b"}),
    "periods that follow on": (f"a,b,cases|{UNEQUAL}", {}),
    "a date and its end": (f"date,until,cases|{UNEQUAL}", {}),
    "one week of each month": ("from,to,n|2021-03-01,2021-03-07,7|2021-04-05,2021-04-11,7", {}),
    "a blank start": (
        f"from,to,cases|{UNEQUAL.replace('2021-03-08', '')}|2021-05-01,2021-05-07,7",
        {},
    ),
    "places with periods of their own": (
        "place,start,end,cases|x,2021-03-01,2021-03-31,31|x,2021-04-01,2021-06-30,91|"
        "y,2021-03-01,2021-03-07,1|y,2021-03-08,2021-03-31,1",
        {"where": {"place": "x"}},
    ),
    "ends that are the next starts": (
        "from,to,n|2021-03-01,2021-04-01,31|2021-04-01,2021-06-01,61",
        {},
    ),
    "spans in one cell": ("period,n|01/03/2021 - 07/03/2021,7|08/03/2021 - 31/03/2021,24", {}),
    "spans as columns": ("place,2021-03-01 to 2021-03-07,2021-03-08 to 2021-03-31|x,7,24", {}),
    "from month to month": ("from,to,n|2021-03,2021-04,61|2021-05,2021-05,31", {}),
    "months by their first day": (
        "date,n|2021-03-01,31|2021-04-01,30|2021-06-01,30|2021-07-01,31",
        {},
    ),
    "quarters by their first day": ("date,n|2021-03-01,92|2021-06-01,92|2021-09-01,91", {}),
    "quarters by their last day": ("date,n|2021-05-31,92|2021-08-31,92|2021-11-30,91", {}),
    "quarters by their last month": ("month,n|2021-05,92|2021-08,92|2021-11,91", {}),
    "years by their first day": ("date,n|2021-03-01,365|2022-03-01,365|2023-03-01,366", {}),
    "weeks by their start": (f"week_start,cases|{WEEKS}", {}),
    "weeks by their Monday": (f"week,cases|{WEEKS}", {}),
    "weeks that are said to start": (f"date,cases|{WEEKS}", {"dated_by": "start"}),
    "weeks commencing": ("date,n|w/c 1 March 2021,7|w/c 8 March 2021,7", {}),
    "fortnights by week": ("year,week,n|2021,10,14|2021,12,14|2021,16,14|2021,18,14", {}),
    "fortnights by number": ("year,biweek,n|2021,5,14|2021,6,14|2021,7,14", {}),
    "four weeks": ("week,n|2021-W12,28|2021-W16,28|2021-W20,28", {}),
    "from week to week": ("year,start_week,end_week,n|2021,9,10,14|2021,11,14,28", {}),
    "months that are cut to one": ("date,n|2021-02-01,28|2021-03-01,31", {"since": "2021-03-01"}),
    "weeks that are cut to one": ("date,n|2021-02-28,7|2021-03-07,7", {"since": "2021-03-01"}),
    "sparse weeks": ("week,n|2021-W09,7|2021-W11,7|2021-W13,7|2021-W14,7", {}),
    "weekofyear": ("year,weekofyear,n|2021,9,7|2021,10,7", {}),
    "days of the year": ("year,day_of_year,n|2021,60,1|2021,61,1", {}),
    "years of two digits": ("year,week,n|21,9,7|21,10,7", {}),
}


@pytest.mark.parametrize("kind", [None, "incidence"])
@pytest.mark.parametrize("name", FILES)
def test_a_row_counts_the_period_that_the_file_gives(name, kind):
    text, options = FILES[name]
    counts = read(text, kind=kind, **options)
    assert days(counts) == ("2021-03-01", counts.values.tolist())
    assert counts.per_period.tolist() == counts.values.tolist()
    if kind:
        assert (counts.times == counts.periods().ends).all()


def test_levels_and_totals_keep_their_dates():
    text = "date,n|2021-03-01,3|2021-04-01,5|2021-05-01,9"
    for options in ({}, {"kind": "level"}, {"kind": "cumulative"}, {"dated_by": "end"}):
        assert str(read(text, **options).times[0]) == "2021-03-01"
    assert days(read(text, dated_by="end")) == ("2021-02-02", [28, 31, 30])


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("months by their first day", "first day of a period of 1 month"),
        ("weeks by their start", "first day of a period of 7 days"),
        ("fortnights by week", "2 weeks apart"),
        ("years of two digits", "two digits as 1969"),
        ("a blank start", "usual length"),
    ],
)
def test_guesses_are_noted(name, note):
    assert note in " ".join(read(FILES[name][0]).notes)


def test_mondays_are_not_taken_for_ends_in_silence():
    assert "--dated-by" in " ".join(read(f"date,cases|{WEEKS}").notes)


def test_week_numbers_tell_whether_a_sunday_begins_or_ends_its_week():
    # 7 March 2021 began MMWR week 10, and ended ISO week 9.
    assert days(read("week,date,n|10,2021-03-07,7|11,2021-03-14,7")) == ("2021-03-07", [7, 7])
    assert days(read("week,date,n|9,2021-03-07,7|10,2021-03-14,7")) == ("2021-03-01", [7, 7])


@pytest.mark.parametrize("rows", ["1,7,7|8,10,3|11,20,10", "0,7,7|7,10,3|10,20,10"])
def test_numbered_starts_and_ends(rows):
    begins, ends, _, _ = read(f"start_day,end_day,cases|{rows}").periods()
    assert (begins.tolist(), ends.tolist()) == ([0, 7, 10], [7, 10, 20])


def test_running_sums_keep_their_length_and_say_that_they_overlap():
    counts = read("start,end,n|2021-03-01,2021-03-07,7|2021-03-02,2021-03-08,7", kind="incidence")
    assert days(counts) == ("2021-03-01", [7, 7]) and "more than once" in counts.notes[-1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "start,end,n|2021-03-01,2021-03-07,7|2021-03-18,2021-03-14,7",
            {},
            "line 3: the period ends",
        ),
        (
            "start,end,n|2021-03-01,2021-03-31,31|2021-03-25,2021-03-31,7|2021-04-01,2021-04-07,7",
            {"combine": "sum"},
            "differ",
        ),
        (
            "start_date,end_date|2021-03-01,2021-03-09|2021-03-02,2021-03-09|2021-03-02,2021-03-05",
            {},
            "several columns of times",
        ),
        ("day,n|1,3|4,5", {"kind": "cumulative", "absent": "zero"}, "absent row of a cumulative"),
        ("day,n|1,3|2,4|3,1|9000000,5", {"absent": "zero"}, "the limit"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(js.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "years"),
    [
        ("year,month,n|44,1,3|64,1,4", [1944, 1964]),
        ("year,month,n|98,1,3|03,1,4", [1998, 2003]),
        ("date,n|13/01/67,3|13/01/70,4", [1967, 1970]),
    ],
)
def test_years_of_two_digits_stay_in_order(text, years):
    assert [day.year for day in read(text).times.tolist()] == years


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        (
            "date,n|2021-03-01,2|2021-03-03,|2021-03-05,1|2021-03-08,4",
            {},
            [2, 0, np.nan, 0, 1, 0, 0, 4],
        ),
        ("day,n|1,2|3,1|5,1|7,1|8,4", {}, [2, 0, 1, 0, 1, 0, 1, 4]),
        ("week,n|2020-W52,2|2021-W02,1", {}, [2, 0, 0, 1]),
        ("month,n|2020-11,2|2021-03,1|2021-04,1", {}, [2, 0, 0, 0, 1, 1]),
        (
            "date,n|2020-11-01,2|2021-03-01,1|2021-04-01,1",
            {"kind": "incidence"},
            [2, 0, 0, 0, 1, 1],
        ),
        ("day,n|2,2|6,1", {"period": 2}, [2, 0, 1]),
        ("from,to,n|2021-03-01,2021-03-07,2|2021-03-22,2021-03-28,1", {}, [2, 0, 0, 1]),
        ("day,town,n|1,a,2|2,b,1|3,a,4|4,b,1", {"where": {"town": "a"}}, [2, 0, 4, 0]),
        ("day,town,n|1,a,2|2,b,1|4,b,1", {"groups": "town"}, [[2, 0], [0, 1], [0, 0], [0, 1]]),
    ],
)
def test_absent_rows_may_be_zeros(text, options, values):
    counts = read(text, absent="zero", **options)
    np.testing.assert_equal(counts.values, values)
    begins, ends, _, _ = js.Counts(counts.times, np.ones(len(counts)), spans=counts.spans).periods()
    assert (begins[1:] == ends[:-1]).all()


def test_the_note_on_absent_rows_offers_zeros():
    assert "--absent" in read("day,n|1,2|2,1|5,4").notes[-1]
    job = parse_job(
        {"task": "data", "data": {"times": [1, 2, 5], "values": [2, 1, 4], "absent": "zero"}}
    )
    assert job.run(Context()).values.tolist() == [2, 1, 0, 0, 4]


@pytest.mark.parametrize("value", ["cases", ["cases", "deaths"]])
def test_periods_survive_a_cut_storage_and_a_request(value):
    text = f"start,end,cases,deaths|{UNEQUAL.replace('|', ',1|')},1"
    counts = read(text, value=value, since="2021-03-10")
    stored = js.Counts.from_dict(json.loads(json.dumps(counts.to_dict())))
    sent = parse_job({"task": "data", "data": _inline(counts)}).run(Context())
    assert days(counts) == days(stored) == days(sent) == ("2021-03-08", [7, 47])


def test_a_fit_compares_each_row_with_its_own_period():
    model = {
        "parameters": {"k": 1},
        "compartments": {"X": 1},
        "flows": {"new": {"to": "X", "rate": "k"}},
    }
    rows = [
        f"{date(2021, m, 1)},{5 * (date(2021, m + 1, 1) - timedelta(1)).day}" for m in (1, 2, 3)
    ]
    for text in (
        "|".join(["date,n", *rows]),
        "from,to,n|2021-03-01,2021-03-07,35|2021-03-08,2021-04-06,150",
    ):
        fit = js.fit(js.load_model(model), {"new": read(text)}, ["k"], likelihood="poisson")
        assert fit.estimates["k"] == pytest.approx(5, rel=1e-4)


def regions(**series):
    rows = (f"{t},{label},{n}" for label, own in series.items() for t, n in enumerate(own) if n)
    return "|".join(["day,region,cases", *rows])


@pytest.mark.parametrize(
    ("series", "values"),
    [
        ({"a": [1, 2, 3], "b": [5, 7, 6], "Total": [6, 9, 9]}, [6, 9, 9]),
        ({"a": [1, 2, 3], "b": [5, 7, 6], "Austria": [6, 9, 9]}, [6, 9, 9]),
        ({"a": [1, 2, 3], "b": [5, 7, 6], "All": [8, 9, 10]}, [8, 9, 10]),
        ({"a": [1, 2, 3], "b": [5, 7, 6], "Total": [6, None, 9]}, [6, 9, 9]),
        ({"a": [1, 2, 3], "b": [1, 1, 1], "All other": [9, 9, 9]}, [11, 12, 13]),
        ({"a": [1, 2, 3], "b": [1, 2, 3]}, [2, 4, 6]),
        ({"a": [1, 2], "b": [2, 2], "a and b": [3, 4], "c": [5, 5], "Total": [8, 9]}, [8, 9]),
    ],
)
def test_a_total_is_not_added_to_its_parts(series, values):
    assert read(regions(**series), combine="sum").values.tolist() == values


def test_a_sum_with_what_may_be_a_total_says_so():
    counts = read(regions(a=[1, 2, 3], b=[2, 2, 1], Wales=[9, 8, 9]), combine="sum")
    assert counts.values.tolist() == [12, 12, 13] and "'Wales' is large" in " ".join(counts.notes)


def test_labels_that_are_numbers():
    rows = [
        f"{place},{code},{day},{n}"
        for day in range(1, 6)
        for place, size in ((11, 40), (24, 25), (32, 7))
        for code, n in enumerate([2 * size + 3 * day, size + day, size + 2 * day])
    ]
    text, where = "|".join(["reg,kind,day,beds", *rows]), {"reg": [11, 24]}
    with pytest.raises(js.AmbiguousDataError, match="'kind'") as error:
        read(text, value="beds", where=where)
    assert "kind=0" in error.value.candidates
    summed = read(text, value="beds", where=where, combine="sum")
    assert summed.values.tolist() == [130 + 6 * day for day in range(1, 6)]
    assert "'0' may be a total" in " ".join(
        read(text, value="beds", where={"reg": 11}, groups="kind").notes
    )
