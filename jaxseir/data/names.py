"""What the names of columns and the labels of rows suggest, in the commonest languages."""

import re
import unicodedata


def folded(text: str) -> str:
    """Text without its letter case and its accents."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(text.casefold().split())


def words(name: str) -> str:
    """`dateRep`, `DATE_REP` and `Date rep.` are all `date rep`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name[:300])
    return " ".join(re.findall(r"[^\W_]+", folded(spaced)))


class _Names:
    """The names that have one of some words."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(rf"(?<!\w)(?:{'|'.join(pattern.split())})(?!\w)")

    def __contains__(self, name: str) -> bool:
        return bool(self._pattern.search(words(name)))


_TIMES = {
    "date": _Names(
        r"date\w* \w*date \w*datum data datahora fecha dt dato timestamp дата \w*日[期付]"
    ),
    "week": _Names(
        r"\w*weeks? weekn\w+ wk \w*woche kw semana semaine settimana vecka uke uge se sem"
    ),
    "day": _Names(r"days? t time tage? dias? jours? giorno dag zeit tiempo temps step день"),
    "month": _Names(r"months? \w*monat mes mois mese maand"),
    "year": _Names(r"\w*years? yr \w*jahr ano anio anno annee jaar год"),
}
COUNTS = _Names(
    r"\w*cases \w*counts? deaths? \w*total\w* values? n new cum\w* incidence confirmed positives? "
    r"admissions casos casi cas \w*falle \w*faelle \w*zahl\w* aantal infected infections reports "
    r"hospitali[sz]ed recovered tests rate average avg mean per"
)
IDENTIFIERS = _Names(
    r"id \w+\sid geoid uid objectid fid no$ nr$ case\snumber ^case$ code\w* codice cod fips iso\d? "
    r"zip index unnamed ^row$ lat\w*de lat long lon lng longitude ^pop(ulation)?(\s?data)?\s?\d*$ "
    r"^age(\s(group|years|in\syears))?$ ^edad$ ^alter$ ^idade$ ^location$ ^region$ ^district$ ^sex$"
)
MEASURES = _Names(
    r"indicator measure metric variable target type series statistic unit status quantile source "
    r"version scenario model level"
)
TOTALS = _Names(
    r"\w*totals? totale[sn]? totaal sum summe suma all alle overall \w*gesamt\w* both ^persons$ "
    r"todos todas tous toutes tutti ensemble national nacional nationwide statewide world global "
    r"итого всего 合[计計] [总総][计計数] 全国 합계"
)
MMWR = _Names(
    r"mmwr\w* epi epiweeks? epidemiologica cdc ili ilitotal ilinet nrevss total\sspecimens"
)
ISO = _Names(r"iso\w*")
STARTS = _Names(r"\w*start\w* begin\w* commencing")


def time_role(name: str) -> str | None:
    """Whether a column's name says date, week, day, month or year."""
    said = words(name)
    if re.search(r"day ?of ?(the )?week|weekday|\d ?(day|tag|week)|(day|week)s? ?\d", said):
        return None
    if name in COUNTS and " since " not in said:
        return None
    return next((role for role, known in _TIMES.items() if name in known), None)
