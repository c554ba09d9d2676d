"""What turns one member's jaxpr into a function over many."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxseir.core.options import Device
from jaxseir.model.jaxprs import Digest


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
        check: Callable[[], None],
    ) -> None:
        """Fill `results`. Their first axis counts members, as does that of `members` or it is 1.

        Long work calls `check` now and then, which may raise to stop it.
        """


class Backend(Protocol):
    def compile(
        self,
        jaxpr: ClosedJaxpr,
        digest: Digest | None,
        mapped: int,
        single: bool,
        devices: Sequence[Device],
    ) -> Program:
        """Each member has its own of the first `mapped` inputs, and all share the rest.

        `single` is for runs that come one at a time, and so would leave other lanes empty.
        """
        ...


class UnsupportedError(Exception):
    """A program needs something that a back end lacks, and so is for another."""
