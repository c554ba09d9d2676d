"""Where members' values come from: numbers, distributions, a grid, a table or a fit."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, in_field, warn
from jaxseir.data.columns import read_columns
from jaxseir.model.axes import split_index
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_bounds, check_value_names
from jaxseir.runtime.batches import Batch, as_batch, as_mapping
from jaxseir.runtime.mapping import Arrays
from jaxseir.studies.draws import Drawn, fixed_members, split_values, with_draws
from jaxseir.studies.ensembles.fits import FitSource
from jaxseir.studies.ensembles.options import DEFAULT_MEMBERS, MEMBERS

if TYPE_CHECKING:
    import pandas as pd

FIT_BLOCK = 2**16

Table: TypeAlias = "str | os.PathLike[str] | Values | Sequence[Values] | pd.DataFrame"


class Chunk(NamedTuple):
    """The members from `first` up to `last`, and their listed values."""

    first: int
    last: int
    rows: Arrays


@dataclass(frozen=True, eq=False)
class Inputs:
    """One scenario's values: a fixed one for every name, and those that vary in their place."""

    fixed: Arrays
    drawn: list[Drawn]
    listed: tuple[str, ...]

    def batch(self, chunk: Chunk, numbers: Iterable[np.ndarray]) -> Batch:
        """Where nothing varies there is one member, which stands for all."""
        members = self.fixed | {name: chunk.rows[name] for name in self.listed}
        size = chunk.last - chunk.first if self.drawn or self.listed else 1
        return Batch((size,), with_draws(members, self.drawn, numbers))


class Source:
    """The values that scenarios share. What is listed, unlike what is drawn, is read here.

    Members go through the grid, then the table, then the values' batch axes, with the last
    changing fastest. Where values are drawn too, each combination gets an equal run of members.
    """

    def __init__(
        self,
        models: Sequence[Model],
        values: Values,
        grid: Values,
        table: "Table | None",
        fit: FitSource | None,
        seed: int,
    ) -> None:
        self.models, self.fit, self.seed = models, fit, seed
        self.values, self.axes = dict(values), list[Arrays]()
        with in_field("grid"):
            for name, points in grid.items():
                self.axes.append(self._columns({name: points}, "the grid"))
        with in_field("table"):
            if table is not None:
                self.axes.append(self._columns(_as_columns(table, models), "the table"))
        self._take_batches()
        self.listed = [name for axis in self.axes for name in axis]
        self.sizes = [len(next(iter(axis.values()))) for axis in self.axes]
        if fit is not None:
            self._take_fit(fit)

    def inputs(self, model: Model, changed: Values) -> Inputs:
        """For a scenario, which has those shared values that its model knows."""
        known = layout_of(model).defaults
        given = {name: value for name, value in self.values.items() if _whole(name) in known}
        plain, drawn = split_values(model, given | dict(changed))
        listed = [name for name in self.listed if name in known and name not in changed]
        for key in plain:
            if _whole(key) in listed:
                message = f"{key} is given, and all of {_whole(key)!r} is listed or fitted too"
                raise InputError(message, code=Code.CONFLICT, field="values")
        return Inputs(fixed_members(model, plain, drawn), drawn, tuple(listed))

    def count(self, asked: float | None, anything_drawn: bool, compared: bool) -> int:
        """Settles `n`, the number of members. Scenarios may be `compared` on a single one."""
        combinations = math.prod(self.sizes)
        random = anything_drawn or self.fit is not None
        if not (random or self.axes or (compared and asked in (None, 1))):
            raise InputError(
                "nothing varies. Give a distribution, as in beta = 'uniform(0.2, 0.5)', or a grid, "
                "a table or a fit",
                code=Code.MISSING,
            )
        usual = combinations if self.axes or not random else DEFAULT_MEMBERS
        self.n = n = MEMBERS.given(usual if asked is None else asked)
        if not random and n != combinations:
            message = (
                f"n is {n:,}, but the listed values make {combinations:,} members. Leave n out"
            )
            raise InputError(message, code=Code.CONFLICT, field="n")
        if n % combinations:
            message = f"n must be a multiple of the {combinations:,} listed combinations"
            raise InputError(message, code=Code.CONFLICT, field="n")
        return n

    def chunk(self, first: int, size: int) -> Chunk:
        """Up to `size` members, from `first` on."""
        last, rows = min(first + size, self.n), {}
        if self.fit is not None:
            numbers = range(first // FIT_BLOCK, (last - 1) // FIT_BLOCK + 1)
            blocks = [self._fit_block(number) for number in numbers]
            wanted = slice(first % FIT_BLOCK, first % FIT_BLOCK + last - first)
            rows = {name: np.concatenate([b[name] for b in blocks])[wanted] for name in blocks[0]}
        if self.axes:
            combination = np.arange(first, last) // (self.n // math.prod(self.sizes))
            for axis, at in zip(self.axes, np.unravel_index(combination, self.sizes), strict=True):
                rows |= {name: column[at] for name, column in axis.items()}
        return Chunk(first, last, rows)

    def _owner(self, name: str) -> Model:
        model = max(self.models, key=lambda each: name in layout_of(each).defaults)
        check_value_names(model, [name])
        return model

    def _columns(self, columns: Values, what: str) -> Arrays:
        """Checked columns of one length. A number for a value with groups goes to each group."""
        checked = {}
        for name, column in columns.items():
            model = self._owner(name)
            if name in self.values or any(name in axis for axis in self.axes):
                message = f"{name!r} is in {what}, and is given elsewhere too"
                raise InputError(message, code=Code.CONFLICT)
            array = as_numbers(name, days_since(model.start_date, column, name), {})
            if array.ndim == 0 or not array.size:
                raise InputError(
                    f"{name!r} in {what} must be a list of values", code=Code.WRONG_SHAPE
                )
            check_bounds(model, name, array)
            checked[name] = _as_column(model, name, array)
        if len({len(column) for column in checked.values()}) != 1:
            raise InputError(f"{what} needs columns of one length", code=Code.WRONG_SHAPE)
        return checked

    @in_field("values")
    def _take_batches(self) -> None:
        """Values with batch axes broadcast as in `simulate`, to one more axis of members."""
        batches = {}
        for name, value in self.values.items():
            model = self._owner(_whole(name))
            plain, drawn = split_values(model, {name: value})
            if not drawn and name == _whole(name) and as_batch(model, plain, drawn=[name]).shape:
                batches[name] = as_batch(model, plain)
        try:
            shape = np.broadcast_shapes(*(batch.shape for batch in batches.values()))
        except ValueError:
            listed = ", ".join(f"{name} {batch.shape}" for name, batch in batches.items())
            message = (
                f"the batch shapes do not broadcast: {listed}. For every combination, use a grid"
            )
            raise InputError(message, code=Code.WRONG_SHAPE) from None
        axis = {}
        for name, batch in batches.items():
            declared = batch.members[name].shape[1:]
            whole = np.broadcast_to(batch.unflatten(batch.members[name]), shape + declared)
            axis[name] = whole.reshape(-1, *declared)
            del self.values[name]
        self.axes += [axis] if axis else []

    @in_field("fit")
    def _take_fit(self, fit: FitSource) -> None:
        """The fit gives whatever is not given here."""
        taken = {*self.values, *self.listed}
        self._estimated = [name for name in fit.draws(2, 0) if name not in taken]
        self._fit_block = lru_cache(maxsize=2)(partial(self._draw_block, fit))
        self._fit_block(0)  # Refuses a model that lacks what was estimated.
        self.listed += self._estimated
        for name, value in fit.values.items():
            known = any(name in layout_of(model).defaults for model in self.models)
            if known and name not in taken and name not in self._estimated:
                self.values = {name: value} | self.values

    def _draw_block(self, fit: FitSource, number: int) -> Arrays:
        seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0] >> 1)
        draws = fit.draws(FIT_BLOCK, seed)
        return {k: _as_column(self._owner(k), k, np.asarray(draws[k])) for k in self._estimated}


def _whole(key: str) -> str:
    return split_index(str(key))[0]


def _as_column(model: Model, name: str, array: np.ndarray) -> np.ndarray:
    declared = layout_of(model).shapes[name]
    array = array.reshape(-1, *[1] * len(declared)) if array.ndim == 1 else array
    batch = as_batch(model, {name: array}, drawn=[name])
    if len(batch.shape) != 1:
        raise InputError(f"{name!r} needs one value for each member, not the shape {array.shape}")
    return batch.members[name]


def _as_columns(table: Table, models: Sequence[Model]) -> Values:
    if isinstance(table, str | os.PathLike):
        known = dict.fromkeys(name for model in models for name in layout_of(model).defaults)
        columns, notes = read_columns(table, known)
        if notes:
            warn(f"{os.path.basename(table)}: {'; '.join(notes)}")
        return columns
    if isinstance(table, list | tuple):
        if not table or not all(isinstance(r, Mapping) and set(r) == set(table[0]) for r in table):
            raise InputError("the rows of a table must be mappings with the same names")
        return {name: [row[name] for row in table] for name in table[0]}
    return as_mapping(table)  # pyright: ignore[reportArgumentType]
