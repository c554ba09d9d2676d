"""Tables of members, faults in workbooks, and job files, as people save them. All are synthetic."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxseir as js
from jaxseir.data.columns import read_columns
from jaxseir.data.io import plain
from jaxseir.jobs.files import read_job

KNOWN = ["S", "beta", "x", "d1", "r", "R"]


def read(text):
    columns, notes = read_columns(text.replace("|", "\n").encode(), KNOWN)
    return {name: column.tolist() for name, column in columns.items()}, " ".join(notes)


def workbook(*rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("S,beta|250000,0.3|800000,0.4|,|  ", ""),
        ("beta\tS|0,3\t250 000|0,4\t800 000", ""),
        ('"","S","beta"|"1",250000,0.3|"2",8e+05,0.4', ""),
        ("S,beta|250000,0.3|S,beta|800000,0.4", ""),
        ('S,beta|"250,000",0.3|"800,000",0.4', "'250,000' as 250000"),
        ("sep=;|S;beta|250.000;0,3|800.000;0,4", "'250.000' as 250000"),
        ("Members||s,BETA|250000,0.3|800000,0.4", "'s' as 'S'"),
        ("id,S,beta,why|1,250000,0.3,low|2,800000,0.4,high", "left out the column 'why'"),
        ("name,S,beta|a,250000,0.3|b,800000,0.4|Total,1050000,0.7", "'Total'"),
    ],
)
def test_forms_of_one_table(text, note):
    columns, notes = read(text)
    assert columns == {"S": [250_000, 800_000], "beta": [0.3, 0.4]}
    assert note in notes if note else not notes


def test_one_column_with_decimal_commas():
    assert read("beta|0,3|1,5")[0] == {"beta": [0.3, 1.5]}


def test_one_column_in_parquet():
    columns, notes = read_columns(pd.DataFrame({"beta": [0.3, 0.4]}).to_parquet(), KNOWN)
    assert (list(columns), columns["beta"].tolist(), notes) == (["beta"], [0.3, 0.4], [])


def test_names_that_look_like_values():
    assert read("x,d1,r|1,2,3|4,5,6") == ({"x": [1, 4], "d1": [2, 5], "r": [3, 6]}, "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S;R|250.000;10|800.000;20", "line 2: '250.000' may be 250 or 250000"),
        ("S,beta|1,0.3|2,", "line 3: 'beta' has a blank"),
        ("S,beta|1,30%|2,40%", "'30%' where a plain number"),
        ("S,bta|1,0.3|2,0.4", "Did you mean 'beta'"),
        ("S,S|1,0.3|2,0.4", "two columns of one name"),
        ("1,0.3|2,0.4", "has no name"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(js.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: rows.to_csv().encode(),
        lambda rows: rows.to_csv(sep=";", decimal=",").encode(),
        pd.DataFrame.to_parquet,
    ],
)
def test_long_tables_keep_every_digit(write, monkeypatch):
    rows = pd.DataFrame(np.random.default_rng(0).lognormal(0, 9, (50, 2)), columns=["S", "beta"])
    for long in (10**9, 500):
        monkeypatch.setattr(plain, "LONG", long)
        assert (plain.plain_columns(write(rows), 10**6) is None) == (long > 500)
        columns, notes = read_columns(write(rows), KNOWN)
        assert pd.DataFrame(columns).equals(rows) and not notes


def test_a_few_thousands_among_whole_numbers():
    for separator, cell in (("\t", '"1,340"'), ("\t", "1.340"), (";", "1.345"), ("|", "1,345")):
        rows = enumerate(["12", cell, "0", "27"])
        text = "\n".join(f"{day}{separator}{n}" for day, n in [("day", "cases"), *rows])
        counts = js.read_counts(text.encode())
        assert counts.values[1] == 1340 + int(cell.strip('"')[-1])
        assert "read numbers such as" in " ".join(counts.notes)


def test_serial_dates_count_from_the_workbooks_own_epoch():
    first = (np.datetime64("2020-03-01") - np.datetime64("1904-01-01")).astype(int).item()
    rows = [(first + day, day + 3) for day in range(3)]
    counts = js.read_counts(workbook(("date", "cases"), *rows, epoch=CALENDAR_MAC_1904))
    assert str(counts.times[0]) == "2020-03-01"


@pytest.mark.parametrize(("cell", "named"), [("#REF!", "'#REF!'"), ("=B2+1", "no stored value")])
@pytest.mark.parametrize("row", [0, 1, 3])
def test_faulty_cells_are_named(cell, named, row):
    rows = [(day + 1, cell if day == row else 5) for day in range(4)]
    counts = js.read_counts(workbook(("day", "cases"), *rows))
    assert np.flatnonzero(np.isnan(counts.values)).tolist() == [row]
    assert named in " ".join(counts.notes) and "blank" not in " ".join(counts.notes)
    with pytest.raises(js.DataError, match=f"row {row + 2}: 'beta' has .*{named}"):
        read_columns(workbook(("S", "beta"), *rows), KNOWN)


@pytest.mark.parametrize("value", [None, "cases"])
@pytest.mark.parametrize(
    "rows", [[(1, "=1+1"), (2, "=2+2")], [(1, 5), ("=A2+1", 6), ("=A3+1", 9)], [("=1", "=2")]]
)
def test_a_column_of_formulas_with_no_values_is_refused(rows, value):
    with pytest.raises(js.DataError, match=r"no stored value\. Open the workbook"):
        js.read_counts(workbook(("day", "cases"), *rows), value=value)


def test_a_models_table_says_which_rows_it_lacks(tmp_path):
    (path := tmp_path / "m.csv").write_text("day,m\n0,1\n7,\n14,0.5\n")
    with pytest.warns(js.ResultWarning, match="no value at time 7"):
        js.load_model({"extends": "sir", "tables": {"m": {"file": str(path)}}})


JOB = {"task": "simulate", "model": "a//b,}", "times": [0, 1]}


@pytest.mark.parametrize(
    "text",
    [
        f"```json\n{json.dumps(JOB)}\n```\n",
        '// mine\n{"task": "simulate", /* a */ "model": "a//b,}", "times": [0, 1,], // b\n}',
        '```toml\ntask\xa0= “simulate”\nmodel = "a//b,}"\ntimes = [0, 1]\n```',
    ],
)
def test_job_files_as_they_are_pasted(tmp_path, text):
    (path := tmp_path / "job").write_text(text, "utf-8")
    assert read_job(path) == JOB


def test_a_job_may_not_give_a_key_twice(tmp_path):
    (path := tmp_path / "job.json").write_text('{"values": {"beta": 0.3, "beta": 0.5}}')
    with pytest.raises(js.InputError, match="'beta' is given twice"):
        read_job(path)
