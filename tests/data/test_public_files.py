"""Files as agencies published them, against figures that were worked out independently."""

import numpy as np
import pandas as pd
import pytest

import jaxseir as js
from jaxseir.data import AmbiguousDataError
from jaxseir.data.tables import read_table

# fmt: off
FILES = [
    ("agency/jhu_confirmed_global.csv", None, {"Country/Region": "Canada"},
     1129, "2020-01-22", "2023-02-23", "last", 4_599_334, "summed up to 16 rows"),
    ("agency/nyt_us_states.csv", "cases", {"state": "Virginia"},
     1112, "2020-03-07", "2023-03-23", "last", 2_298_300, "look cumulative"),
    ("agency/italy_dpc_andamento_nazionale.csv", "nuovi_positivi", None,
     1781, "2020-02-24", "2025-01-08", "sum", 26_661_679, ""),
    ("agency/ecdc_2020-04-10.csv", "cases", {"geoId": "NA"},
     27, "2020-03-15", "2020-04-10", "sum", 16, "day first"),
    ("agency/ecdc_2020-06-22_semicolon.csv", "cases", {"geoId": "ES"},
     174, "2019-12-31", "2020-06-21", "sum", 246_272, "2 negative values"),
    ("agency/ecdc_2020-04.xlsx", "cases", {"geoId": "DE"},
     93, "2019-12-31", "2020-04-01", "sum", 67_366, ""),
    ("agency/who_global_2020-06.csv", "New_cases", {"Country_code": "IT"},
     149, "2020-01-29", "2020-06-25", "sum", 239_410, ""),
    # The Saturdays that end MMWR weeks 40 of 2020 and 16 of 2025.
    ("agency/cdc_ilinet_national_2020_2025.csv", "ILITOTAL", None,
     238, "2020-10-03", "2025-04-19", "sum", 13_804_328, "MMWR weeks"),
    # The Sundays that end 2020-W01 and 2026-W25.
    ("agency/rki_influenza_isoweek.tsv", "Fallzahl", {"Region": "Thüringen", "Altersgruppe": "00+"},
     271, "2020-01-05", "2026-06-21", "sum", 57_372, "missing, not zero"),
    ("agency/saopaulo_hospital_semicolon_decimalcomma.csv", "pacientes_uti_mm7d",
     {"nome_drs": "Estado de São Paulo"},
     1277, "2020-05-19", "2023-11-18", "sum", 3_816_308.44, "'2268,43' as 2268.43"),
    ("agency/spain_isciii_latin1_footnotes.csv", "PCR+", {"CCAA": "MD"},
     91, "2020-02-20", "2020-05-20", "last", 67_049, "below the table"),
    ("agency/flusight_target_hospital_admissions.csv", "value", {"location": "06"},
     230, "2022-02-05", "2026-06-27", "sum", 111_915, ""),
    ("outbreaks/zika_girardot_2015.csv", "Cases", None,
     93, "2015-10-19", "2016-01-22", "sum", 1936, "3 rows missing"),
]
# fmt: on


@pytest.mark.parametrize("case", FILES, ids=lambda case: case[0])
def test_agency_file(data, case):
    file, value, where, rows, first, last, check, figure, note = case
    counts = js.read_counts(data / file, value=value, where=where)
    known = np.isfinite(counts.values)
    assert known.sum() == rows
    assert counts.times[known][[0, -1]].astype(str).tolist() == [first, last]
    found = counts.values[-1] if check == "last" else np.nansum(counts.values)
    assert found == pytest.approx(figure, abs=1e-6)
    assert note in "\n".join(counts.notes)


def test_list_of_cases(data):
    file = data / "agency/hongkong_covid_linelist_2020.csv"
    counts = js.read_counts(file, time="Date of onset")
    assert (counts.values.sum(), counts.values.max()) == (780, 43)
    assert counts.times[[0, -1]].astype(str).tolist() == ["2020-01-18", "2020-04-06"]
    assert any("156 rows with no date" in note for note in counts.notes)
    with pytest.raises(AmbiguousDataError) as raised:
        js.read_counts(file)
    assert raised.value.candidates == ("Report date", "Date of onset")


@pytest.mark.parametrize(
    ("file", "value", "where"),
    [
        ("rki_influenza_isoweek.tsv", "Fallzahl", {"Region": "Thüringen"}),
        ("rki_influenza_isoweek.tsv", "Fallzahl", {"Altersgruppe": "00+"}),
        ("saopaulo_hospital_semicolon_decimalcomma.csv", "internacoes_7d", None),
    ],
)
def test_totals_among_parts_are_not_summed(data, file, value, where):
    with pytest.raises(AmbiguousDataError, match="total") as raised:
        js.read_counts(data / "agency" / file, value=value, where=where)
    assert raised.value.option == "where"


def test_two_falls_are_named_and_the_total_is_kept(data):
    file = data / "agency/jhu_confirmed_global.csv"
    counts = js.read_counts(file, where={"Country/Region": "Canada"}, kind="cumulative")
    assert counts.per_period.min() == 0 and counts.per_period.sum() == 4_599_334
    assert any("2022-04-15" in note and "2022-08-04" in note for note in counts.notes)


@pytest.mark.parametrize(
    ("file", "value", "by", "options"),
    [
        ("nyt_us_states.csv", "deaths", "state", {}),
        ("ecdc_2020-04-10.csv", "deaths", "geoId", {"dayfirst": True}),
        ("flusight_target_hospital_admissions.csv", "weekly_rate", "location_name", {}),
        (
            "saopaulo_hospital_semicolon_decimalcomma.csv",
            "internacoes_7v7",
            "nome_drs",
            {"sep": ";", "decimal": ","},
        ),
    ],
)
def test_every_label_at_once_as_pandas_reads_it(data, file, value, by, options):
    file = data / "agency" / file
    options = options | {"keep_default_na": False, "na_values": {value: ["", "NA"]}}
    frame = pd.read_csv(file, parse_dates=[0], **options)
    found = js.read_counts(file, value=value, by=by)
    assert set(found) == set(frame[by])
    for label, rows in frame.sort_values(frame.columns[0]).groupby(by):
        np.testing.assert_array_equal(found[label].times, rows.iloc[:, 0].to_numpy("M8[D]"))
        np.testing.assert_allclose(found[label].values, rows[value], rtol=1e-12)


def test_every_numeric_column_of_the_outbreaks(data):
    files = sorted((data / "outbreaks").glob("*.csv"))
    assert files
    for file in files:
        frame = pd.read_csv(file)
        for name in frame.iloc[:, 1:].select_dtypes("number").columns.drop("week", errors="ignore"):
            counts = js.read_counts(file, value=name)
            np.testing.assert_allclose(counts.values, frame[name], rtol=1e-14)


def test_unreported_days_are_selected_away(data):
    file = data / "outbreaks/ebola_kikwit_1995.csv"
    assert any("'reporting' is False" in n for n in js.read_counts(file, value="onset").notes)
    counts = js.read_counts(file, value="onset", where={"reporting": True})
    reported = pd.read_csv(file).query("reporting")
    assert counts.times.astype(str).tolist() == reported.date.tolist()
    assert counts.spacing == 1


@pytest.mark.parametrize(
    ("matrix", "people", "size", "radius", "first"),
    [
        ("mistry2021_uk_matrix_18", "mistry2021_uk_population_18", 18, 14.405, 3_677_859),
        ("prem2021_GBR_matrix_16", "prem2021_GBR_population_16", 16, 14.381, 3_924_490),
    ],
)
def test_contacts(data, matrix, people, size, radius, first):
    matrix, people = (read_table(data / f"contacts/{name}.csv") for name in (matrix, people))
    assert (matrix.values.shape, people.values.shape) == ((size, size), (size,))
    assert max(abs(np.linalg.eigvals(matrix.values))) == pytest.approx(radius, abs=5e-4)
    assert people.values[0] == first
    assert matrix.row_labels == matrix.column_labels == people.row_labels
