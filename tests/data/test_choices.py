"""Selecting rows, several rows a date, and what is refused."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxseir as js
from jaxseir.data import AmbiguousDataError


def read(text, **options):
    return js.read_counts(text.replace("|", "\n").encode(), **options)


def parts(column="town", **series):
    """Rows for one country, with a series for each label."""
    rows = [
        f"{day},x,{label},{value}" for label, own in series.items() for day, value in enumerate(own)
    ]
    return "|".join([f"day,country,{column},cases", *rows])


TOWNS = {"a": [5, 9, 4], "b": [6, 7, 5], "c": [4, 8, 3], "d": [7, 5, 6], "e": [3, 9, 4]}


@pytest.mark.parametrize(
    ("text", "option", "candidates", "answer", "values"),
    [
        ("date,n|01/02/2024,5|02/01/2024,3", "date_order", ("dmy", "mdy"), "dmy", [3, 5]),
        ("day,cases,deaths|1,5,1|2,3,0", "value", ("cases", "deaths"), "deaths", [1, 0]),
        ("a,b,n|2020-01-01,2020-01-02,5|2020-01-02,2020-01-03,3", "time", ("a", "b"), "a", [5, 3]),
        ("day,n,n|1,5,1|2,3,0", "value", ("n (1)", "n (2)"), "n (2)", [1, 0]),
        ("day;n|1;1.234|2;2.500", "decimal", (".", ","), ",", [1234, 2500]),
        ("day,n|1,5|1,3|2,4", "combine", ("sum", "mean", "last"), "sum", [8, 4]),
        ("day,n|1,5|1,3|2,4", "combine", ("sum", "mean", "last"), "mean", [4, 4]),
        ("day,n|1,5|1,3|2,4", "combine", ("sum", "mean", "last"), "last", [3, 4]),
        ("day,n|1,1|1,1|2,1", "combine", ("sum", "mean", "last"), "sum", [2, 1]),
        ("day,sex,n|1,f,5|1,m,3|2,f,4", "where", ("sex=f", "sex=m"), {"sex": "F"}, [5, 4]),
        ("a,b,n|2020-01-01,2020-01-05,5|2020-01-02,2020-01-03,3", "time", ("a", "b"), "b", [3, 5]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(text, option, candidates, answer, values):
    with pytest.raises(AmbiguousDataError, match=f"--{option.replace('_', '-')}") as raised:
        read(text)
    assert (raised.value.option, raised.value.candidates) == (option, candidates)
    assert (raised.value.code, raised.value.field) == ("ambiguous-data", option)
    assert len(raised.value.columns) == text.split("|")[0].replace(";", ",").count(",") + 1
    assert read(text, **{option: answer}).values.tolist() == values


@pytest.mark.parametrize(
    ("options", "code", "field"),
    [
        ({"value": "m"}, "unknown-name", "value"),
        ({"weeks": "us"}, "invalid-data", "weeks"),
        ({"since": "soon"}, "invalid-data", "since"),
        ({"value": "n", "count_rows": True}, "conflict", "count_rows"),
        ({"max_bytes": 4}, "too-large", None),
    ],
)
def test_an_error_has_its_code_and_its_option(options, code, field):
    with pytest.raises(js.DataError) as raised:
        read("day,n|1,5|2,3", **options)
    assert (raised.value.code, raised.value.field) == (code, field)


def test_plain_parts_of_a_selection_are_summed():
    counts = read(parts(**TOWNS), where={"country": "x"})
    assert counts.values.tolist() == [25, 38, 22]
    assert "summed up to 5 rows a time over 'town'" in counts.notes


def test_labels_that_the_user_lists_are_summed_unless_one_is_a_total():
    text = parts(city=[50, 90, 40], village=[1, 2, 0], other=[7, 7, 7], all=[58, 99, 47])
    counts = read(text, where={"town": ["city", "village"]})
    assert counts.values.tolist() == [51, 92, 40]
    assert "summed up to 2 rows a time over 'town'" in counts.notes
    with pytest.raises(AmbiguousDataError, match="'all' may be a total"):
        read(text, where={"town": ["city", "all"]})


def test_a_sum_with_a_missing_part_is_missing():
    text = parts(a=[1, "", 3], b=[4, 5, 6], never=["", "", ""])
    np.testing.assert_equal(read(text, combine="sum").values, [5, np.nan, 9])


@pytest.mark.parametrize(
    "text",
    [
        parts(**TOWNS, Total=[1, 1, 1]),
        parts(**TOWNS, **{"": [1, 1, 1]}),
        parts(**TOWNS, land=[25, 38, 22]),
        parts(**TOWNS, land=[250, 380, 220]),
        parts(**TOWNS, north=[11, 16, 9], south=[14, 22, 13], land=[25, 38, 22]),
        parts(**TOWNS, f=[0.5, 1, 1]),
        "id,day,country,cases|" + "|".join(f"{n},{n // 5},x,{n % 3 + 5}" for n in range(15)),
        parts("indicator", **TOWNS),
        parts("disease", **TOWNS),
        parts(**{f"{2010 + n}-{11 + n}": own for n, own in enumerate(TOWNS.values())}),
        parts(**dict(zip(["0-4", "5-14", "0-14", "15-64", "65+"], TOWNS.values(), strict=True))),
    ],
)
def test_parts_that_may_hold_a_total_are_not_summed_unasked(text):
    with pytest.raises(AmbiguousDataError, match="--combine"):
        read(text, where={"country": "x"})


def test_whole_numbers_that_are_named_as_rates_are_not_summed():
    with pytest.raises(AmbiguousDataError, match="rates do not add up"):
        read(parts(**TOWNS).replace("cases", "rate"), where={"country": "x"})


def test_labels():
    text = "day,code,n|1,06,1|1,6a,2|1,NA,3|1,,4|1,São Tomé,5"
    wanted = [("06", 1), (6, 1), ("na", 3), ("", 4), ("SAO TOME", 5), (["06", "NA"], 4)]
    for label, value in wanted:
        assert read(text, where={"CODE": label}, combine="sum").values.tolist() == [value]


def test_a_label_with_marks_loses_no_row():
    text = "day,state,n|1,New York*,5|2,<b>NEW YORK</b>,3|3,New  York,4|3,York,9"
    assert read(text, where={"state": "New York"}).values.tolist() == [5, 3, 4]
    assert len(read(text, by="state")) == 2


def test_a_pivot_tables_labels_reach_the_rows_below():
    text = "town,day,n|a,1,4|,2,3|,3,1|b,1,5|,2,2|,3,0"
    assert read(text, where={"town": "b"}).values.tolist() == [5, 2, 0]


def test_years_side_by_side():
    assert read("week,2019,2020,2021|1,4,5,6|2,7,1,2", value="2020").values.tolist() == [5, 1]


def test_one_month_of_each_year():
    counts = read("year,Jan,Feb,Mar|2019,4,5,6|2020,7,1,2", value="feb")
    assert (counts.times.tolist(), counts.values.tolist()) == ([2019, 2020], [5, 1])


def test_a_case_number_is_no_value():
    text = "patient,onset,sex|1,2020-03-01,f|2,2020-03-01,m|3,2020-03-03,m"
    assert read(text, where={"sex": "m"}).values.tolist() == [1, 0, 1]


def test_one_series_for_each_label():
    text = parts(b=[1, 2], a=[3, 1], none=["", ""])
    with pytest.warns(js.ResultWarning, match="'none'"):
        found = read(text, by="town")
    assert {label: own.values.tolist() for label, own in found.items()} == {
        "a": [3, 1],
        "b": [1, 2],
    }


def test_groups_are_in_order_of_age():
    counts = read(parts("age", **{"10+": [1, 2], "5-9": [3], "0-4": [5, 4]}), groups="age")
    assert counts.groups == ("0-4", "5-9", "10+")
    np.testing.assert_equal(counts.values, [[5, 3, 1], [4, np.nan, 2]])


def test_a_list_of_cases_has_true_zeros():
    text = "id,onset,age,sex|1,2020-03-01,30,f|2,2020-03-04,41,m|3,2020-03-01,8,m|4,,9,f"
    assert read(text).values.tolist() == [2, 0, 0, 1]
    assert read(text, groups="sex").values.T.tolist() == [[1, 0, 0, 0], [1, 0, 0, 1]]
    assert read(text, period=2).values.tolist() == [2, 1]
    assert read("onset|2020-03-01|2020-03-02", count_rows=True).values.tolist() == [1, 1]


def test_a_range_includes_both_ends():
    text = "date,n|2020-03-01,5|2020-03-02,3|2020-03-03,4|2020-03-04,1"
    assert read(text, since="2020-03-02", until=np.datetime64("2020-03-03")).values.tolist() == [
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("date,cases", {}, "no rows"),
        ("day,cases|1,5", {"value": "case"}, "Did you mean 'cases'"),
        ("day,state,n|1,Virginia,5", {"where": {"state": "Virgina"}}, "Did you mean 'Virginia'"),
        ("day,state,n|1,Virginia,5", {"value": "state"}, "holds no numbers"),
        ("day,n|1,5|2,about 7|3,1", {}, "line 3: 'about 7'"),
        ("day,n|1,inf|2,7|3,1", {}, "line 2: 'inf'"),
        ("day,n|about 1,5|2,7|3,1|4,1", {}, "line 2: 'about 1'"),
        ("date,n|2021-02-28,5|2021-02-30,7", {}, "line 3: '2021-02-30'.*valid date"),
        ("date,n|13/01/2021,5|01/14/2021,7", {}, "month first, but"),
        ("date,n|1 Mar,5|2 Mar,7", {}, "with its year"),
        ("day,a,b|1,5,0|2,7,1|3,4,1|day,b,a|4,1,9|5,2,8", {"value": "a"}, "line 5 begins another"),
        ("date,n|Mar-01,5|Mar-02,7|Mar-03,1", {}, "with its year"),
        ("date,n|200330,5|200331,7|200401,1", {}, "with its year"),
        ("when,n|2009-10,5|2010-11,7|2011-12,1", {"time": "when"}, "with its year"),
        ("year,quarter,n|2020,1,5|2020,2,7", {"time": "year,quarter"}, "hold quarters"),
        ("year,q,n|2020,3,5|2020,4,7|2021,1,1", {"time": "year,q"}, "hold quarters"),
        ("year,S1,S2,S3|2020,5,9,4|2021,1,2,3", {}, "several columns that could be the values"),
        ("year,Nov,Dec,Jan|2020,5,9,4|2021,1,2,3", {}, "begin with 'Nov'"),
        ("month,2020,2021|Nov,5,1|Dec,9,2|Jan,4,3", {}, "begin with 'Nov'"),
        ("year,Jan,Feb,Mar|2020,5,9,4|2021,1,about 2,3", {}, "line 3: 'about 2'"),
        ("week,n|2020.09,5|2020.10,7", {}, "not a week such as 2020-W09"),
        ("date,cases|2020-03-01,5|2020-03-02,(3)|2020-03-03,2 (1)", {}, "line 3: '.3.'"),
        ("week,sent,n|202101,2021-06-01,5|202102,2021-06-02,7", {}, "several columns of times"),
        ("week,n|2021-W52,5|2021-W53,7", {}, "valid week"),
        ("day,n|1,900|2,1,200|3,800", {}, "line 3 has 3 fields"),
        ("date,n|2020-01-01,1,5|2020-01-02,2,5", {}, "line 2 has 3 fields"),
        ("day a b|1 5 6|2 7|3 1 1|4 1 1", {"value": "a"}, "line 3 has 2 fields"),
        ('day,n,note|1,5,"oops|2,7,|3,1,', {}, "line 2: a quotation mark"),
        ("day,n|1,|2,", {"value": "n"}, "missing"),
        ("date,town,cases|2020-01-01,a,|2020-01-01,b,|2020-01-02,a,", {}, "no column.*values"),
        ("day,n|1,5", {"since": 3}, "no row lies between"),
        ("day,n|1,5", {"since": "2020-01-01"}, "numbers"),
        ("day,n|1,5", {"weeks": "cdc"}, "'iso' or 'mmwr'"),
        ("day,n|1,5", {"encoding": "klingon"}, "encoding"),
        ("<!DOCTYPE html><p>1,2", {}, "web page"),
        ("PK\x03\x04 cut short", {}, "damaged"),
        ("PAR1 cut short", {}, "Parquet"),
    ],
)
def test_bad_input_is_refused_by_its_cause(text, options, message):
    with pytest.raises(js.DataError, match=message):
        read(text, **options)


def test_paths(tmp_path):
    (tmp_path / "cases.csv").write_text("1,2")
    with pytest.raises(js.DataError, match=r"Did you mean 'cases\.csv'"):
        js.read_counts(tmp_path / "case.csv")
    with pytest.raises(js.DataError, match="cannot read"):
        js.read_counts(tmp_path)
    with pytest.raises(js.DataError, match="Nothing is fetched"):
        js.read_counts((tmp_path / "cases.csv").as_uri())


def saved(**cells):
    book = openpyxl.Workbook()
    for place, value in cells.items():
        book.active[place] = value
    book.save(raw := io.BytesIO())
    return raw.getvalue()


def one_string_many_times():
    source = zipfile.ZipFile(io.BytesIO(saved(A1=1)))
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            if name != "xl/sharedStrings.xml":
                row = b'<row><c t="s"><v>0</v></c></row>'
                archive.writestr(name, source.read(name).replace(b"</row>", b"</row>" + row * 500))
        archive.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'a' * 30_000}</t></si></sst>")
    return raw.getvalue()


def constant_parquet():
    pq.write_table(pa.table({"n": np.zeros(10**6, np.int8)}), raw := io.BytesIO())
    return raw.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: b"1,2\n" * 300_000,
        lambda: gzip.compress(b"1,2\n" * 300_000),
        lambda: b"1,2" + b"," * 10_000 + b"\n" + b"1,2\n" * 1000,
        lambda: saved(A1=1, CV20000=2),
        lambda: saved(**{f"A{row}": f"{row}" + "a" * 30_000 for row in range(1, 50)}),
        one_string_many_times,
        constant_parquet,
    ],
)
def test_what_would_unpack_past_the_limit_is_refused(make):
    with pytest.raises(js.DataError, match="limit"):
        js.read_counts(make(), max_bytes=10**6)


CELLS = ["", "day", "date", "year", "week", "cases", "1", "2", "3", "53", "2020", "-4", "1.234"]
CELLS += [
    "1,5",
    "1e999",
    "NA",
    '"',
    "a b",
    "Total",
    "2020-01-01",
    "2020-01-02",
    "1/2/20",
    "2020-W01",
    "Jan",
]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    st.sampled_from(",; \t"),
    st.sampled_from(
        [{}, {"value": "cases"}, {"count_rows": True}, {"combine": "sum"}, {"groups": "day"}]
    ),
)
def test_any_table_gives_a_series_or_our_own_error(rows, separator, options):
    try:
        counts = js.read_counts("\n".join(map(separator.join, rows)).encode(), **options)
    except js.DataError:
        return
    assert np.isfinite(counts.values).any() and counts.summary()
