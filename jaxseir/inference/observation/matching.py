"""From a series to its rows, checked against the model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field
from jaxseir.data.series.counts import LOOKS_CUMULATIVE, Counts, by_group, has_value
from jaxseir.inference.observation.delays import lags_of, named_delay
from jaxseir.inference.observation.outputs import factor_of, mixing, terms_of, whole_of
from jaxseir.inference.observation.rows import Clock, Rows
from jaxseir.inference.observation.series import Series
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.simulation.saving import as_outputs
from jaxseir.stats.families import Family, as_family

MAX_CENSORED = 128
"""The most counts that a censored value may be. Its likelihood has a term for each."""


@in_field("data")
def clock_of(model: Model, series: Mapping[str, Series]) -> Clock:
    firsts = [each.counts.times[0] for each in series.values() if each.counts.dated]
    if firsts and len(firsts) < len(series):
        raise DataError("some series have dates and others have numbers as times. Use one kind")
    if firsts and model.start_date is not None:
        return Clock(np.datetime64(model.start_date, "D"))
    return Clock(min(firsts, default=None))


def as_rows(model: Model, name: str, series: Series, clock: Clock) -> Rows:
    lags, probabilities = lags_of(series.delay, series.counts)
    delay = named_delay(series.delay, series.counts)
    with in_field(f"data.{name}"):
        rows = _undelayed(model, name, series, clock)
        rows = replace(rows, lags=lags, probabilities=probabilities, delay=delay)
        if series.as_of is not None:
            rows = _incomplete(rows, series, clock)
        if series.of is not None:
            rows = _as_shares(model, rows, series.of)
        if series.reporting is not None:
            if not isinstance(series.reporting, str):
                raise InputError(
                    "a series' reporting names a definition of the model. Give a number among the "
                    f"values, as {name}.reporting",
                    code=Code.WRONG_TYPE,
                )
            rows = replace(rows, reporting=factor_of(model, series.reporting, rows.output))
    return rows


def also_read(model: Model, series: Mapping[str, Series]) -> list[str]:
    """What the series name in the model besides their outputs."""
    names = [name for each in series.values() for name in (each.of, each.reporting)]
    names = [name for name in names if isinstance(name, str)]
    delays = (named_delay(each.delay, each.counts) for each in series.values())
    for name in (name for delay in delays if delay for name in delay.names):
        layout = layout_of(model)
        other = name in (*model.compartments, *model.definitions, *layout.flows)
        if other or layout.shapes.get(name) or any(each.name == name for each in model.changes):
            message = f"delay: {name!r} must be a parameter that is one number at all times"
            raise InputError(message, code=Code.UNSUPPORTED, field="delay")
        names += [name] * (name in model.parameters)
    return names


def _undelayed(model: Model, name: str, series: Series, clock: Clock) -> Rows:
    counts, family = series.counts, as_family(series.likelihood)
    (output,) = as_outputs(model, series.output)
    flow = output in layout_of(model).flows
    if family.trials:
        if counts.kind == "cumulative":
            raise DataError(f"{name!r} is cumulative, but each row must have trials of its own")
        counts = replace(counts, kind=None)
    _check_kind(model, output, counts.kind, flow)
    level = not flow and counts.kind != "cumulative"
    censored, notes = _limits(counts, family, series.trials)
    if censored is not None:
        # A censored row has a period like any other.
        values = np.where(np.isnan(counts.values), censored[..., 0], counts.values)
        counts = replace(counts, values=values)
    known = has_value(counts)
    if not known.any():
        raise DataError(f"every value of {name!r} is missing")
    ends, y = clock.numbers(counts.times[known]), by_group(counts)[known]
    begins = ends - counts.spacing
    if not level:
        # Noise that is normal may go below zero, which is then no correction to repair.
        signed = family.signed and counts.kind != "cumulative"
        periods = (replace(counts, values=np.abs(counts.values)) if signed else counts).periods()
        begins, ends = clock.numbers(periods.begins), clock.numbers(periods.ends)
        y = y if signed else periods.amounts.reshape(y.shape)
        notes += [
            each for each in periods.notes if not (family.trials and each is LOOKS_CUMULATIVE)
        ]
    if counts.kind == "cumulative" and counts.before is None:
        begins[0] = -np.inf
    trials = None if series.trials is None else series.trials[known].reshape(y.shape)
    if censored is not None:
        censored = censored[known].reshape(*y.shape, 2)
        y = np.where(np.isnan(censored[..., 0]), y, np.nan)
    if trials is not None:
        y, trials = np.where(trials > 0, y, np.nan), np.where(trials > 0, trials, 1)
    _check_values(name, family, y, ends, clock)
    mix, columns = mixing(model, name, output, series.group, counts.groups, y.shape[1])
    described = (counts.spacing, mix, flow, level, columns, tuple(notes))
    return Rows(name, output, family, begins, ends, y, *described, trials=trials, censored=censored)


def _limits(
    counts: Counts, family: Family, trials: np.ndarray | None
) -> tuple[np.ndarray | None, list[str]]:
    """Those of the censored values that a likelihood can use, and notes."""
    if counts.censored is None or counts.kind == "cumulative":
        return None, []
    least, most = np.moveaxis(counts.censored, -1, 0)
    if family.counts:
        least, most = (
            np.ceil(least),
            np.minimum(np.floor(most), np.inf if trials is None else trials),
        )
        usable = (least <= most) & (most - least < MAX_CENSORED) & (trials is None or trials > 0)
    else:
        # Whole numbers have been rounded.
        half = 0.5 * (not np.any(counts.values % 1 > 0) and not np.any(counts.censored % 1 > 0))
        least, most = np.maximum(least - half, 0), most + half
        usable = least < most
    notes = []
    if lost := np.sum(~usable & ~np.isnan(counts.censored[..., 0])):
        reason = f"they have no trials, or they span more than {MAX_CENSORED} counts"
        notes.append(f"left {lost} censored values missing: {reason}")
    limits = np.where(usable[..., None], np.stack([least, most], -1), np.nan)
    return limits if usable.any() else None, notes


def _incomplete(rows: Rows, series: Series, clock: Clock) -> Rows:
    as_of = clock.read(series.as_of, "as_of")
    if series.delay is None:
        message = f"as_of needs a delay, which says how much of {rows.name!r} is still to come"
        raise InputError(message, code=Code.MISSING)
    if not rows.family.counts or rows.family.trials:
        message = f"as_of is for counts, with negbin or poisson, and not {rows.family.name}"
        raise InputError(message, code=Code.UNSUPPORTED)
    soonest = as_of - rows.lags[np.argmax(rows.probabilities > 0)]
    unknown = rows.ends > soonest if rows.level else rows.begins >= soonest
    if (early := unknown & np.any(rows.y > 0, 1)).any():
        raise DataError(
            f"{rows.name!r} has counts at {clock.words(rows.ends[early][0])}, which cannot have "
            f"been reported by as_of, {clock.words(as_of)}",
            code=Code.OUT_OF_RANGE,
        )
    return replace(rows, as_of=as_of)


def _as_shares(model: Model, rows: Rows, of: object) -> Rows:
    if not rows.family.trials:
        raise InputError(f"of goes with trials, which {rows.name!r} lacks", code=Code.CONFLICT)
    if isinstance(of, str):
        terms = terms_of(model, of)
        notes = [f"took N to be {' + '.join(terms)}"] * (of == "N" and terms != ["N"])
        whole = whole_of(model, of, rows.output, rows.mix)
        return replace(rows, of=whole, notes=(*rows.notes, *notes))
    if not isinstance(of, int | float | np.number) or not 0 < of < np.inf:
        raise InputError(f"of must be a name in the model, or a number above 0, not {of!r:.40}")
    return replace(rows, mix=rows.mix / of)


def _check_kind(model: Model, output: str, kind: str | None, flow: bool) -> None:
    if output == "Rt" and output not in {*model.definitions, *model.compartments}:
        raise InputError("Rt cannot be observed. Name a flow, a compartment or a definition")
    if flow and kind == "level":
        raise DataError(
            f"the data are a level, but {output!r} is a flow. Observe a compartment or a "
            "definition, or declare the data as incidence or cumulative"
        )
    if not flow and kind == "incidence":
        flows = f" ({', '.join(layout_of(model).flows[:8])})" if layout_of(model).flows else ""
        raise DataError(
            f"the data are counts per period, but {output!r} is a level. Observe a flow{flows}, "
            "or declare the data as a level or as cumulative"
        )


def _check_values(name: str, family: Family, y: np.ndarray, ends: np.ndarray, clock: Clock) -> None:
    wrong = np.any(y < 0 if family.counts else y <= 0, axis=1)
    if not family.signed and wrong.any():
        raise DataError(
            f"{name!r} is {np.nanmin(y[wrong][0]):g} at {clock.words(ends[wrong][0])}, which the "
            f"{family.name} likelihood cannot give. Use another, or mark the row as missing"
        )
