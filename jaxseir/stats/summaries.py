"""Summaries of many members that merge to the same bits however the members were shared out.

A block has a row for each number that a member gives (a cell), and a column for each member.
"""

import threading
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import InputError, SolveError
from jaxseir.core.machine import check_memory

STRIPE = 32
_NONE_LOW, _NONE_HIGH = np.iinfo(np.int64).max, -1


class Moments(NamedTuple):
    """Of the `size` members from `first` on, `counted` are summed. `squares` is about the mean."""

    first: int
    size: int
    counted: int
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, first: int, size: int, block: np.ndarray) -> "Moments":
        with np.errstate(over="ignore", invalid="ignore"):
            total = block.sum(1)
            gaps = block - (total / max(block.shape[1], 1))[:, None]
            return cls(first, size, block.shape[1], total, np.square(gaps, out=gaps).sum(1))

    def joined(self, other: "Moments") -> "Moments":
        a, b = self.counted, other.counted
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.squares + other.squares
            if a and b:
                squares += (self.total / a - other.total / b) ** 2 * (a * b / (a + b))
            total = self.total + other.total
        return Moments(self.first, self.size + other.size, a + b, total, squares)


class MomentTree:
    """Joins equal leaves in pairs by their place among the members, so rounding has one order."""

    def __init__(self, nodes: Iterable[Moments] = ()) -> None:
        self.nodes = list(nodes)

    def push(self, node: Moments) -> None:
        while self.nodes and self.nodes[-1].size == node.size and node.first // node.size % 2:
            node = self.nodes.pop().joined(node)
        self.nodes.append(node)

    def whole(self) -> Moments:
        return reduce(Moments.joined, self.nodes)


class Sketch:
    """Each cell's order statistics to within 1%, from integer counts. Threads may share one."""

    def __init__(self, cells: int) -> None:
        sizes = [min(STRIPE, cells - first) for first in range(0, cells, STRIPE)]
        self.sides = [(_Histograms(size), _Histograms(size)) for size in sizes]
        self._checked = 2**26

    def add(self, block: np.ndarray) -> None:
        """Count finite numbers."""
        for stripe, (positive, negative) in enumerate(self.sides):
            rows = block[stripe * STRIPE : (stripe + 1) * STRIPE]
            positive.add(rows + 0.0)
            if rows.min() < 0:
                negative.add(0.0 - rows)
        self._check_memory()

    def merge(self, other: "Sketch") -> None:
        for ours, theirs in zip(self._histograms(), other._histograms(), strict=True):
            ours.cover(theirs.low, theirs.high)
            ours.pour(theirs.bins, theirs.counts)
        self._check_memory()

    def ranked(self, cells: slice, ranks: np.ndarray, count: int) -> np.ndarray:
        """For each of `cells`, the values at its row of `ranks` among the `count` added."""
        found = np.empty(ranks.shape)
        for stripe in range(cells.start // STRIPE, (cells.stop - 1) // STRIPE + 1):
            (positive, negative), first = self.sides[stripe], stripe * STRIPE
            among = np.arange(max(first, cells.start), min(first + STRIPE, cells.stop))
            wanted, rows = ranks[among - cells.start], among - first
            below, above = negative.sizes()[rows, None], positive.sizes()[rows, None]
            highs = positive.ranked(rows, wanted - (count - above))
            found[among - cells.start] = highs - negative.ranked(rows, below - 1 - wanted)
        return found

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {}
        for at, each in enumerate(self._histograms()):
            arrays |= {f"range_{at}": np.stack([each.low, each.high]), f"counts_{at}": each.counts}
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        for at, each in enumerate(self._histograms()):
            each.cover(*arrays[f"range_{at}"])
            each.counts += arrays[f"counts_{at}"]

    def _histograms(self) -> list["_Histograms"]:
        return [each for pair in self.sides for each in pair]

    def _check_memory(self) -> None:
        size = sum(each.counts.nbytes for each in self._histograms())
        if size > 1.2 * self._checked:
            self._checked = size
            try:
                check_memory(size, "bands")
            except InputError:
                raise SolveError(
                    f"the bands have grown to {size / 1e9:.1f} GB, and memory is running out. "
                    "Ask for fewer times or outputs"
                ) from None


class _Bins(NamedTuple):
    """A cell has a slot at `offset` for what is not positive, then `size` bins from `first`."""

    shift: np.ndarray
    first: np.ndarray
    size: np.ndarray
    offset: np.ndarray

    @classmethod
    def spanning(cls, low: np.ndarray, high: np.ndarray) -> "_Bins":
        """A narrow range gets 256 to 512 bins, and a wide one 128 or 64 for each doubling.

        Bins depend on the range alone and only ever coarsen, so the order of arrival is nothing
        to them. Their ends are rounded outwards, so that they seldom have to move.
        """
        low = np.where(high < 0, 0, low)
        length = np.frexp(np.maximum(high - low, 0))[1].astype(np.int64)
        shift = np.where(length > 57, 46, np.clip(length - 9, 0, 45))
        first = (low >> shift) & -64
        size = ((high >> shift) | 63) + 1 - first
        return cls(shift, first, size, np.cumsum(size + 1) - size - 1)


class _Histograms:
    """The positive numbers of a few cells. A float's leading bits are its bin on a log scale.

    A number's key is its bits less one, which makes zero negative like all below it.
    """

    def __init__(self, cells: int) -> None:
        self.low, self.high = np.full(cells, _NONE_LOW), np.full(cells, _NONE_HIGH)
        self.bins = _Bins.spanning(self.low, self.high)
        self.counts = np.zeros(cells, np.uint32)
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def add(self, scratch: np.ndarray) -> None:
        keys = scratch.view(np.int64)
        keys -= 1
        low = np.minimum(keys.view(np.uint64).min(1), np.uint64(_NONE_LOW)).astype(np.int64)
        high = keys.max(1)
        with self._lock:
            self.cover(low, high)
            shift, first, _, offset = (each[:, None] for each in self.bins)
            keys >>= shift
            np.maximum(keys, first - 1, out=keys)
            keys += offset + 1 - first
            np.add.at(self.counts, keys.ravel("K"), np.uint32(1))
            self.counts[self.bins.offset] = 0

    def cover(self, low: np.ndarray, high: np.ndarray) -> None:
        if (low >= self.low).all() and (high <= self.high).all():
            return
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        old, counts, self.bins = self.bins, self.counts, _Bins.spanning(self.low, self.high)
        if not np.array_equal(old, self.bins):
            self.counts = np.zeros(np.sum(self.bins.size + 1), np.uint32)
            self.pour(old, counts)

    def pour(self, bins: _Bins, counts: np.ndarray) -> None:
        """Add counts whose bins lie within ours."""
        pairs = zip(np.transpose(bins).tolist(), np.transpose(self.bins).tolist(), strict=True)
        for (shift, first, size, offset), (our_shift, our_first, _, our_offset) in pairs:
            theirs, origin = counts[offset + 1 : offset + 1 + size], our_offset + 1 - our_first
            if size and shift == our_shift:
                self.counts[origin + first : origin + first + size] += theirs
            elif size:
                places = (first + np.arange(size)) >> (our_shift - shift)
                np.add.at(self.counts, origin + places, theirs)

    def sizes(self) -> np.ndarray:
        return np.add.reduceat(self.counts, self.bins.offset, dtype=np.int64)

    def ranked(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The values at `ranks` in the cells `rows`, and 0 for a negative rank."""
        found = np.zeros(ranks.shape)
        present = ranks >= 0
        if not present.any():
            return found
        rows, ranks = np.broadcast_to(rows[:, None], ranks.shape)[present], ranks[present]
        shift, first, _, offset = (each[rows] for each in self.bins)
        running = np.cumsum(self.counts, dtype=np.int64)
        wanted = running[offset] + ranks
        slot = np.searchsorted(running, wanted, "right")
        key = slot - offset - 1 + first
        low = (np.maximum(key << shift, self.low[rows]) + 1).view(float)
        high = (np.minimum(((key + 1) << shift) - 1, self.high[rows]) + 1).view(float)
        value = low + (high - low) * ((wanted - running[slot - 1] + 0.5) / self.counts[slot])
        # The widest bin spans 1.6%, so this keeps within 1% of wherever in it the truth is.
        value = np.clip(value, high - 0.009 * high, low + np.minimum(0.009 * low, high - low))
        last = self.sizes()[rows] - 1
        found[present] = np.where(ranks == 0, low, np.where(ranks == last, high, value))
        return found
