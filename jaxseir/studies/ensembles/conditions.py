"""Whether a member passes a threshold, as in `"peak(I) > 300"`."""

import operator
import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from jaxseir.core.calendar import with_days
from jaxseir.core.errors import Code, InputError
from jaxseir.core.groups import spelled
from jaxseir.formats import constant

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


@dataclass(frozen=True)
class Condition:
    name: str
    comparison: str
    level: float

    @classmethod
    def read(cls, text: object, start_date: date | None) -> "Condition":
        parts = (
            re.fullmatch(r"([^<>[]+(?:\[.*\][^<>]*)?)([<>]=?)([^<>]+)", text)
            if isinstance(text, str)
            else None
        )
        if parts is None:
            message = f"a threshold is text such as 'peak(I) > 300', not {text!r:.60}"
            raise InputError(message, code=Code.SYNTAX)
        level = with_days(start_date, parts[3].strip(), "the threshold")
        return cls(spelled(parts[1]), parts[2], float(constant(level, "the threshold")))

    def passed(self, values: np.ndarray) -> np.ndarray:
        return _COMPARISONS[self.comparison](values, self.level)

    def __str__(self) -> str:
        return f"{self.name} {self.comparison} {self.level!r}".removesuffix(".0")
