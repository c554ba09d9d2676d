"""Options, each with its default, its limits and its help. Verbs, jobs and flags all read these."""

import math
import os
import secrets
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, TypeAlias, TypeVar

from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.placement import Device as Device
from jaxseir.core.placement import DeviceLike as DeviceLike
from jaxseir.core.placement import placement

if TYPE_CHECKING:
    import diffrax
    from numpy.typing import DTypeLike

T = TypeVar("T")
Default = TypeVar("Default")

SolverLike: TypeAlias = "str | diffrax.AbstractSolver | type[diffrax.AbstractSolver]"


@dataclass(frozen=True)
class Option(Generic[T, Default]):
    """One argument of a verb, of the `kind` int, float, str or bool.

    A number lies from `low` to `high`, or with `exclusive` strictly between them. With `dates`
    it is a time, and may be a date until the model is known.
    """

    name: str
    kind: type[T]
    default: Default
    help: str
    low: float = -math.inf
    high: float = math.inf
    exclusive: bool = False
    choices: tuple[str, ...] = ()
    dates: bool = False

    def check(self, value: object) -> T | Default:
        """`value` as the option's kind, or the default for None."""
        return self.default if value is None else self.given(value)

    def given(self, value: object) -> T:
        if self.kind is int:
            value = as_count(self.name, value, self.low, self.high)
        elif self.kind is float:
            value = self._number(value)
        elif self.choices and not (isinstance(value, str) and value in self.choices):
            raise unknown_name(self.name, value, self.choices, self.name)
        return self.kind(value)  # pyright: ignore[reportCallIssue, reportArgumentType]

    def _number(self, value: object) -> float:
        try:
            number, code = float(value), Code.OUT_OF_RANGE  # pyright: ignore[reportArgumentType]
        except (TypeError, ValueError, OverflowError):
            number, code = math.nan, Code.WRONG_TYPE
        on_an_end = self.exclusive and number in (self.low, self.high)
        if math.isfinite(number) and self.low <= number <= self.high and not on_an_end:
            return number
        if self.high < math.inf:
            rule = f"a number between {self.low:g} and {self.high:g}"
        elif self.low == -math.inf:
            rule = "one finite number"
        elif self.exclusive:
            rule = f"a number above {self.low:g}" if self.low else "a positive number"
        else:
            rule = f"a number of at least {self.low:g}"
        message = f"{self.name} must be {rule}, not {value!r:.40}"
        raise InputError(message, code=code, field=self.name)


def as_count(name: str, value: object, low: float, high: float) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    code = Code.WRONG_TYPE
    if isinstance(value, Real) and not isinstance(value, bool):
        if low <= value <= high and not value % 1:  # pyright: ignore[reportOperatorIssue]
            return int(value)  # pyright: ignore[reportArgumentType]
        code = Code.OUT_OF_RANGE
    message = f"{name} must be a whole number from {low:,} to {high:,.0f}, not {value!r:.40}"
    raise InputError(message, code=code, field=name)


SEED = Option("seed", int, 0, "The seed of the random draws.", 0, 2**64)


def as_seed(seed: object) -> int:
    """None asks for a fresh seed, as in NumPy. It has 53 bits, which any reader of JSON keeps."""
    return secrets.randbits(53) if seed is None else SEED.given(seed)


MAX_TIMES = 10_000_000
START = Option("start", float, None, "When the run starts. By default, 0.", dates=True)
UNTIL = Option(
    "until", float, None, "The last output time. By default, 100 after the start.", dates=True
)
EVERY = Option("every", float, None, "The spacing of outputs. By default, 1.", 0, exclusive=True)
TIMING = (UNTIL, EVERY, START)

RTOL = Option("rtol", float, None, "Relative tolerance.", 1e-15, 1)
ATOL = Option("atol", float, None, "Absolute tolerance.", 0, 1e300)
SOLVER = Option("solver", str, "auto", "auto, implicit, or a diffrax solver's name.")
MAX_STEPS = Option("max_steps", int, None, "The steps that a member may take.", 1, 10**15)
SOLVING = (RTOL, ATOL, SOLVER, MAX_STEPS)

DTYPE = Option("dtype", str, "float64", "float64 or float32.", choices=("float64", "float32"))
BACKEND = Option("backend", str, "auto", "auto, native or xla.", choices=("auto", "native", "xla"))
DEVICE = Option(
    "device", str, None, "cpu or gpu. By default, a GPU if any.", choices=("cpu", "gpu")
)
PLACEMENT = (DEVICE, BACKEND)
WORKERS = Option("workers", int, None, "Threads to use. By default, one a core.", 1, 1024)
MODE = Option("mode", str, "auto", "How to differentiate.", choices=("auto", "forward", "reverse"))

STOCHASTIC = Option("stochastic", bool, False, "Run the flows as discrete counts.")
REPLICATES = Option("replicates", int, None, "The number of stochastic runs.", 1, 2**32)
STEP = Option("step", float, None, "The length of a stochastic step.", 0, exclusive=True)

_DEFAULT_RTOL = {"float64": 1e-7, "float32": 1e-5}
_FINEST_FLOAT32_RTOL = 1e-7
_DEFAULT_STEPS = 1_000_000


class StepBudget(NamedTuple):
    """A member may take `initial` steps, and earns `earned` more as it covers the run.

    So one that will never arrive is stopped early.
    """

    initial: float
    earned: float = 0.0


class Stochastic(NamedTuple):
    """Discrete counts, by steps of the length `step`, or of one set from the model's rates."""

    seed: int
    step: float | None = None


@dataclass(frozen=True)
class SolveOptions:
    """How to solve. Make one from a user's arguments with `checked`, and vary it with `replace`.

    Attributes:
        atol: None follows the initial values.
        mode: How `solve` differentiates.
        fallback: Under the solver `"auto"`, when members that prove stiff are solved again: each
            of them, only if nearly all do, or never. A search passes over stiff trial points.
        budget: In place of the one that follows from `max_steps`, for the first attempt.
        longest_step: For a state at rest, whose error says nothing of its derivatives'.
    """

    rtol: float = _DEFAULT_RTOL["float64"]
    atol: float | None = None
    solver: SolverLike = SOLVER.default
    max_steps: int = _DEFAULT_STEPS
    dtype: str = DTYPE.default
    device: DeviceLike = None
    backend: str = field(default_factory=lambda: _backend(None))
    workers: int | None = None
    mode: str = MODE.default
    fallback: Literal["each", "all", "never"] = "each"
    budget: StepBudget | None = None
    longest_step: float = math.inf
    stochastic: Stochastic | None = None

    @classmethod
    def checked(
        cls,
        rtol: float | None = None,
        atol: float | None = None,
        solver: SolverLike = SOLVER.default,
        max_steps: int | None = None,
        *,
        dtype: "DTypeLike" = DTYPE.default,
        device: DeviceLike = None,
        backend: str | None = None,
        workers: int | None = None,
        mode: str | None = None,
    ) -> "SolveOptions":
        """`solver` and `device` need JAX, so `solve` checks those."""
        dtype = _dtype(dtype)
        rtol = RTOL.check(rtol) or _DEFAULT_RTOL[dtype]
        if dtype == "float32" and rtol < _FINEST_FLOAT32_RTOL:
            message = f"in float32, rtol must be between {_FINEST_FLOAT32_RTOL:g} and 1: {rtol:g}"
            raise InputError(message, code=Code.OUT_OF_RANGE, field="rtol")
        if isinstance(max_steps, float) and math.isfinite(max_steps):
            max_steps = int(max_steps)
        steps = MAX_STEPS.check(max_steps) or _DEFAULT_STEPS
        where = device, _backend(backend), WORKERS.check(workers)
        return cls(rtol, ATOL.check(atol), solver, steps, dtype, *where, MODE.check(mode))

    @property
    def automatic(self) -> bool:
        """Whether the solver is ours to choose."""
        return isinstance(self.solver, str) and self.solver == SOLVER.default


def _backend(name: str | None) -> str:
    if name is None or name == BACKEND.default:
        name = placement().backend or os.environ.get("JAXSEIR_BACKEND") or None
    return BACKEND.check(name)


def _dtype(dtype: "DTypeLike") -> str:
    import numpy as np

    if isinstance(dtype, str) and dtype in DTYPE.choices:
        return dtype
    try:
        return DTYPE.given(np.dtype(dtype).name)
    except (TypeError, ValueError):
        message = f"dtype must be 'float64' or 'float32', not {dtype!r:.40}"
        raise InputError(message, code=Code.WRONG_TYPE, field="dtype") from None
