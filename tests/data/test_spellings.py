"""One synthetic series, saved in many ways, always reads the same."""

import gzip
import io
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxseir as js
from jaxseir.data.io.text import decode_noting

DAYS = [date(2020, 3, 8) + timedelta(day) for day in range(9)]
CASES = [40, 310, 870, 1120, 2250, 13400, 1800, 0, 95]
FRAME = pd.DataFrame({"date": pd.to_datetime(DAYS), "cases": CASES})


def table(row="{d},{n}", header="date,cases", above="", below=""):
    rows = [row.format(d=d, n=n, i=i + 1) for i, (d, n) in enumerate(zip(DAYS, CASES, strict=True))]
    return above + "\n".join([header] * bool(header) + rows) + "\n" + below


def check(source, **options):
    counts = js.read_counts(io.StringIO(source) if isinstance(source, str) else source, **options)
    assert (counts.times.tolist(), counts.values.tolist()) == (DAYS, CASES)
    return "\n".join(counts.notes)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


LAYOUTS = {
    "tabs": table("{d}\t{n}", "date\tcases"),
    "spaces": table("{d}  {n:6}", "# date cases"),
    "aligned": table("{d:%d %b %Y}   {n:6}", "Report date   New cases"),
    "markdown": table("| {d} | {n} |", "| date | cases |\n|---|--:|"),
    "fenced": table(above="```csv\n", below="```\n"),
    "sep line": table("{d}~{n}", "date~cases", above="sep=~\n"),
    "no header": table(header=""),
    "title, no header": table(header="", above="Flu in a town\n\n"),
    "reversed columns": table("{n},{d}", "CASES ,Date"),
    "quoted": table('"{d}", "{n}"'),
    "whole rows quoted": table('"{d},""{n:,}"""', '"date,cases"'),
    "titles": table(above="Flu, by day\nExported,2024-01-01\nPopulation,5000\n,\n"),
    "comments": table(above="# Source: a, b\n# Rows: 9\n"),
    "units": table(header="date,cases\n(day),(persons)"),
    "tags": table(header="date,cases\n#date,#affected"),
    "two headers": table(header="When,What\ndate,cases"),
    "merged header": table(header="Date,Reported\n,cases"),
    "total": table(below="Total,19985\n"),
    "footnotes": table(below="\n* As of 2020-04-01, 12 labs, 3 late\nSource: a ministry\n"),
    "blank rows": table("{d},{n}\n,\n  "),
    "trailing separator": table("{d},{n},", "date,cases,"),
    "pandas index": table("{i},{d},{n}", ",date,cases"),
    "R row names": table('"{i}" {d} {n}', '"date" "cases"'),
    "identifiers": table("{d},06,52.1,1000000,{n}", "date,fips,Lat,population,cases"),
    "export date": table("2024-01-01,{d},{n}", "updated,when,cases"),
    "joined downloads": table() + table(),
    "newest first": "date,cases\n" + "\n".join(table().split()[:0:-1]),
    "parts": table("{d.day},{d:%B},{d.year},{n}", "day,month,year,cases"),
    "across": f"place,{','.join(map(str, DAYS))}\nhere,{','.join(map(str, CASES))}",
    "remarks": table('{d},{n},"a; b\nc"', "date,cases,remarks"),
    "thousands commas": table('{d},"{n:,}"'),
    "thousands points": table("{d};{n:,}", "date;cases").replace(",", "."),
    "thousands spaces": table("{d};{n:_}", "date;cases").replace("_", "\u202f"),
    "thousands apostrophes": table("{d};{n:_}", "date;cases").replace("_", "'"),
    "decimal commas": table("{d};{n},0", "date;cases"),
    "spoilt first row": table("{d},{n},5,6", "päivä,cases,a,b")
    .replace("5,6", "no,no", 1)
    .replace("a,b", "id,code"),
    "spans": table("2020-01-01 to {d},{n}"),
    "exponents": table("{d},{n:.4E}"),
    "marked numbers": table("{d},{n}*"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(layout):
    check(LAYOUTS[layout])


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%y", "%y-%m-%d", "%Y/%m/%d"),
        *(
            "%Y%m%d",
            "%d%m%Y",
            "w/e %d/%m/%Y",
            "%d %b %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%B %d, %Y",
            "%A, %d %B %Y",
            "%G-W%V-%u",
        ),
        *("%Y-%m-%dT23:30:00-05:00", "%Y/%m/%d 00:00:00+00", "%m/%d/%Y 12:00:00 AM"),
        *("%Y年%m月%d日", "%d. März %Y", "%d de marzo de %Y"),
    ],
)
def test_dates(form):
    check(table('"{d:' + form + '}",{n}'))


def test_dates_as_serial_numbers_and_unix_times():
    for start, step, note in ((43898, 1, "serial"), (1583625600, 86400, "Unix")):
        rows = "".join(f"{start + step * at},{n}\n" for at, n in enumerate(CASES))
        assert note in check("date,cases\n" + rows)


def test_dates_that_a_spreadsheet_half_swapped():
    cells = [date(2020, d.day, 3) if d.day < 13 else f"{d:%d/%m/%Y}" for d in DAYS]
    assert "swapped" in check(workbook(a=[("date", "cases"), *zip(cells, CASES, strict=True)]))


@pytest.mark.parametrize(
    ("encoding", "place"),
    [
        *((name, "Thüringen") for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("latin-1", "São Tomé e Príncipe"),
        ("cp1251", "Московская область"),
        ("cp1250", "Łódź"),
        ("cp932", "東京都の感染者"),
        ("gb18030", "湖北省武汉市"),
        ("cp949", "서울특별시"),
        ("mac_roman", "Thüringen"),
    ],
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings(encoding, place, end):
    text = table(f"{{d}},{place},{{n}}\n{{d}},other,1", "date,place,cases")
    check(text.replace("\n", end).encode(encoding), where={"place": place})


def test_a_stray_byte_does_not_spoil_utf8():
    text, note = decode_noting("γ β µ ".encode() + b"\xe9", "m")
    assert text == "γ β µ é" and "1 stray byte" in note


def test_containers(tmp_path):
    raw = table().encode()
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("cases.csv", raw)
    (misnamed := tmp_path / "cases.XLS").write_bytes(raw)
    indexed = FRAME.set_index("date")
    parquets = FRAME.to_parquet(), indexed.to_parquet(), FRAME.astype(str).to_parquet()
    for source in (gzip.compress(raw), zipped.getvalue(), misnamed, io.BytesIO(raw), *parquets):
        check(source)
    frames = FRAME[::-1], FRAME.astype(str), FRAME.convert_dtypes(), FRAME.to_dict("list")
    series = indexed.cases, indexed.cases.to_period("D"), pd.Series(CASES, DAYS)
    for source in (*frames, indexed, indexed.T, indexed.tz_localize("Asia/Tokyo"), *series):
        check(source)


def test_a_stored_fraction_is_never_taken_for_thousands():
    values = [900, 1.125, 2.375, 3.625]
    book = workbook(a=[("day", "rate"), *enumerate(values)])
    for source in (book, pd.Series(values)):
        assert js.read_counts(source).values.tolist() == values


def test_the_sheet_with_the_table_is_found():
    rows = [
        ("date", "cases"),
        *((datetime(d.year, d.month, d.day, 18), n) for d, n in zip(DAYS, CASES, strict=True)),
    ]
    about = [("About",), ("Updated", date(2024, 1, 1)), ("Rows", 9)]
    assert "sheet 'data'" in check(workbook(about=about, data=[("Title",), (), *rows], empty=[]))
    both = workbook(north=rows[:5], south=rows)
    with pytest.raises(js.DataError, match="sheet") as raised:
        js.read_counts(both)
    assert raised.value.candidates == ("north", "south")
    check(both, sheet="SOUTH")
    check(both, sheet=2)


def test_a_merged_label_belongs_to_each_row():
    book = openpyxl.Workbook()
    for row in [("place", "date", "cases"), *zip(["a"] * 9, DAYS, CASES, strict=True)]:
        book.active.append(row)
    book.active.merge_cells("A2:A10")
    book.save(saved := io.BytesIO())
    check(saved.getvalue(), where={"place": "a"})


def test_names_that_repeat_take_their_group():
    text = table("{d},1,2,{n},3", ",North,,South,\ndate,cases,deaths,cases,deaths")
    check(text, value="south cases")


@pytest.mark.parametrize(
    ("text", "options", "ends"),
    [
        ("week,n\n2020-W53,1\n2021-W01,2", {}, ["2021-01-03", "2021-01-10"]),
        ("year_week,n\n2021-01,1\n2021-02,2", {}, ["2021-01-10", "2021-01-17"]),
        ("epiweek,n\n202053,1\n202101,2", {}, ["2021-01-02", "2021-01-09"]),
        ("year,week,n\n2014,53,1\n2015,1,2", {}, ["2015-01-03", "2015-01-10"]),
        ("year,week,n\n2015,1,1\n2015,2,2", {}, ["2015-01-04", "2015-01-11"]),
        ("year,week,n\n2015,1,1\n2015,2,2", {"weeks": "mmwr"}, ["2015-01-10", "2015-01-17"]),
        ("year,week,n\n2015,1,1\n2015,2,2", {"time": "week"}, ["2015-01-04", "2015-01-11"]),
        ("a,b,n\n2015,1,1\n2015,2,2", {"time": "a,b"}, ["2015-01-04", "2015-01-11"]),
        ("place,2021-W01,2021-W02\na,1,2", {}, ["2021-01-10", "2021-01-17"]),
        (
            "from,to,n\n2021-01-04,2021-01-10,1\n2021-01-11,2021-01-17,2",
            {},
            ["2021-01-10", "2021-01-17"],
        ),
    ],
)
def test_weeks_are_dated_by_their_last_day(text, options, ends):
    counts = js.read_counts(text.encode(), **options)
    assert (counts.times.astype(str).tolist(), counts.spacing) == (ends, 7)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0 5\n1 9\n2 4", [0, 1, 2]),
        ("5,0\n9,1\n4,2", [0, 1, 2]),
        ("0,5;5\n1,0;9\n1,5;4", [0.5, 1, 1.5]),
        ("päivä,tapaukset\n1,5\n2,9\n7,4", [1, 2, 7]),
        ("when,n\nDay 1,5\nDay 2,9\nDay 3,4", [1, 2, 3]),
        ("days since first case,cases per day\n3,4\n1,5\n2,9", [1, 2, 3]),
        ("week,n\n51,5\n52,9\n1,4", [51, 52, 53]),
        ("country,2018,2019,2020\nhere,5,9,4", [2018, 2019, 2020]),
        ("place,day 1,day 2,day 3\nhere,5,9,4", [1, 2, 3]),
        ("place,week 51,week 52,week 1\nhere,5,9,4", [51, 52, 53]),
        ("week,2020\n1,5\n2,9\n3,4", [1, 2, 3]),
        ("cases\n5,0\n9,0\n4,0", [1, 2, 3]),
        ("cases\n5\n9\n\n4", [1, 2, 4]),
        ("5\n9\n4", [1, 2, 3]),
        ("Flu in town 3 of 7\nday cases\n1 5\n2 9\n3 4\nSource: table 2", [1, 2, 3]),
    ],
)
def test_numbered_times(text, times):
    counts = js.read_counts(text.encode())
    assert (counts.times.tolist(), counts.values.tolist()) == (times, [5, 9, 4])


@pytest.mark.parametrize(
    "mark", ["", "NA", "n/a", "-", "..", "#N/A", "#DIV/0!", "<5", "withheld", "-999"]
)
@pytest.mark.parametrize("row", [0, 1, 3])
def test_missing_is_not_zero(mark, row):
    cells, expected = ["5", "0", "7", "2"], [5, 0, 7, 2]
    cells[row], expected[row] = mark, np.nan
    text = "day,cases\n" + "".join(f"{day},{cell}\n" for day, cell in enumerate(cells))
    counts = js.read_counts(text.encode(), missing=-999)
    np.testing.assert_equal(counts.values, expected)
    assert "missing, not zero" in counts.notes[0]


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", "1 1.250 1.562 1.953", [1, 1.25, 1.562, 1.953]),
        ("\t", "1 1.250 1.562 1.953", [1, 1.25, 1.562, 1.953]),
        (";", "1 1,250 2 1,953", [1, 1.25, 2, 1.953]),
        (",", "1.143 3 4.571 120 200.429", [1.143, 3, 4.571, 120, 200.429]),  # means of 7 days
        (";", "0,143 3 4,571 950 990,429", [0.143, 3, 4.571, 950, 990.429]),
        (",", "870 1.120 1.562 2.953 990", [870, 1120, 1562, 2953, 990]),
        (";", "870 1,121 1,562", [870, 1121, 1562]),
        (",", '2 "1,121" "1,562"', [2, 1121, 1562]),
        (",", "3 4.571 950 1.143 2.286", None),
        (";", "1 1.251 1.562", None),
    ],
)
def test_three_decimals_are_not_taken_for_thousands(separator, cells, values):
    rows = [f"{day}{separator}{cell}" for day, cell in enumerate(cells.split())]
    raw = "\n".join([f"day{separator}cases", *rows]).encode()
    if values is None:
        with pytest.raises(js.AmbiguousDataError, match="--decimal"):
            js.read_counts(raw)
    else:
        assert js.read_counts(raw).values.tolist() == values


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.integers(0, 10**8), min_size=2, max_size=12),
    st.sampled_from(
        [(",", "", "."), (",", ",", "."), (";", ".", ","), ("\t", " ", ","), (";", "", ".")]
    ),
    st.sampled_from([0, 1, 2, 4]),
    st.randoms(),
)
def test_any_numbers_read_rightly_or_are_called_ambiguous(numbers, style, places, random):
    separator, thousands, mark = style
    values = [number / 10**places for number in numbers]
    cells = [f"{v:_.{places}f}".replace(".", mark).replace("_", thousands) for v in values]
    rows = [f'{day}{separator}"{cell}"' for day, cell in enumerate(cells)]
    random.shuffle(rows)
    raw = "\n".join([f"day{separator}cases", *rows]).encode()
    assert js.read_counts(raw, decimal=mark).values.tolist() == values
    try:
        assert js.read_counts(raw).values.tolist() == values
    except js.DataError as error:
        assert error.option == "decimal" and places == 0


@pytest.mark.parametrize(
    ("months", "ends"),
    [
        (["Nov-99", "Dec-99", "Jan-00"], ["1999-11-30", "1999-12-31", "2000-01-31"]),
        (["Oct-68", "Nov-68", "Dec-68"], ["2068-10-31", "2068-11-30", "2068-12-31"]),
    ],
)
def test_december_stays_in_its_year_of_two_digits(months, ends):
    counts = js.read_counts({"month": months, "cases": [5, 3, 4]})
    assert counts.times.astype(str).tolist() == ends
    assert counts.values.tolist() == [5, 3, 4]


@pytest.mark.parametrize(("last", "noted"), [(4, True), (0, False)])
def test_a_dash_that_may_be_zero_is_noted(last, noted):
    counts = js.read_counts(f"day,n\n1,5\n2,-\n3,-\n4,{last}".encode())
    np.testing.assert_equal(counts.values, [5, np.nan, np.nan, last])
    assert any("'-' may stand for it" in note for note in counts.notes) == noted
