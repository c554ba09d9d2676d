"""The pieces that a model is made of."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxseir.model.names import Names

Time: TypeAlias = float | jax.Array

Rate: TypeAlias = Callable[[Any, Any, Any], Any]
"""A pure function of `(t, y, p)`."""

Quantity: TypeAlias = Any
"""A number, an array, a parameter's name, or a function of `p`."""

State: TypeAlias = dict[str, jax.Array]
"""An array for each of `Model.states`."""

Values: TypeAlias = Mapping[str, Any]
"""Parameters and initial values by name. What is left out keeps the model's default."""


class Hidden(str):
    """The name of a parameter that a transform added. `beta, gamma = p` passes over it."""


class Part(str):
    """A compartment's name, where a flow or a pulse means only the groups with these `labels`."""

    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, labels: Iterable[str]) -> "Part":
        part = cls(name)
        part.labels = tuple(labels)
        return part

    @staticmethod
    def labels_of(end: str | None) -> tuple[str, ...]:
        return end.labels if isinstance(end, Part) else ()

    @staticmethod
    def text_of(end: str | None) -> str | None:
        labels = Part.labels_of(end)
        return f"{end}[{', '.join(labels)}]" if labels else end


class Ascending(tuple[Quantity, ...]):
    """The times of a pulse, known to be in order."""


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`, at `rate(t, y, p)` people a unit of time.

    `None` is the outside world. A flow from `None` to `None` moves nobody and only counts.
    `infection` overrides whether the flow makes new infections. `any_stage` lets it leave every
    stage of a compartment with Erlang stages, as background deaths do. `formula` is for printing.

    An end may be some of a compartment's groups, as in `"S[old]"`. People are summed over an axis
    that the target lacks. For one that only the target has, `split` gives each group's share,
    unless the rate has that axis.
    """

    source: str | None
    target: str | None
    rate: Rate
    _: KW_ONLY
    infection: bool | None = None
    any_stage: bool = False
    formula: str | None = None
    split: Quantity = None


class Condition:
    """A truth value of `(t, y, p)` that was written as text, so that its numbers are known."""

    def __call__(self, t: Time, y: Names, p: Names) -> jax.Array:
        raise NotImplementedError

    def thresholds(self) -> list[float]:
        raise NotImplementedError

    def reading(self, name: str) -> "Condition":
        """The same, with its thresholds taken from the parameter `name`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule:
    """What lets the state set off a change or a pulse.

    Attributes:
        when: It begins as this truth value of `(t, y, p)` turns true, or at the start if it is.
        release: It ends as this turns true. Without this or `lasts`, it ends with `when`.
        lasts: It ends this long after it took effect.
        after: It takes effect this long after the trigger.
        once: It does not come a second time.
        label: What results and errors call it. See `spec.rule_names`.
    """

    when: Rate | None = None
    release: Rate | None = None
    lasts: Quantity = None
    after: Quantity = None
    once: bool = False
    label: str | None = None

    @property
    def latched(self) -> bool:
        """Whether the present state does not say if the rule is in force."""
        return self.once or any(each is not None for each in (self.release, self.lasts, self.after))


@dataclass(frozen=True, eq=False)
class Change(Rule):
    """A parameter or a definition is scaled or replaced, for `at <= t < until` and `when`."""

    name: str
    at: Quantity = None
    until: Quantity = None
    factor: Quantity = None
    value: Quantity = None


class TimeVarying(Change):
    """A parameter that follows a curve for the whole run. Other changes apply on top of it."""

    def at_time(self, t: Time, p: Names) -> jax.Array:
        raise NotImplementedError


class PiecewiseConstant(TimeVarying):
    """`value` holds n levels, and `at` the n - 1 times between them."""

    def at_time(self, t: Time, p: Names) -> jax.Array:
        return value_of(self.value, p)[jnp.searchsorted(value_of(self.at, p), t, "right")]


@dataclass(frozen=True)
class OfState:
    """A size or a split that reads the state, as it was before any pulse of that instant."""

    rate: Rate


@dataclass(frozen=True, eq=False)
class Pulse(Rule):
    """People moved in an instant: at the times `at`, `every` so often, or `when`."""

    source: str | None
    target: str | None
    fraction: Quantity = None
    amount: Quantity = None
    at: tuple[Quantity, ...] | None = None
    every: Quantity = None
    start: Quantity = None
    until: Quantity = None
    split: Quantity = None


@dataclass(frozen=True, eq=False)
class Reset(Rule):
    """Compartments set at the times `at`, or `when`, each to a function of the moment before.

    Attributes:
        at_start: It comes if `when` is true at the start.
        persistent: It comes even if `when` turns false while it waits.
        early: Its levels are those of the moment of the trigger.
        wait: In place of `after`, a wait that reads the state.
    """

    at: tuple[Quantity, ...]
    levels: Mapping[str, Rate]
    _: KW_ONLY
    at_start: bool = True
    persistent: bool = True
    early: bool = False
    wait: Rate | None = None


@dataclass(frozen=True)
class Drift:
    """How a parameter wanders, when a model is filtered through data.

    Attributes:
        sd: That of its logarithm's step in each `per`. With None, it is chosen from the data.
        per: A length of time.
        half_life: That of its pull back. With None, it is a plain random walk.
    """

    sd: float | None = None
    per: float = 1.0
    half_life: float | None = None


def value_of(quantity: Quantity, p: Names) -> jax.Array:
    """The value of a quantity for the parameters `p`."""
    if isinstance(quantity, str):
        return p[quantity]
    if isinstance(quantity, OfState):
        return jnp.zeros(())  # It is known only when its pulse comes.
    return jnp.asarray(quantity(p) if callable(quantity) else quantity, float)


def share(part: ArrayLike, whole: ArrayLike) -> jax.Array:
    """`part / whole`, where 0/0 is 0 with a zero derivative, so an empty group is harmless."""
    empty = jnp.equal(whole, 0) & jnp.equal(part, 0)
    return jnp.where(empty, 0, part) / jnp.where(empty, 1, whole)
