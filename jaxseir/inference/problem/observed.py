"""A model with its data, and the names of their values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.inference.observation import series as observed
from jaxseir.inference.observation.expected import WEEKDAYS, Data, Observer, lay_out
from jaxseir.inference.observation.series import Clock, Rows, Series
from jaxseir.inference.observation.start import default_start, since
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_value_names, unknown_value
from jaxseir.simulation.solve import START

T = TypeVar("T")


class Observed:
    """A model with its data. Values have keys: the model's names, `START`, or `onset.reporting`."""

    def __init__(self, model: Model, series: Mapping[str, Series] | Sequence[Rows]) -> None:
        self.model, self.clock, self.model_keys = model, Clock(None), layout_of(model).defaults
        if isinstance(series, Mapping):
            self.clock = observed.clock_of(series)
            series = [observed.as_rows(model, k, each, self.clock) for k, each in series.items()]
        self.rows = series
        described = tuple((rows.name, rows.output, rows.family) for rows in self.rows)
        self.observer = Observer(described, self.clock.origin is not None)
        self.first = min(rows.ends[0] - rows.spacing for rows in self.rows)
        self.first = min([self.first, *(r.begins[0] for r in self.rows if r.begins[0] > -np.inf)])
        self.last = max(rows.ends[-1] for rows in self.rows)
        self.spacing = min(rows.spacing for rows in self.rows)

    @cached_property
    def data(self) -> Data:
        return lay_out(self.rows, self.clock)

    def keys(self, name: str) -> list[str]:
        """The values that a user's name stands for. The model's own names come first."""
        if name in self.model_keys:
            return [name]
        if name in self._own_names:
            return self._own_names[name]
        if name == "delay":
            raise InputError(
                "the delay is given, as in delay='gamma(mean=5, sd=2)'. To estimate one, add a "
                "compartment that cases wait in and observe the flow out of it"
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
            r.ends[0] if r.level else r.ends[np.argmax(np.any(r.y > 0, 1))] - r.least_lag
            for r in self.rows
        )

    @in_field("start")
    def begin(self, given: object) -> float:
        """The start, checked. If none is given, rows that are too early for it are left out."""
        if given is None:
            start = default_start(self.rows, self.first)
            self.rows = [since(rows, start, self.clock) for rows in self.rows]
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
        names = {"start": [START]}
        for rows in self.rows:
            names[f"{rows.name}.start"] = [START]
            for word in filter(
                None, ("reporting", "background", "weekday", rows.family.dispersion)
            ):
                names[f"{rows.name}.{word}"] = [key := f"{rows.name}.{word}"]
                names.setdefault(word, []).append(key)
        return {name: keys for name, keys in names.items() if name not in self.model_keys}
