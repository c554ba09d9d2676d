"""The period that each row counts, and the periods that have no row.

| the file has | a row counts |
|---|---|
| A start and an end | From one to the other, both days included. A fit warns of overlaps. |
| Weeks or months by name or number | That one. If rows are all 2 weeks apart, 2 up to its own. |
| Dates that are all a month's first day | The month, quarter or year that begins then. |
| Dates named as `week_start` is, or that begin the weeks beside them | The period from then. |
| Any other times | The commonest gap between rows, up to the row's time. |

With incidence, `times` are the periods' ends. With a level or no `kind`, dates stay as written. A
cumulative count is as of its date, unless the file says that the date begins a period. The first
one counts from 0, or from the row that `since` cut off. A row that comes early counts only the time
since the row before. `absent="zero"` fills each period with no row, from the series' first row to
the file's last time, and a blank cell stays missing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code
from jaxseir.core.records import Record
from jaxseir.data.messages import amount, counted, flag, moment, option_error, too_large
from jaxseir.data.parse import names
from jaxseir.data.parse.dates import Times
from jaxseir.data.series.counts import Counts, commonest, overlaps
from jaxseir.data.series.spans import MONDAY, SUNDAY

MAX_ROWS = 1_000_000


class Dating(NamedTuple):
    """What the user said of periods: their length, which end dates them, and if absent is 0."""

    period: float | None
    dated_by: str | None
    zeros: bool


class _Step(NamedTuple):
    """From one row of a file to the next: a length of time, or some calendar months."""

    size: float
    monthly: bool = False

    def after(self, times: np.ndarray, steps: int | np.ndarray) -> np.ndarray:
        """Months go from a first day to a first day, or from a last to a last."""
        if not self.monthly:
            return times + steps * self.size
        last = _day_of_month(times) > 1
        months = _months(times + last) + steps * int(self.size)
        return months.astype("M8[M]").astype("M8[D]").astype(float) - last

    def between(self, times: np.ndarray) -> np.ndarray:
        """The steps from each time to the next. Half a step over is no further step."""
        return np.ceil(np.diff(_months(times) if self.monthly else times) / self.size - 0.5 - 1e-9)

    def words(self, dated: bool) -> str:
        if self.monthly:
            return counted(self.size, "month")
        return counted(self.size, "day") if dated else amount(self.size)


def dated(counts: Counts, timeline: Times, stated: np.ndarray | None, dating: Dating) -> Counts:
    """Gives each row its period. `stated` holds the first and last days that the file gives."""
    if dating.zeros and counts.kind == "cumulative":
        problem = "an absent row of a cumulative count is not 0, and it adds nothing as it is"
        raise option_error("absent", problem, Code.CONFLICT)
    notes: list[str] = []
    if stated is not None and dating.period is None:
        spans = _from_stated(stated, counts.dated, notes)
        if (np.diff(spans[:, 1]) <= 0).any():
            raise option_error("time", "some periods lie within others, so give the column of ends")
        counts = _with_spans(counts, spans)
        notes += [] if counts.spans is None else overlaps(*counts.spans.T)
        counts = _gaps_as_zeros(counts, notes) if dating.zeros else counts
    else:
        every = np.unique(timeline.values[np.isfinite(timeline.values)])
        step = _step(every, timeline.unit, dating, notes)
        counts = _with_zeros(counts, step, every[-1], notes) if dating.zeros else counts
        if timeline.unit == "week" or (dating.zeros and not step.monthly):
            counts = replace(counts, period=step.size)
        if stated is not None:  # The user's period takes the place of the stated one.
            timeline = replace(timeline, first_days=stated[-1, 1] > counts.times.astype(float)[-1])
        if counts.kind != "level":
            counts = _inferred(counts, timeline, step, dating, notes)
    return replace(counts, notes=(*counts.notes, *notes))


def _from_stated(stated: np.ndarray, dates: bool, notes: list[str]) -> np.ndarray:
    """Both of a period's days belong to it, unless periods meet on a day."""
    firsts, lasts = stated.T
    if (lacking := np.isnan(stated).any(1)).any():
        usual = np.median(np.diff(stated[~lacking])) // 1
        notes.append(f"gave the usual length to {counted(lacking.sum(), 'row')} with one date only")
        firsts[:], lasts[:] = np.where(
            np.isnan(stated.T), [lasts - usual, firsts + usual], stated.T
        )
    meet = len(stated) > 1 and np.mean(firsts[1:] == lasts[:-1]) >= 0.5 and (firsts < lasts).all()
    if not dates and (stated % 1).any() and (firsts < lasts).all():
        return stated
    if not meet:
        return np.c_[firsts - 1, lasts]
    if dates and (_day_of_month(stated) == 1).all():
        notes.append("each period ends as the next begins, so it was read as whole months")
        return stated - 1
    if dates:
        notes.append("each period ends on the day that the next starts, which went to the earlier")
    return stated


def _step(every: np.ndarray, unit: str | None, dating: Dating, notes: list[str]) -> _Step:
    """From all of a file's times, since those of one place may be few and far between."""
    gaps = np.diff(every)
    if dating.period is not None:
        return _Step(dating.period)
    if unit == "week":
        # A year of 53 weeks breaks the rhythm.
        weeks = _stride(gaps[np.diff(_months(every - 3) // 12) == 0] / 7, most=13)
        if weeks > 1:
            notes.append(
                f"rows are {weeks} weeks apart, so each was taken to count the {weeks} weeks that "
                f"end with its own. If it counts one, give {flag('period')} as 7"
            )
        return _Step(7 * weeks)
    firsts, lasts = (unit and (_day_of_month(every + day) == 1).all() for day in (0, 1))
    if unit == "month" or ((firsts or lasts) and gaps.size and gaps.min() >= 28):
        months = _stride(np.diff(_months(every)), most=6 if unit == "month" else 12, fewest=1)
        if unit == "month" and months > 1:
            notes.append(f"each row was taken to count the {months} months that end with its own")
        return _Step(months, monthly=True)
    usual = commonest(gaps)
    # Where most days have no row, the commonest gap may be longer than a row's period.
    weekly = usual >= 7 and np.mean(gaps % usual == 0) >= 0.75
    if dating.zeros and gaps.size and not (gaps % 1).any() and not weekly:
        return _Step(float(np.gcd.reduce(gaps.astype(int))))
    return _Step(usual)


def _stride(gaps: np.ndarray, most: int, fewest: int = 2) -> int:
    """How many weeks or months each row holds: more than 1 only if all the gaps agree."""
    usual = int(commonest(gaps))
    steady = len(gaps) >= fewest and not (gaps % usual).any() and np.mean(gaps == usual) > 0.5
    return usual if steady and usual <= most else 1


def _inferred(
    counts: Counts, timeline: Times, step: _Step, dating: Dating, notes: list[str]
) -> Counts:
    """The periods of rows that have one date each."""
    times = counts.times.astype(float)
    month_firsts = step.monthly and bool((_day_of_month(times) == 1).all())
    # A total is as of its date, unless the file says otherwise.
    guess = month_firsts and counts.kind != "cumulative"
    guess |= timeline.first_days and (step.monthly or step.size >= 7 or dating.period is not None)
    if dating.dated_by == "start" and timeline.unit in ("week", "month"):
        return counts
    if not (dating.dated_by == "start" if dating.dated_by else guess):
        weekly = timeline.unit == "day" and step.size == 7 and not dating.dated_by
        name = " ".join(counts.reading.time if counts.reading else ())
        firsts = [MONDAY, SUNDAY] if names.time_role(name) == "week" else [MONDAY]
        if weekly and name not in names.ENDS and np.isin(times % 7, firsts).all():
            notes.append(
                f"each date was taken as the last day of a week. If it is the first, give "
                f"{flag('dated_by')} as start"
            )
        whole = step.monthly and counts.kind != "cumulative" and not month_firsts
        return _with_spans(counts, np.c_[step.after(times, -1), times]) if whole else counts
    following = step.after(times, 1)
    # The last week of a year may be cut short, or run a day or two over.
    following[:-1] = np.where(step.between(times) <= 1, times[1:], following[:-1])
    if not dating.dated_by:
        notes.append(
            f"each date was taken as the first day of a period of {step.words(counts.dated)}. "
            f"If it is the last, give {flag('dated_by')} as end"
        )
    return _with_spans(counts, np.c_[times, following] - counts.dated)


def _with_spans(counts: Counts, spans: np.ndarray) -> Counts:
    """Counts are dated by their periods' ends. Values of no `kind` may be levels, so stay put."""
    spans = _like(counts, spans)
    counts = counts if counts.kind is None else replace(counts, times=spans[:, 1])
    return counts if counts.kind == "cumulative" else replace(counts, spans=spans)


def _with_zeros(counts: Counts, step: _Step, last: float, notes: list[str]) -> Counts:
    """A row of 0 for each step with none, from the first row to the file's last time."""
    times = counts.times.astype(float)
    absent = step.between(np.append(times, step.after(np.array([last]), 1))) - 1
    row, steps = _expanded(absent)
    added = step.after(times[row], steps)
    notes.append(_zeros_note(steps, step.words(counts.dated)))
    times = _like(counts, np.insert(times, row + 1, added))
    return replace(counts, times=times, **_zeros_after(counts, row))


def _gaps_as_zeros(counts: Counts, notes: list[str]) -> Counts:
    """Rows of 0 between stated periods: of the usual length where that fits, or else one."""
    spans = np.asarray(counts.spans).astype(float)
    gaps = np.append(spans[1:, 0] - spans[:-1, 1], 0).clip(0)
    parts = np.where(gaps % counts.spacing == 0, gaps // counts.spacing, 1)
    row, steps = _expanded(parts)
    length = gaps[row] / parts[row]
    added = spans[row, 1, None] + length[:, None] * np.c_[steps - 1, steps]
    notes.append(_zeros_note(steps, "the stated periods"))
    spans = _like(counts, np.insert(spans, row + 1, added, axis=0))
    return replace(counts, times=spans[:, 1], spans=spans, **_zeros_after(counts, row))


def _expanded(absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row to add, the row before its gap and its number within that, from 1."""
    if (absent := absent.clip(0)).sum() > MAX_ROWS:
        raise too_large(f"absent: that adds more than {MAX_ROWS:,} rows, the limit")
    row = np.repeat(np.arange(len(absent)), absent.astype(int))
    return row, np.arange(len(row)) - np.searchsorted(row, row) + 1


def _zeros_note(steps: np.ndarray, length: str) -> str:
    return f"read {counted(len(steps), 'absent row')} as 0, going by {length}"


def _zeros_after(counts: Counts, rows: np.ndarray) -> Record:
    added = {"values": np.insert(counts.values, rows + 1, 0, axis=0)}
    if counts.censored is None:
        return added
    return added | {"censored": np.insert(counts.censored, rows + 1, np.nan, axis=0)}


def absent_rows(counts: Counts) -> np.ndarray:
    """How many rows would fit between each row and the next."""
    gaps = np.diff(counts.times).astype(float) - counts.spacing
    if counts.spans is not None:
        gaps = (counts.spans[1:, 0] - counts.spans[:-1, 1]).astype(float)
    return np.ceil(gaps / counts.spacing - 0.5 - 1e-9).clip(0)


def absent_note(counts: Counts) -> list[str]:
    if not (absent := absent_rows(counts)).any():
        return []
    return [
        f"rows are usually {_Step(counts.spacing).words(counts.dated)} apart, so longer gaps leave "
        f"{counted(absent.sum(), 'row')} missing, not zero. The longest follows "
        f"{moment(counts.times[absent.argmax()])}. If the file leaves out its zeros, give "
        f"{flag('absent')} as zero"
    ]


def _like(counts: Counts, times: np.ndarray) -> np.ndarray:
    return times.astype(int).astype("M8[D]") if counts.dated else times


def _months(days: np.ndarray) -> np.ndarray:
    return days.astype(int).astype("M8[D]").astype("M8[M]").astype(int)


def _day_of_month(days: np.ndarray) -> np.ndarray:
    return days - _months(days).astype("M8[M]").astype("M8[D]").astype(int) + 1
