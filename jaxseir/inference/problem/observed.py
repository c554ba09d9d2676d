"""A model with its data, and the names of their values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.inference.observation.delays import Delay
from jaxseir.inference.observation.expected import WEEKDAYS, Data, Observer, lay_out
from jaxseir.inference.observation.matching import also_read, as_rows, clock_of
from jaxseir.inference.observation.outputs import output_for, with_outputs
from jaxseir.inference.observation.rows import Clock, Rows
from jaxseir.inference.observation.sensor import Sensor
from jaxseir.inference.observation.series import Series
from jaxseir.inference.observation.start import default_start, since, starts_on_its_date
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_value_names, unknown_value
from jaxseir.simulation.solve import START

T = TypeVar("T")


class Observed:
    """A model with its data. Values have keys: the model's names, `START`, or `onset.reporting`.

    A name in a delay that the model lacks is a key too.
    """

    def __init__(self, model: Model, series: Mapping[str, Series] | Sequence[Rows]) -> None:
        self.model, self.clock = model, Clock(None)
        if isinstance(series, Mapping):
            self.clock = clock_of(model, series)
            given = series
            series = [as_rows(model, name, each, self.clock) for name, each in given.items()]
            self.model = with_outputs(model, also_read(model, given))
        self.rows, self.model_keys = series, layout_of(model).defaults
        dated = self.clock.origin is not None and model.start_date is None
        self.observer = Observer(tuple(_sensor(model, rows) for rows in self.rows), dated)
        self.first = min(rows.ends[0] - rows.spacing for rows in self.rows)
        self.first = min([self.first, *(r.begins[0] for r in self.rows if r.begins[0] > -np.inf)])
        self.last = max(rows.ends[-1] for rows in self.rows)
        self.spacing = min(rows.spacing for rows in self.rows)

    @cached_property
    def data(self) -> Data:
        return lay_out(self.rows, self.clock)

    @property
    def lags(self) -> dict[str, Delay]:
        """The names in delays that are not the model's, each with a delay that has it."""
        delays = [rows.delay for rows in self.rows if rows.delay]
        return {name: d for d in delays for name in d.names if name not in self.model_keys}

    def keys(self, name: str) -> list[str]:
        """The values that a user's name stands for. The model's own names come first."""
        if name in self.model_keys:
            return [name]
        if name in self._own_names:
            return self._own_names[name]
        if name == "delay":
            raise InputError(
                "to estimate a delay, put a name in it and estimate that, as in "
                "delay='gamma(mean=lag, sd=2)' with estimate=['lag']"
            )
        if name in ("dispersion", "sd"):
            families = " or ".join(dict.fromkeys(rows.family.name for rows in self.rows))
            raise InputError(f"the {families} likelihood has no {name!r}")
        if name in self.model.definitions or name in self.model.flows:
            check_value_names(self.model, [name])
        raise unknown_value(self.model, "name", name, [*self.model_keys, *self._own_names])

    def name_of(self, key: str) -> str:
        """The shortest name for one value."""
        names = [name for name, keys in self._own_names.items() if keys == [key]]
        return min(names, key=len, default=key)

    def by_key(self, values: Mapping[str, T]) -> dict[str, T]:
        """A name for one series wins over the name for all."""
        names = sorted(values, key=lambda name: "." in str(name))
        return {key: values[name] for name in names for key in self.keys(name)}

    @in_field("values")
    def own_value(self, key: str, given: Any) -> np.ndarray:
        """A value that belongs to a series, checked."""
        name, shape = self.name_of(key), (7,) if key.endswith(".weekday") else ()
        if key == START:
            raise InputError("the start cannot be changed once the run has begun")
        value = as_numbers(name, given, {"weekday": WEEKDAYS})
        least = 0 if key.endswith((".background", ".weekday")) else 1e-300
        if value.shape != shape or not np.all(np.isfinite(value) & (value >= least)):
            size = "seven numbers, from Monday, each" if shape else "one number,"
            message = f"{name!r} must be {size} {'above 0' if least else '0 or more'}"
            raise InputError(message, code=Code.OUT_OF_RANGE)
        return value

    def latest_start(self) -> float:
        """Nothing is counted before the start, and a level is seen no earlier than it."""
        return min(
            r.ends[0] if r.level else r.ends[np.argmax(np.any(r.rough > 0, 1))] - r.least_lag
            for r in self.rows
        )

    @in_field("start")
    def begin(self, given: object) -> float:
        """The start, checked. If none is given, rows that are too early for it are left out."""
        if given is None:
            on_its_date = starts_on_its_date(self.model)
            start = 0.0 if on_its_date else default_start(self.rows, self.first)
            self.rows = [since(rows, start, self.clock, on_its_date) for rows in self.rows]
            return start
        start, latest = self.clock.read(given, "start"), self.latest_start()
        counted = any(r.flow and np.any(r.y[r.ends <= latest] > 0) for r in self.rows)
        if start > latest or (start == latest and counted):
            raise InputError(
                f"start ({self.clock.words(start)}) leaves no time for what was observed by "
                f"{self.clock.words(latest)}. Start earlier, or leave out the first rows"
            )
        return start

    @cached_property
    def _own_names(self) -> dict[str, list[str]]:
        names = {"start": [START]} | {name: [name] for name in self.lags}
        for rows in self.rows:
            names[f"{rows.name}.start"] = [START]
            for word in filter(
                None, ("reporting", "background", "weekday", rows.family.dispersion)
            ):
                names[f"{rows.name}.{word}"] = [key := f"{rows.name}.{word}"]
                names.setdefault(word, []).append(key)
        return {name: keys for name, keys in names.items() if name not in self.model_keys}


def _sensor(model: Model, rows: Rows) -> Sensor:
    named = [name for name in (rows.delay.names if rows.delay else ()) if name in model.parameters]
    terms = 0
    if rows.censored is not None:
        terms = 1 + int(np.nanmax(np.diff(rows.censored), initial=0)) * rows.family.counts
    return Sensor(
        rows.name,
        rows.output,
        rows.family,
        of=rows.of and rows.of.output,
        of_flow=bool(rows.of and rows.of.flow),
        reporting=rows.reporting,
        delay=rows.delay,
        lag_outputs=tuple((name, output_for(model, name)) for name in named),
        accumulated=bool(rows.delay) and not (rows.flow or rows.level),
        terms=terms,
    )
