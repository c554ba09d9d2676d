"""Suppressed counts keep their limits."""

import numpy as np
import pytest
from numpy.testing import assert_equal

import jaxseir as js

NONE = [np.nan, np.nan]


def read(*cells, **options):
    rows = "".join(f"{day};{cell}\n" for day, cell in enumerate(cells, 1))
    return js.read_counts(f"day;cases\n{rows}".encode(), value="cases", **options)


@pytest.mark.parametrize(
    ("cells", "limits"),
    [
        (("<5", 7, 9), [0, 4]),
        (("≤ 5", 7, 9), [0, 5]),
        (("<5", 0, 9), [1, 4]),
        (("<5", 0, 3), [0, 4]),
        (("<5", "7,25", 9), [0, 5]),
        (("<0,5", "7,25", 9), [0, 0.5]),
    ],
)
def test_the_limits_suit_the_column(cells, limits):
    counts = read(*cells)
    assert np.isnan(counts.values[0])
    assert_equal(counts.censored, [limits, NONE, NONE])
    assert_equal(js.Counts.from_dict(counts.to_dict()).censored, counts.censored)


def test_some_marks_are_only_missing():
    assert read(">5", 7, 9).censored is None
    assert read("<5", 7, 9, missing="<5").censored is None
    assert read("<5", 7, 9, kind="cumulative").censored is None


def test_limits_follow_their_rows_through_sums_gaps_and_ranges():
    rows = "1,a,8\n1,b,9\n2,a,<5\n2,b,6\n4,a,<5\n4,b,<5\n5,a,\n5,b,<5\n"
    file = f"day,town,cases\n{rows}".encode()
    summed = js.read_counts(file, combine="sum", absent="zero", since=2)
    assert_equal(summed.censored, [[6, 10], NONE, [0, 8], NONE])
    assert_equal(js.read_counts(file, groups="town").censored[1], [[0, 4], NONE])


def test_limits_may_be_given_with_arrays():
    assert_equal(js.Counts([2, 1], ["<5", 7]).censored, [NONE, [0, 4]])
    with pytest.raises(js.DataError, match="a least of 0 or more"):
        js.Counts([1, 2], [np.nan, 7], censored=[[4, 1], NONE])
