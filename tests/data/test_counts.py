"""What a row means: periods, missing rows, and repairs."""

import json
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxseir as js
from jaxseir.data import Counts


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        (Counts([7, 14, 21], [1, 1, 1]), [1013.75, 2041.45, 4110.97]),
        (Counts([7, 14, 21], [1, None, 1]), [1013.75, 4110.97]),
        (Counts([7, 21], [1, 1], period=7), [1013.75, 4110.97]),
        (js.read_counts(b"day,cases\n7,1\n14,\n21,1"), [1013.75, 4110.97]),
    ],
)
def test_a_row_counts_the_period_that_ends_with_it(counts, expected):
    begins, ends, _, _ = counts.periods()
    integral = 1000 * (np.exp(0.1 * ends) - np.exp(0.1 * begins))
    np.testing.assert_allclose(integral, expected, atol=0.005)


def test_a_fall_is_named_and_the_total_is_kept():
    counts = js.read_counts(b"day,n\n1,12\n2,30\n3,55\n4,51\n5,80", kind="cumulative")
    assert counts.values.tolist() == [12, 30, 55, 51, 80]
    assert counts.per_period.tolist() == [12, 18, 21, 0, 29]
    [note] = counts.notes
    assert "from 55 to 51 at time 4 (row 4)" in note and "total at 80" in note


def test_incidence_that_never_falls_is_warned_of():
    with pytest.warns(js.ResultWarning, match="look cumulative"):
        js.read_counts(b"day,n\n1,12\n2,30\n3,55\n4,55\n5,80", kind="incidence")
    assert "look cumulative" in Counts(range(5), [12, 30, 55, 55, 80]).periods().notes[0]
    assert not Counts(range(5), [12, 30, 55, 40, 20]).periods().notes
    assert not Counts(range(5), [0, 0, 0, 0, 0]).periods().notes


def test_cumulative_counts_are_differenced_over_gaps():
    periods = Counts([1, 2, 3, 7, 8], [1, 4, None, 10, 12], kind="cumulative").periods()
    assert [part.tolist() for part in periods[:3]] == [[0, 1, 2, 7], [1, 2, 7, 8], [1, 3, 6, 2]]


def test_a_range_does_not_pile_earlier_cases_on_its_first_row():
    text = b"day,n\n1,1000\n2,1010\n4,1030\n5,1035\n6,1050"
    counts = replace(js.read_counts(text, since=3, until=5), kind="cumulative")
    for own in (counts, Counts.from_dict(counts.to_dict())):
        assert [part.tolist() for part in own.periods()[:3]] == [[2, 4], [4, 5], [20, 5]]
    assert "earlier cases" in js.read_counts(text, kind="cumulative").notes[-1]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-30, 100) | st.none(), min_size=1, max_size=20).filter(any))
def test_repairs_keep_the_total_and_leave_nothing_negative(values):
    counts = Counts(range(len(values)), values, kind="incidence")
    assert np.nanmin(counts.per_period) >= 0
    assert np.nansum(counts.per_period) == max(np.nansum(counts.values), 0)
    assert (np.isnan(counts.per_period) == np.isnan(counts.values)).all()
    running = replace(counts, values=abs(counts.values), kind="cumulative")
    amounts = running.periods().amounts
    assert amounts.min() >= 0 and amounts.sum() == running.values[~np.isnan(running.values)][-1]


def test_no_time_is_counted_twice():
    begins, _, _, notes = Counts([7, 14, 17, 24, 31], [5, 3, 4, 2, 1]).periods()
    assert begins.tolist() == [0, 7, 14, 17, 24] and "time 17" in notes[0]


def test_months_are_whole():
    begins, ends, _, _ = js.read_counts(
        b"month,n\n2020-01,5\n2020-02,3\n2020-04,1\n2020-05,2"
    ).periods()
    assert (ends - begins).astype(int).tolist() == [31, 29, 30, 31]
    begins, ends, _, _ = Counts(["2020-02-01", "2020-03-01", "2020-04-01"], [5, 3, 1]).periods()
    assert (ends - begins).astype(int).tolist() == [31, 29, 31]


@pytest.mark.parametrize(
    "times",
    [
        ["2020-03-02", "2020-03-01"],
        [date(2020, 3, 2), date(2020, 3, 1)],
        pd.to_datetime(["2020-03-02 23:30", "2020-03-01 00:30"]),
        pd.to_datetime(["2020-03-02 23:30", "2020-03-01 00:30"]).tz_localize("Asia/Tokyo"),
    ],
)
def test_dates_of_any_type_keep_their_day_and_are_sorted(times):
    counts = Counts(times, pd.Series([pd.NA, 1], dtype="Int64"), period=timedelta(1))
    assert counts.times.astype(str).tolist() == ["2020-03-01", "2020-03-02"]
    np.testing.assert_equal(counts.values, [1, np.nan])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "2 times"),
        (([1, 1], [1, 2]), "more than once"),
        (([1, np.nan], [1, 2]), "row 2"),
        (([], []), "one or more"),
        (([1, 2], [1, np.inf]), "finite"),
        (([1, 2], ["a", "b"]), "numbers"),
        ((["2020-01-01", "soon"], [1, 2]), "'soon'"),
        (([1, 2], [1, 2], 0), "period"),
        (([1, 2], [1, 2], 1, "cumulativ"), "Did you mean 'cumulative'"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(js.DataError, match=message):
        Counts(*arguments)


def test_the_stored_form_comes_back_the_same():
    counts = js.read_counts(b"date,a,b\n2020-01-01,1,\n2021-01-01,3,4.5", value=["a", "b"])
    stored = json.loads(json.dumps(counts.to_dict(), allow_nan=False))
    assert stored["times"] == ["2020-01-01", "2021-01-01"]
    assert stored["values"] == [[1, None], [3, 4.5]]
    assert Counts.from_dict(stored).to_dict() == stored
    assert counts.to_frame().group.tolist() == ["a", "b", "a", "b"]
