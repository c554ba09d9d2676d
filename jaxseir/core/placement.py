"""Where work runs. A verb or a job says so once, and all that it solves follows."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import WRAPPER_ASSIGNMENTS, wraps
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeVar, cast

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Device(Protocol):
    """What we ask of a `jax.Device`, which type checkers do not know as a class."""

    id: int
    platform: str
    device_kind: str
    client: Any

    def memory_stats(self) -> dict[str, int] | None: ...


DeviceLike: TypeAlias = "str | Device | Sequence[Device] | None"


class Placement(NamedTuple):
    """The device and the back end of every solve that names none of its own.

    Attributes:
        remote: The device is that of a cluster's workers, which this process may lack.
    """

    device: DeviceLike = None
    backend: str | None = None
    remote: bool = False


_NOWHERE = Placement()
_current = ContextVar("placement", default=_NOWHERE)


def placement() -> Placement:
    return _current.get()


@contextmanager
def placed(
    device: DeviceLike = None, backend: str | None = None, remote: bool = False
) -> Iterator[None]:
    """What is left out, or `"auto"`, stays as it is. Our own threads and Dask tasks inherit it."""
    outer = placement()
    if device is None:
        device, remote = outer.device, remote or outer.remote
    backend = outer.backend if backend in (None, "auto") else backend
    token = _current.set(Placement(device, backend, remote))
    try:
        yield
    finally:
        _current.reset(token)


def placing(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a verb as its keywords `device`, `backend` and `client` ask."""

    @wraps(verb, (*WRAPPER_ASSIGNMENTS, "__kwdefaults__"))
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        device, backend, client = map(keywords.get, ("device", "backend", "client"))
        with placed(cast(DeviceLike, device), cast(str | None, backend), client is not None):
            return verb(*arguments, **keywords)

    return run


def share_gpus() -> None:
    """Take a GPU's memory as it is needed. Left alone, each JAX process claims 75% of it.

    JAX reads this when it first looks for devices. It is for processes that are ours to set up.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
