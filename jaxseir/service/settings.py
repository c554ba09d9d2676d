"""How a server is set up, and the limits that it states."""

import ipaddress
from dataclasses import dataclass, field, fields
from pathlib import Path

from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.service.answers import Refusal


def _limit(default: float, counts: str) -> float:
    return field(default=default, metadata={"counts": counts})


@dataclass(frozen=True)
class Limits:
    """What one request or job may ask for. `--limit NAME=VALUE` changes each."""

    body_bytes: float = _limit(16 * 2**20, "bytes in a request's body")
    model_bytes: float = _limit(2**20, "bytes in an inline model")
    model_states: float = _limit(5000, "states in a model (compartments × stages × groups)")
    quick_numbers: float = _limit(2e6, "members × times × outputs on a quick route")
    job_numbers: float = _limit(1e7, "members × times × outputs that a job keeps")
    job_members: float = _limit(1e9, "members that a job summarises")
    result_bytes: float = _limit(256 * 2**20, "bytes in a result")
    quick_seconds: float = _limit(60, "seconds for a quick request")
    job_seconds: float = _limit(3600, "seconds for a job")
    worker_bytes: float = _limit(8 * 2**30, "bytes of memory for a worker")
    waiting: float = _limit(1024, "requests in progress")
    queue: float = _limit(100, "unfinished jobs")
    keep_days: float = _limit(7, "days that a finished job is kept")
    store_bytes: float = _limit(4 * 2**30, "bytes of finished jobs kept")

    @classmethod
    def changed(cls, changes: dict[str, str]) -> "Limits":
        known = [limit.name for limit in fields(cls)]
        numbers = {}
        for name, text in changes.items():
            if name not in known:
                raise unknown_name("limit", name, known)
            try:
                numbers[name] = float(text)
            except ValueError:
                numbers[name] = 0
            if not 0 < numbers[name] < 1e18:
                raise InputError(f"--limit {name} must be a number above 0, not {text!r}")
        return cls(**numbers)

    def refusal(self, name: str, problem: str, status: int = 422, field: str = "") -> Refusal:
        """Says that `problem` is past the limit called `name`."""
        counts = next(limit.metadata["counts"] for limit in fields(self) if limit.name == name)
        rule = f"The limit {name} is {getattr(self, name):,.15g} {counts}"
        code = Code.SERVICE if status == 429 else Code.TOO_LARGE
        return Refusal(status, f"{problem}. {rule}", field, name, code)


@dataclass(frozen=True)
class Settings:
    """The options of `jaxseir serve`."""

    store: Path
    host: str = "127.0.0.1"
    port: int = 8000
    token: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()
    job_workers: int = 2
    quick_workers: int = 5
    batching: bool = True
    scheduler: str | None = None
    access_log: bool = False
    limits: Limits = Limits()

    def __post_init__(self) -> None:
        token = self.token
        if token is not None and not (token.isascii() and token.split() == [token]):
            raise InputError("the token must be ASCII text without spaces, and not empty")
        if token is None and not is_loopback(self.host):
            raise InputError(
                f"--host {self.host} would let other machines in, so it needs a token. "
                "Set JAXSEIR_TOKEN, or give --token"
            )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
