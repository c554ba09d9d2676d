"""Points in the unit cube, Sobol's or random. Each depends on the seed and its index alone."""

from functools import lru_cache

import numpy as np

from jaxseir.core.errors import Code, InputError

MAX_DIMENSIONS = 2000
_BITS = 32


class UnitPoints:
    """Up to `count` points inside the unit cube, in `replicates` independent sequences."""

    def __init__(
        self, dimensions: int, count: int, seed: int, sampling: str = "sobol", replicates: int = 1
    ) -> None:
        if dimensions > MAX_DIMENSIONS:
            message = f"too many values are drawn: the limit is {MAX_DIMENSIONS:,} dimensions"
            raise InputError(message, code=Code.TOO_LARGE, field="values")
        self.width, self.seed, self.directions = dimensions * replicates, seed, None
        if sampling == "sobol" and dimensions:
            plain = np.tile(_directions(dimensions, (count - 1).bit_length()), replicates)
            # Matoušek's scramble: a random triangular matrix on the digits, then a random shift.
            noise = np.random.PCG64(seed).random_raw((self.width, _BITS + 1)).T.astype(np.uint32)
            self.shift, self.directions = noise[_BITS], np.zeros_like(plain)
            for bit in range(_BITS):
                self.directions ^= (plain >> bit & 1) * (1 << bit | noise[bit] & (1 << bit) - 1)

    def between(self, first: int, last: int) -> np.ndarray:
        """The points from `first` up to `last`, with a row for each replicate and dimension."""
        if self.directions is None:
            stream = np.random.PCG64(self.seed).advance(first * self.width)
            return ((stream.random_raw((last - first, self.width)).T >> 12) + 0.5) / 2**52
        index = np.arange(first, last, dtype=np.uint32)
        digits = np.repeat(self.shift[:, None], last - first, axis=1)
        for bit in range((last - 1).bit_length()):
            digits ^= self.directions[bit][:, None] * (index >> bit & 1)
        return (digits + 0.5) / 2**_BITS


@lru_cache(maxsize=16)
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Sobol's direction numbers, a row for each bit of a point's index."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    # SciPy does not document its table, but even `fast_forward` steps through every point.
    table = getattr(engine, "_sv", ())
    if np.shape(table) == (dimensions, _BITS):
        return np.array(table, np.uint32).T[:bits]
    # In SciPy's order, a power of two and the point before it differ by one direction.
    directions = np.empty((bits, dimensions), np.uint32)
    for bit in range(bits):
        engine.reset().random(1)
        pair = engine.fast_forward(2**bit - 2).random(2) if bit else engine.reset().random(2)
        directions[bit] = np.bitwise_xor(*(pair * 2**_BITS).astype(np.uint32))
    return directions
