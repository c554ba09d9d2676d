"""What the tasks `r0` and `extinction` give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.results import Result
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch

_ROWS_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Numbers(Result):
    """One number for each member of a batch.

    Attributes:
        name: The model's name.
        quantity: What the numbers are.
        value: The numbers, in the batch's shape.
        varied: Each entry of the values in which members differ, in that shape too.
    """

    name: str
    quantity: str
    value: np.ndarray
    varied: dict[str, np.ndarray]

    def _table(self) -> Mapping[str, object]:
        own = self.quantity + "_" * (self.quantity in self.varied)
        return {k: np.ravel(v) for k, v in (self.varied | {own: self.value}).items()}

    def summary(self) -> str:
        if not np.ndim(self.value):
            return f"{self.name}: the {self.quantity} is {number(float(self.value))}"
        table = {k: np.ravel(v) for k, v in (self.varied | {self.quantity: self.value}).items()}
        rows = list(zip(*(each[:_ROWS_SHOWN].tolist() for each in table.values()), strict=True))
        more = f"\n... of {self.value.size:,}" * (self.value.size > _ROWS_SHOWN)
        return f"{self.name}\n{columns(tuple(table), rows)}{more}"


def labelled(model: Model, values: Values, quantity: str, value: np.ndarray) -> Numbers:
    batch, varied = as_batch(model, values), {}
    for name, array in batch.members.items():
        if len(array) > 1:
            entries = zip(
                layout_of(model).labels(name), array.reshape(len(array), -1).T, strict=True
            )
            varied |= {k: np.broadcast_to(v.reshape(batch.shape), value.shape) for k, v in entries}
    return Numbers(model.name, quantity, value, varied)
