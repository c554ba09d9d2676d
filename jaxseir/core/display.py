"""Numbers and tables as text."""

from collections.abc import Iterable, Sequence

import numpy as np


def number(value: complex | np.number | np.ndarray, digits: int = 6) -> str:
    """A real or complex number, short enough to read."""
    if isinstance(value, complex | np.complexfloating):
        real, imaginary = number(value.real, digits), number(abs(value.imag), digits)
        return f"{real} {'-' if value.imag < 0 else '+'} {imaginary}i" if value.imag else real
    value = float(value)
    if 10**digits <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value + 0:.{digits}g}"


def columns(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A text table. Numbers are set to the right, and the rest to the left."""
    rows = list(rows)
    numeric = [
        any(isinstance(row[at], int | float | complex | np.number) for row in rows)
        for at in range(len(header))
    ]
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    )


def _cell(value: object) -> str:
    if isinstance(value, float | complex | np.inexact):
        return number(value)
    return "" if value is None else str(value)
