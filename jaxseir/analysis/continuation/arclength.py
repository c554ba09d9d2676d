"""Pseudo-arclength continuation (Keller, 1977) of any residual with one more unknown than rows.

A `place` holds the unknowns, in units where 1 is a fair step, and ends with the values that vary.
"""

from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

CORNER_STEP = 1e-5


class End(StrEnum):
    """Why a branch ends. Each completes a sentence that begins with "it"."""

    SPAN = "leaves the span"
    REGION = "leaves the region"
    CLOSED = "closes on itself"
    BOUNDARY = "meets the boundary, where a compartment is empty"
    JOINS = "meets another branch"
    INFINITY = "grows without bound"
    RESTLESS = "is lost, since the model no longer settles without infection"
    HOPF = "shrinks to a Hopf point"
    HALVED = "meets the cycle of half its period"
    HOMOCLINIC = "nears an equilibrium, and its period grows without bound (a homoclinic orbit)"
    TAKENS = "meets a fold curve at a Bogdanov–Takens point"
    TROUGH = "has a trough too deep for floating point"
    JUMP = "crosses a jump in the rates, which is not followed"
    MESH = "is too sharp for the largest mesh"
    STEPS = "is cut off at the limit of steps"
    STALLED = "is lost, since Newton's method fails however short the step"


class Placed(Protocol):
    @property
    def place(self) -> np.ndarray: ...


S = TypeVar("S", bound=Placed)


class Traced(NamedTuple, Generic[S]):
    """The samples of a branch in order, and why it ends before the first and after the last."""

    samples: list[S]
    ends: tuple[End, End]


class Path(Generic[S]):
    """A curve of solutions. Give it `linearised` and `sample`; the other hooks have defaults.

    Attributes:
        lengths: Each value that varies runs from 0 to its length.
        rough_below: A step shorter than this may turn sharply.
    """

    lengths: tuple[float, ...]
    max_steps = 20_000
    shortest_step = 1e-7
    rough_below = 0.0

    def linearised(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and its Jacobian by `place`, with each row scaled to about 1."""
        raise NotImplementedError

    def sample(self, place: np.ndarray) -> S:
        raise NotImplementedError

    def newton(self, place: np.ndarray, normal: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The residual's size, a step across `normal`, and the tangent on its side."""
        residual, matrix = self.linearised(place)
        sides = np.zeros((len(place), 2))
        sides[:-1, 0], sides[-1, 1] = -residual, 1
        step, tangent = np.linalg.solve(np.vstack([matrix, normal]), sides).T
        return np.abs(residual).max(initial=0), step, tangent

    def adapted(self, sample: S, tangent: np.ndarray) -> tuple[Self, S, np.ndarray] | None:
        """The path in coordinates that suit this sample, with the sample and tangent in them."""
        return self, sample, tangent

    def mark(self, sample: S) -> np.ndarray:
        """Where a sample is, in coordinates that `adapted` leaves alone."""
        return sample.place

    def longest(self, sample: S, tangent: np.ndarray) -> float:
        return 1

    def ending(self, samples: Sequence[S], tangents: Sequence[np.ndarray]) -> End | None:
        """A reason of the path's own to stop at the last of these."""
        return None

    def lost(self, sample: S, tangent: np.ndarray) -> End:
        """Why no step from here succeeds."""
        return End.STALLED

    def past_corner(self, corner: np.ndarray, tangent: np.ndarray) -> tuple[S, np.ndarray] | None:
        """Where a rate such as min(rI, k) changes its form, the branch turns by any angle."""
        line = self.null_vector(corner + CORNER_STEP * tangent)
        for way in (line, -line) if line is not None and abs(line @ tangent) < 0.98 else ():
            found = self.correct(guess := corner + CORNER_STEP * way, way)
            if found and found[1] @ way > 0.995 and not _far(found[0].place - guess, CORNER_STEP):
                return found
        return None

    @np.errstate(all="ignore")
    def null_vector(self, place: np.ndarray) -> np.ndarray | None:
        matrix = self.linearised(place)[1]
        return np.linalg.svd(matrix)[2][-1] if np.isfinite(matrix).all() else None

    @np.errstate(all="ignore")
    def correct(self, guess: np.ndarray, normal: np.ndarray) -> tuple[S, np.ndarray] | None:
        """The branch where it crosses the plane through `guess`, and its tangent on that side."""
        place = guess
        for _ in range(10):
            try:
                residual, step, tangent = self.newton(place, normal)
            except np.linalg.LinAlgError:
                return None
            if not np.abs(step).max() < 30:
                return None
            place = place + step
            if np.abs(step).max() < 1e-6 and residual < 1e-5:
                return self.sample(place), tangent / np.linalg.norm(tangent)
        return None

    def between(self, a: S, b: S, share: float) -> S | None:
        chord = b.place - a.place
        found = self.correct(a.place + share * chord, chord / np.linalg.norm(chord))
        return found and found[0]


def trace(
    path: Path[S], first: S, tangent: np.ndarray, alive: Callable[[], None] = lambda: None
) -> Traced[S]:
    """The whole branch through `first`. `alive` is called at each step, and may raise."""
    ahead, last = follow(path, first, tangent, alive)
    if last is End.CLOSED:
        return Traced(ahead, (last, last))
    behind, start = follow(path, first, -tangent, alive)
    return Traced(behind[:0:-1] + ahead, (start, last))


def follow(
    path: Path[S], first: S, tangent: np.ndarray, alive: Callable[[], None] = lambda: None
) -> tuple[list[S], End]:
    """Step one way from `first` until the branch ends."""
    samples, tangents = [first], [tangent]
    step = min(0.5, path.longest(first, tangent))
    while len(samples) < path.max_steps:
        alive()
        last = samples[-1].place
        guess, normal, final = _predicted(path, last, tangent, step)
        found = path.correct(guess, normal)
        cosine, room = (0.5, 5 * step) if step < path.rough_below else (0.98, step)
        near = found and found[1] @ tangent >= cosine and not _far(found[0].place - guess, room)
        if not (moved := path.adapted(*found) if found and near else None):
            if (step := step / 2) > path.shortest_step:
                continue
            found = path.past_corner(last, tangent)
            if not (moved := found and path.adapted(*found)):
                return samples, path.lost(samples[-1], tangent)
            step, final = CORNER_STEP, False
        path, sample, tangent = moved
        samples.append(sample)
        tangents.append(tangent)
        step = min(1.5 * step, path.longest(sample, tangent))
        if len(samples) > 8 and _closes([*map(path.mark, samples[:2] + samples[-2:])], step):
            return [*samples[:-1], first], End.CLOSED
        values = sample.place[-len(path.lengths) :]
        if final or not np.all((values > 0) & (values < path.lengths)):
            return samples, End.SPAN
        if end := path.ending(samples, tangents):
            return samples, end
    return samples, End.STEPS


def distance(corners: Sequence[np.ndarray], place: np.ndarray) -> float:
    """How far `place` is from the line through these."""
    line = np.array([*corners, corners[-1]])
    chords, offsets = np.diff(line, axis=0), place - line[:-1]
    shares = np.sum(chords * offsets, 1) / (np.sum(chords**2, 1) + 1e-300)
    return float(np.linalg.norm(offsets - shares.clip(0, 1)[:, None] * chords, axis=1).min())


def _predicted(
    path: Path[S], last: np.ndarray, tangent: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The next guess, the normal of its plane, and whether that plane is an end of a span."""
    guess, normal, final = last + step * tangent, tangent, False
    for at, length in enumerate(path.lengths, -len(path.lengths)):
        if not 0 < guess[at] < length and tangent[at]:
            edge = 0 if guess[at] <= 0 else length
            guess = last + tangent * (edge - last[at]) / tangent[at]
            normal, final = np.zeros(len(last)), True
            guess[at], normal[at] = edge, np.sign(tangent[at])
    return guess, normal, final


def _closes(marks: list[np.ndarray], step: float) -> bool:
    """Whether the last step passes through the first mark, going the way that the first went."""
    first, second, before, last = marks
    onward = (last - before) @ (second - first) > 0
    return bool(onward) and distance([before, last], first) < 0.05 * step


def _far(correction: np.ndarray, step: float) -> bool:
    return bool(np.linalg.norm(correction) > 0.2 * step)
