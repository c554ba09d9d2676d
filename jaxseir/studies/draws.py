"""Values drawn from distributions. A member's draw depends on the seed and its index alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jaxseir.core.errors import InputError, unknown_name
from jaxseir.formats import constant
from jaxseir.formats.distributions import Distribution, as_distribution, is_distribution
from jaxseir.model.layout import part_label
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers, check_value_names
from jaxseir.runtime.batches import Batch, as_batch, with_declared_shape

SAMPLINGS = ("sobol", "random")
MAX_DIMENSIONS = 2000
_BITS = 32


class UnitPoints:
    """Up to `count` points inside the unit cube, in `replicates` independent sequences."""

    def __init__(
        self, dimensions: int, count: int, seed: int, sampling: str = "sobol", replicates: int = 1
    ) -> None:
        if sampling not in SAMPLINGS:
            raise unknown_name("sampling", sampling, SAMPLINGS)
        if dimensions > MAX_DIMENSIONS:
            raise InputError(
                f"too many values are drawn: the limit is {MAX_DIMENSIONS:,} dimensions"
            )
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
    """Sobol's direction numbers. In SciPy's order, neighbouring points differ by one of them."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    points = [engine.random(1)[0]]
    directions = np.empty((bits, dimensions), np.uint32)
    for bit in range(bits):
        if gap := max(2**bit - 1 - engine.num_generated, 0):
            engine.fast_forward(gap)
        points = [*points, *engine.random(2**bit + 1 - engine.num_generated)][-2:]
        directions[bit] = np.bitwise_xor(*(np.array(points) * 2**_BITS).astype(np.uint32))
    return directions


@dataclass(frozen=True, eq=False)
class Drawn:
    """One uncertain number, called `label`, which fills the entries `where` of the value `name`."""

    label: str
    name: str
    where: np.ndarray
    distribution: Distribution


def split_values(model: Model, values: Mapping[str, Any]) -> tuple[dict[str, Any], list[Drawn]]:
    """The plain values, and the drawn ones in the model's order. A drawn entry is 0 in the first.

    One distribution is one draw for all groups. A list or a mapping of them is a draw for each.
    """
    check_value_names(model, values)
    plain, drawn = {}, []
    for name in (name for name in layout_of(model).defaults if name in values):
        specs: list[Any] = []
        plain[name], slots = _without_distributions(name, values[name], specs)
        if not specs:
            continue
        slots, declared = as_numbers(name, slots, model.groups), layout_of(model).shapes[name]
        if with_declared_shape(model, name, slots.shape) != declared:
            raise InputError(
                f"{name!r} has the shape {declared} in the model, so it cannot take these "
                f"{slots.size} entries. Give one distribution, or declare a value for each group"
            )
        for slot, spec in enumerate(specs, 1):
            where = np.broadcast_to(slots == slot, declared)
            label = part_label(name, where, model.groups)
            drawn.append(Drawn(label, name, where, as_distribution(spec, label)))
    order = list(plain)
    return plain, sorted(drawn, key=lambda each: (order.index(each.name), each.where.argmax()))


def drawn_batch(model: Model, values: Mapping[str, Any], n: int, seed: int) -> Batch:
    """The `n` members that `js.ensemble` draws from these values with this seed."""
    plain, drawn = split_values(model, values)
    u = UnitPoints(len(drawn), n, seed).between(0, n)
    numbers = [each.distribution.ppf(row) for each, row in zip(drawn, u, strict=True)]
    return Batch((n,), with_draws(fixed_members(model, plain, drawn), drawn, numbers))


def fixed_members(
    model: Model, plain: Mapping[str, Any], drawn: Sequence[Drawn]
) -> dict[str, np.ndarray]:
    """What `split_values` gave, as the one member into which draws are put."""
    fixed = as_batch(model, plain, drawn=[each.name for each in drawn])
    if fixed.size > 1:
        raise InputError(
            "values must be single numbers or distributions here, not a batch. Write a range as "
            "'uniform(0.2, 0.5)'"
        )
    return fixed.members


def with_draws(
    members: Mapping[str, np.ndarray], drawn: Sequence[Drawn], numbers: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """A batch's `members`, with an array of `numbers` in place for each of `drawn`."""
    members = dict(members)
    for each, x in zip(drawn, numbers, strict=True):
        spread = x.reshape(-1, *[1] * each.where.ndim)
        members[each.name] = np.where(each.where, spread, members[each.name])
    return members


def _without_distributions(name: str, value: Any, specs: list[Any]) -> tuple[Any, Any]:
    """`value` with 0 for each distribution, and its like with their places in `specs` from 1."""
    if is_distribution(value):
        specs.append(value)
        return 0.0, len(specs)
    if isinstance(value, str):
        return constant(value, name), 0
    if isinstance(value, Mapping):
        pairs = {key: _without_distributions(name, entry, specs) for key, entry in value.items()}
        return {key: a for key, (a, _) in pairs.items()}, {key: b for key, (_, b) in pairs.items()}
    if isinstance(value, list | tuple):
        entries = [_without_distributions(name, entry, specs) for entry in value]
        return [a for a, _ in entries], [b for _, b in entries]
    return value, 0
