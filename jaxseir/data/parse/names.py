"""What the names of columns and the labels of rows suggest, in the commonest languages."""

import re
import unicodedata


def folded(text: str) -> str:
    """Text without its letter case and its accents."""
    if not text.isascii():
        bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = unicodedata.normalize("NFC", bare)  # Korean and kana are composed again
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
        r"date\w* \w*date \w*datum data datahora fecha dt dato timestamp дата \w*日[期付] "
        r"\w*年月日 날짜 \w*일자"
    ),
    "week": _Names(
        r"\w*weeks? weekn\w+ weekofyear woy fortnights? (epi|iso|mmwr)?wk(n[or]|num)? "
        r"\w*woche kw semana semanas\sepi\w* semaine settimana vecka "
        r"veckonummer viikko uke uge ew se sem \w*yw yyyyww \w*[週周][別次]? 주차?"
    ),
    "day": _Names(
        r"days? dayof(year|month) doy yday t time tage? dias? jours? giorno dag zeit tiempo temps "
        r"step день 日"
    ),
    "month": _Names(r"months? monthofyear \w*monat mes mois mese maand ym yyyymm 月份? 월"),
    "year": _Names(
        r"\w*years? yr \w*jahr ano anio anno annee jaar ^ar$ vuosi год \w*年[份度]? 연도"
    ),
}
COUNTS = _Names(
    r"\w*cases \w*counts? deaths? \w*total\w* values? n new cum\w* incidence confirmed positives? "
    r"admissions casos casi cas \w*falle \w*faelle \w*zahl\w* aantal infected infections reports "
    r"hospitali[sz]ed recovered tests rate average avg mean per \w+[数數] \w*人次"
)
IDENTIFIERS = _Names(
    r"id \w+\sid geoid uid objectid fid no$ nr$ case\snumber ^case$ code\w* \w*code codice cod "
    r"codigo \w*コード \w*代[碼码] fips iso\d? zip index unnamed ^row$ "
    r"lat\w*de lat long lon lng longitude "
    r"^pop(ulation)?(\s?data)?\s?\d*$ ^age(\s(group|years|in\syears))?$ ^edad$ ^alter$ ^idade$ "
    r"^location$ ^region$ ^district$ ^sex$"
)
MEASURES = _Names(
    r"indicator measure metric variable target type series statistic unit status quantile source "
    r"version scenario model level"
)
DISEASES = _Names(r"diseases? condition erkrankung krankheit enfermedad evento maladie agravo")
RATES = _Names(
    r"rates? per\s?10+k?(\s000)? percent\w* pct \w*inzidenz\w* incidenza taux tasa taxa tasso"
)
TOTALS = _Names(
    r"\w*totals? totale[sn]? totaal sum summe suma all alle overall \w*gesamt\w* both ^persons$ "
    r"todos todas tous toutes tutti ensemble national nacional nationwide statewide world global "
    r"bundesweit итого всего 合[计計] [总総][计計数] 全国 합계"
)
MMWR = _Names(
    r"mmwr\w* epi epiweeks? epidemiologicas? cdc ili ilitotal ilinet nrevss total\sspecimens "
    r"eweek epidem ew se"
)
BOOKKEEPING = _Names(
    r"\w*updated? created modified extracted exported retrieved released? downloaded version versao"
)
SEASONS = _Names(r"\w*season saison temporada stagione")
QUARTERS = _Names(r"quarters? qtr quartal trimestre kwartaal")
ISO = _Names(r"iso\w*")
FORTNIGHTS = _Names(r"bi\s?weeks? fortnights?")
DAYS_OF_YEAR = _Names(r"day\s?of\s?(the\s)?year doy yday")
_STARTS = (
    r"\w*start\w* \w*begin\w* commencing inise from first inicio inizio debut desde von anfang"
)
_ENDS = (
    r"end(s|e|ed|ing)? \w*(week|period|month)end\w* enddate to until through last fi[nm]e? "
    r"hasta bis"
)
STARTS, ENDS = _Names(_STARTS + r" ^week\sof$ ^w\s?c$"), _Names(_ENDS + r" ^w\s?e$")
_EITHER = re.compile(rf"(?<!\w)(?:{'|'.join(f'{_STARTS} {_ENDS}'.split())})(?!\w)")


def are_start_and_end(first: str, second: str) -> bool:
    """Whether two names differ only as `week_start` and `week_ending` do."""
    alike = _EITHER.sub("", words(first)).split() == _EITHER.sub("", words(second)).split()
    return alike and first in STARTS and second in ENDS


def time_role(name: str) -> str | None:
    """Whether a column's name says date, week, day, month or year."""
    said = words(name)
    if re.search(r"day ?of ?(the )?week|weekday|\d ?(day|tag|week)|(day|week)s? ?\d", said):
        return None
    if re.search(r"\b\d\d? ?(yrs?|years?|months?|anos?)$", said):  # an age band
        return None
    if name in COUNTS and " since " not in said:
        return None
    return next((role for role, known in _TIMES.items() if name in known), None)
