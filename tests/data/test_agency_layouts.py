"""Synthetic files, laid out as health agencies lay theirs out. Each holds the counts 5, 9 and 4."""

import pytest

import jaxseir as js

DAYS = ["2020-03-30", "2020-03-31", "2020-04-01"]
SUNDAYS = ["2023-12-24", "2023-12-31", "2024-01-07"]
SATURDAYS = ["2023-12-23", "2023-12-30", "2024-01-06"]
MONTHS = ["2020-11-30", "2020-12-31", "2021-01-31"]

# The ISO week of Monday 29 December 2014 is in 2015, and its MMWR week is in 2014.
FLUNET = """\
COUNTRY,ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK,INF_A,INF_B,ISOYW,MMWRYW
X,2014-12-22,2014,52,2014,52,5,1,201452,201452
X,2014-12-29,2015,1,2014,53,9,1,201501,201453
X,2015-01-05,2015,2,2015,1,4,1,201502,201501"""
FLUNET_ISO = ["2014-12-28", "2015-01-04", "2015-01-11"]
FLUNET_MMWR = ["2014-12-27", "2015-01-03", "2015-01-10"]

LAYOUTS = {
    "UKHSA: a date beside its year, month and week": (
        """geography,metric,sex,age,year,month,epiweek,date,metric_value
        England,casesByDay,all,all,2020,3,14,2020-03-30,5.0
        England,casesByDay,all,all,2020,3,14,2020-03-31,9.0
        England,casesByDay,all,all,2020,4,14,2020-04-01,4.0""",
        {},
        DAYS,
    ),
    "OWID: the world among its countries": (
        """Entity,Code,Day,Daily new cases
        World,OWID_WRL,2020-03-30,70
        Italy,ITA,2020-03-30,5
        Italy,ITA,2020-03-31,9
        Italy,ITA,2020-04-01,4""",
        {"where": {"entity": "Italy"}},
        DAYS,
    ),
    "SPF: codes for places and sexes": (
        """"dep";"sexe";"jour";"hosp";"rea"
        "2A";0;2020-03-30;5;0
        "2A";1;2020-03-30;2;0
        "01";0;2020-03-30;7;0
        "2A";0;2020-03-31;9;0
        "2A";0;2020-04-01;4;0""",
        {"value": "hosp", "where": {"dep": "2A", "sexe": 0}},
        DAYS,
    ),
    "SPF: weeks with an S": (
        "fra;week;P\nFR;2023-S51;5\nFR;2023-S52;9\nFR;2024-S01;4",
        {},
        SUNDAYS,
    ),
    "FluNet: ISO weeks": (FLUNET, {"value": "INF_A", "time": "ISO_WEEK"}, FLUNET_ISO),
    "FluNet: MMWR weeks": (FLUNET, {"value": "INF_A", "time": "MMWR_WEEK"}, FLUNET_MMWR),
    "FluNet: ISO codes": (FLUNET, {"value": "INF_A", "time": "ISOYW"}, FLUNET_ISO),
    "FluNet: MMWR codes": (FLUNET, {"value": "INF_A", "time": "MMWRYW"}, FLUNET_MMWR),
    "NNDSS: values under the name of a week": (
        """Reporting Area,Current MMWR Year,MMWR WEEK,Current week,Previous 52 week Max
        TEXAS,2023,51,5,30
        TEXAS,2023,52,9,30
        TEXAS,2024,1,4,30""",
        {"value": "Current week"},
        SATURDAYS,
    ),
    "CDC: the dates of updates beside the weeks": (
        """date_updated,start_date,end_date,new_cases
        12/28/2023,12/17/2023,12/23/2023,5
        01/04/2024,12/24/2023,12/30/2023,9
        01/12/2024,12/31/2023,01/06/2024,4""",
        {},
        SATURDAYS,
    ),
    "Delphi: the dates of releases beside the weeks": (
        "release_date,epiweek,num_ili\n2024-03-01,202351,5\n2024-03-08,202352,9\n2024-03-15,202401,4",
        {},
        SATURDAYS,
    ),
    "FluSurv: a season that looks like a month": (
        "SEASON,MMWR-YEAR,MMWR-WEEK,RATE\n2009-10,2009,51,5\n2009-10,2009,52,9\n2010-11,2010,51,4",
        {},
        ["2009-12-26", "2010-01-02", "2010-12-25"],
    ),
    "Canada: day first with hyphens": (
        "pruid,prname,date,numtoday\n1,X,30-03-2020,5\n1,X,31-03-2020,9\n1,X,01-04-2020,4",
        {"value": "numtoday"},
        DAYS,
    ),
    "Brazil: a state's row has no town": (
        """estado;municipio;data;semanaEpi;casosNovos
        SP;;2020-03-30;14;5
        SP;Santos;2020-03-30;14;1
        SP;;2020-03-31;14;9
        SP;;2020-04-01;14;4""",
        {"where": {"estado": "SP", "municipio": ""}},
        DAYS,
    ),
    "Brazil: epidemiological weeks": ("SE,casos\n202401,4\n202352,9\n202351,5", {}, SATURDAYS),
    "Japan: year and week": ("年,週,報告数\n2023,51,5\n2023,52,9\n2024,1,4", {}, SUNDAYS),
    "Japan: the day of the month under 'date'": (
        "year,month,date,positive\n2020,3,30,5\n2020,3,31,9\n2020,4,1,4",
        {},
        DAYS,
    ),
    "Korea: year and week": ("연도,주,cases\n2023,51,5\n2023,52,9\n2024,1,4", {}, SUNDAYS),
    "Switzerland: weeks under 'datum'": (
        "datum,entries\n202351,5\n202352,9\n202401,4",
        {},
        SUNDAYS,
    ),
    "Eurostat: weeks as columns, with flags": (
        "geo\t2023-W51 \t2023-W52 \t2024-W01\nAT\t5 \t9 e\t4 p",
        {},
        SUNDAYS,
    ),
    "Australia: a list of cases with postcodes": (
        "notification_date,postcode\n"
        + "".join(
            f"{day},2{k:03}\n" for day, n in zip(DAYS, (5, 9, 4), strict=True) for k in range(n)
        ),
        {},
        DAYS,
    ),
    "months as a spreadsheet shows them": ("month,cases\nNov-20,5\nDec-20,9\nJan-21,4", {}, MONTHS),
    "months as numbers": ("date,cases\n202011,5\n202012,9\n202101,4", {}, MONTHS),
    "months as their first and last days": (
        """from,to,cases
        2020-11-01,2020-11-30,5
        2020-12-01,2020-12-31,9
        2021-01-01,2021-01-31,4""",
        {},
        MONTHS,
    ),
    "months by number, under a name that is not known": (
        "rok,miesiac,n\n2020,11,5\n2020,12,9\n2021,1,4",
        {"time": "rok,miesiac"},
        MONTHS,
    ),
    "months by name, under a name that is not known": (
        "a,b,n\n2020,Jan,5\n2020,Feb,9\n2020,Mar,4",
        {"time": "a,b"},
        ["2020-01-31", "2020-02-29", "2020-03-31"],
    ),
    "a year given once, beside its first week": (
        "year,week,town,cases\n2023,51,a,5\n,52,a,9\n,52,b,1\n2024,1,a,4\n,1,b,2",
        {"where": {"town": "a"}},
        SUNDAYS,
    ),
    "SAS: dates with a time": (
        "date,cases\n30MAR2020:00:00:00,5\n31MAR2020:00:00:00,9\n01APR2020:00:00:00,4",
        {},
        DAYS,
    ),
    "Sweden: year and week": ("år,veckonummer,antal\n2023,51,5\n2023,52,9\n2024,1,4", {}, SUNDAYS),
    "Finland: weeks in words": (
        "Aika;val\nVuosi 2023 Viikko 51;5\nVuosi 2023 Viikko 52;9\nVuosi 2024 Viikko 01;4",
        {},
        SUNDAYS,
    ),
    "China: weeks in one cell": (
        "周次,病例数\n2023年第51周,5\n2023年第52周,9\n2024年第1周,4",
        {},
        SUNDAYS,
    ),
    "PAHO: year and EW": ("Year,EW,Cases\n2023,51,5\n2023,52,9\n2024,1,4", {}, SATURDAYS),
    "ONS: week numbers over their dates": (
        """Week number,51,52,1
        Week ended,2023-12-24,2023-12-31,2024-01-07
        Deaths,5,9,4
        Births,7,7,8""",
        {"value": "deaths"},
        SUNDAYS,
    ),
    "an age band is no year": (
        "day,under 5 years\n2020-03-30,5\n2020-03-31,9\n2020-04-01,4",
        {},
        DAYS,
    ),
    "a remark in the margin": (
        "date,cases,,,\n2020-03-30,5,,,\n2020-03-31,9,,,2020\n2020-04-01,4,,,",
        {"value": "cases"},
        DAYS,
    ),
    "a row a year, a column a month": (
        "Cases by month\nYear,Jan,Feb,Nov,Dec,Total\n2020,,,5,9,14\n2021*,4,,,,4\nTotal,4,,5,9,18",
        {},
        MONTHS,
    ),
    "a row a year and a place, a column a month": (
        "UF;Ano;Jan;Nov;Dez\nSP;2020;;5;9\nSP;2021;4;;\nRJ;2020;1;2;3",
        {"where": {"uf": "SP"}, "value": "casos"},
        MONTHS,
    ),
    "a row a year and a measure, a column a month": (
        "year,what,Jan,Nov,Dec\n2020,cases,,5,9\n2020,deaths,0,1,1\n2021,cases,4,,",
        {"value": "Cases"},
        MONTHS,
    ),
    "a row a year, a column a week": (
        "Year,Week 1,Week 51,Week 52,Week 53\n2023,,5,9,\n2024,4,,,",
        {},
        SUNDAYS,
    ),
    "a row an MMWR year, a column a numbered week": (
        f"MMWR year,{','.join(map(str, range(1, 53)))}\n2023{',' * 51}5,9\n2024,4{',' * 51}",
        {},
        SATURDAYS,
    ),
    "a row a month, a column a year": (
        "Month,2020,2021\nJanuary,,4\nNovember,5,\nDecember,9,",
        {},
        MONTHS,
    ),
    "the same with a blank corner": (",Jan,Nov,Dec\n2020,,5,9\n2021,4,,", {}, MONTHS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(layout):
    text, options, times = LAYOUTS[layout]
    counts = js.read_counts(text.encode(), **options)
    assert (counts.times.astype(str).tolist(), counts.values.tolist()) == (times, [5, 9, 4])
