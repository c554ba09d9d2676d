"""What turns one member's jaxpr into a function over many."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxseir.core.options import Device


class Program(Protocol):
    """A compiled jaxpr. One `run` takes up to `chunk` members, and works on `lanes` at a time."""

    backend: str
    lanes: int
    chunk: int

    def run(
        self,
        members: Sequence[np.ndarray],
        shared: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        device: Device,
    ) -> None:
        """Fill `results`. Their first axis counts members, as does that of `members` or it is 1."""


class Backend(Protocol):
    def compile(
        self, jaxpr: ClosedJaxpr, mapped: int, lanes: int | None, devices: Sequence[Device]
    ) -> Program:
        """Each member has its own of the first `mapped` inputs, and all share the rest.

        `lanes` is the most members that are worth working on together, where that is known.
        """
        ...
