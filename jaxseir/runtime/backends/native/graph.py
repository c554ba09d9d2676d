"""The compiler's own form of a program: operations on arrays, in nested regions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Shape = tuple[int, ...]

SMALL = 16
"""An array of up to this many numbers is taken apart into scalars. A larger one gets loops."""

VIEWS = frozenset({"broadcast", "reshape", "slice", "transpose", "rev", "iota"})
"""Operations that only rearrange, and so need no memory."""


@dataclass(eq=False, slots=True)
class Var:
    """An array of one member.

    Attributes:
        depth: How many regions deep it is made.
        value: Its content, if it is a constant.
        varying: Whether members differ in it. If not, it is computed once for all lanes.
        fused: Whether it is computed inside the loop of its one reader, and never stored.
        captured: Whether a function reads it, which can do so only from memory.
        in_place: Whether it is written over the input that it is made from.
    """

    shape: Shape
    dtype: np.dtype
    depth: int = 0
    value: np.ndarray | None = None
    varying: bool = False
    fused: bool = False
    captured: bool = False
    in_place: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False, slots=True)
class Region:
    """A program, a loop's body, a branch or a function. It may read what encloses it."""

    inputs: list[Var] = field(default_factory=list)
    operations: list["Operation"] = field(default_factory=list)
    outputs: list[Var] = field(default_factory=list)
    free: list[Var] = field(default_factory=list)
    """What it reads from outside."""

    def everywhere(self) -> Iterator["Operation"]:
        for operation in self.operations:
            yield operation
            for region in operation.regions:
                yield from region.everywhere()


@dataclass(eq=False, slots=True)
class Operation:
    """The four that have regions are laid out so:

    - `while`: a test and a body, which share their inputs, the carry.
    - `scan`: a body from the carry and a row of each other input, to the carry and new rows.
    - `cond`: a branch for each value of its one input.
    - `call`: a function, which other calls share.
    """

    name: str
    inputs: list[Var]
    outputs: list[Var]
    settings: dict[str, Any] = field(default_factory=dict)
    regions: list[Region] = field(default_factory=list)

    def reads(self) -> list[Var]:
        return [*self.inputs, *(var for region in self.regions for var in region.free)]
