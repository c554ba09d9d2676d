"""Synthetic contact matrices and populations, as people save them."""

import pandas as pd
import pytest

import jaxseir as js
from jaxseir.data.tables import read_table

AGES = ("0-4", "5-9", "10+")
MATRIX = [[8, 4, 0.5], [1, 5, 2], [3, 1.5, 6]]
PEOPLE = [20_000, 80_000, 1_500_000]
LABELLED = pd.DataFrame(MATRIX, AGES, AGES)
BARE = pd.DataFrame(MATRIX)


def read(text):
    return read_table(text.replace("|", "\n").encode())


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        (BARE.to_csv(header=False, index=False), None, None),
        (BARE.to_csv(header=False, index=False, sep=" "), None, None),
        (BARE.to_csv(header=False, index=False, sep=";", decimal=","), None, None),
        (BARE.to_csv(), None, None),
        (BARE.to_csv(index=False), None, None),
        (BARE.to_csv(header=False), None, None),
        ('"","V1","V2","V3"|"1",8,4,0.5|"2",1,5,2|"3",3,1.5,6', None, None),
        (LABELLED.to_csv(), AGES, AGES),
        (LABELLED.to_csv(index_label=False), AGES, AGES),
        (LABELLED.to_csv(index=False), None, AGES),
        (LABELLED.to_csv(header=False), AGES, None),
        (LABELLED.iloc[:, ::-1].to_csv(), AGES, AGES),
        (LABELLED.assign(Total=1, note="seen").to_csv() + "Total,1,1,1,1,", AGES, AGES),
        ("Contacts, 2020||" + LABELLED.to_csv(index_label="age") + "|Source: made up", AGES, AGES),
        ("age,0,5,10+|0,8,4,0.5|5,1,5,2|10+,3,1.5,6", ("0", "5", "10+"), ("0", "5", "10+")),
    ],
)
def test_matrices(text, rows, columns):
    table = read(text)
    assert (table.values.tolist(), *table[1:]) == (MATRIX, rows, columns)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("20000|80000|1500000", None),
        ("population|20000|80000|1500000", None),
        ("20000,80000,1500000", None),
        ("0.0,20000.0|1.0,80000.0|2.0,1500000.0", None),
        (pd.Series(PEOPLE).to_csv(), None),
        ("0-4,20000|5-9,80000|10+,1500000", AGES),
        ("0-4,5-9,10+|20000,80000,1500000", AGES),
        ('people,age|"20,000",0-4|"80,000",5-9|"1,500,000",10+|"1,600,000",Total', AGES),
        ("age;people|0-4;20.000|5-9;80.000|10+;1.500.000", AGES),
        ("age,people|0,20000|5,80000|10,1500000", ("0", "5", "10")),
    ],
)
def test_vectors(text, labels):
    table = read(text)
    assert (table.values.tolist(), table.row_labels) == (PEOPLE, labels)


@pytest.mark.parametrize(
    "matrix",
    [[[8, 4], [1, 5]], [[0, 4], [1, 5]], [[0, 1], [1, 0]], [[0, 1, 2], [1, 2, 3], [2, 3, 4]]],
)
def test_a_square_of_small_numbers_has_no_index(matrix):
    assert read("|".join(",".join(map(str, row)) for row in matrix)).values.tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2|3,", "line 2"),
        (",4,1|1,5,2|3,1,6", "line 1"),
        ("n/a,4,1|1,5,2|3,1,6", "line 1"),
        ("about 8,4,1|1,5,2|3,1,6|1,1,1", "'about 8'"),
        ("age,n|a,NaN|b,2|c,3|d,4", "'NaN'"),
        ("age,n|a,2|b,3|c,4|d,", "line 5"),
        ("age,n|a,about 20|b,2|c,3|d,4", "'about 20'"),
        ("a,inf|b,2|c,3|d,4", "'inf'"),
        ("0,|1,|2,|3,", "no values"),
        ("5|6|NA", "line 3"),
        ("from,to,n|a,a,1|a,b,2|b,a,3|b,b,4", "more than once"),
    ],
)
def test_a_value_is_never_skipped(text, message):
    with pytest.raises(js.DataError, match=message):
        read(text)


def test_a_doubtful_decimal_mark_asks_for_no_option_that_a_table_lacks():
    with pytest.raises(js.DataError, match=r"'1.234' may be 1.234 or 1234. Save it with decimal"):
        read("age;n|a;1.234|b;2.500")
