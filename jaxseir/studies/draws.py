"""Values drawn from distributions. A member's draw depends on the seed and its index alone."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.core.calendar import with_days
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.formats import constant
from jaxseir.formats.distributions import as_distribution, is_distribution
from jaxseir.model.layout import part_label
from jaxseir.model.model import Model
from jaxseir.model.parts import Quantity, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.runtime.batches import Batch, as_batch, part_of_value, value_names, with_declared_shape
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.draws import UnitPoints


@dataclass(frozen=True, eq=False)
class Drawn:
    """One uncertain number, called `label`, which fills the entries `where` of the value `name`."""

    label: str
    name: str
    where: np.ndarray
    distribution: Distribution


@in_field("values")
def split_values(model: Model, values: Values) -> tuple[dict[str, Quantity], list[Drawn]]:
    """The plain values, and the drawn ones in the model's order. A drawn entry is 0 in the first.

    One distribution is one draw for all groups. A list or a mapping of them is a draw for each.
    """
    layout, plain, drawn = layout_of(model), {}, list[Drawn]()
    for name, key in zip(value_names(model, values), values, strict=True):
        specs: list[object] = []
        plain[key], slots = _without_distributions(model, key, values[key], specs)
        declared, index, groups = layout.shapes[name], (), layout.groups_of(name)
        if key != name:
            _, index, groups = part_of_value(model, key)
        own = np.zeros(declared, bool)
        own[index] = True
        # What is set here is no longer drawn as an earlier entry said.
        drawn = [replace(d, where=d.where & ~own) if d.name == name else d for d in drawn]
        if not specs:
            continue
        slots, shape = as_numbers(key, slots, groups), own[index].shape
        if key == name:
            fits = with_declared_shape(model, name, slots.shape) == declared
        else:
            fits = slots.shape in ((), shape)
        if not fits:
            raise InputError(
                f"{key!r} has the shape {shape} in the model, so it cannot take these "
                f"{slots.size} entries. Give one distribution, or declare a value for each group",
                code=Code.WRONG_SHAPE,
            )
        for slot, spec in enumerate(specs, 1):
            where = np.zeros(declared, bool)
            where[index] = slots == slot
            label = part_label(name, where, layout.groups_of(name))
            drawn.append(Drawn(label, name, where, as_distribution(spec, label)))
    # This order gives each value its dimension of the draws, so a seed's members depend on it.
    order = [*model.parameters, *layout.states]
    drawn = [each for each in drawn if each.where.any()]
    return plain, sorted(drawn, key=lambda each: (order.index(each.name), each.where.argmax()))


def drawn_batch(model: Model, values: Values, n: int, seed: int) -> Batch:
    """The `n` members that `js.ensemble` draws from these values with this seed."""
    plain, drawn = split_values(model, values)
    u = UnitPoints(len(drawn), n, seed).between(0, n)
    numbers = [each.distribution.ppf(row) for each, row in zip(drawn, u, strict=True)]
    return Batch((n,), with_draws(fixed_members(model, plain, drawn), drawn, numbers))


def fixed_members(model: Model, plain: Values, drawn: Sequence[Drawn]) -> Arrays:
    """What `split_values` gave, as the one member into which draws are put."""
    fixed = as_batch(model, plain, drawn=[each.name for each in drawn])
    if fixed.size > 1:
        raise InputError(
            "values must be single numbers or distributions here, not a batch. Write a range as "
            "'uniform(0.2, 0.5)'",
            code=Code.WRONG_SHAPE,
            field="values",
        )
    return fixed.members


def with_draws(members: Arrays, drawn: Sequence[Drawn], numbers: Iterable[np.ndarray]) -> Arrays:
    """A batch's `members`, with an array of `numbers` in place for each of `drawn`."""
    members = dict(members)
    for each, x in zip(drawn, numbers, strict=True):
        column = x.reshape(-1, *[1] * each.where.ndim)
        members[each.name] = np.where(each.where, column, members[each.name])
    return members


def _without_distributions(
    model: Model, name: str, value: object, specs: list[object]
) -> tuple[object, object]:
    """`value` with 0 for each distribution, and its like with their places in `specs` from 1."""
    if isinstance(value, str):
        value = with_days(model.start_date, value, name)
    if is_distribution(value):
        specs.append(value)
        return 0.0, len(specs)
    if isinstance(value, str):
        return constant(value, name), 0
    if isinstance(value, Mapping):
        pairs = {
            key: _without_distributions(model, name, entry, specs) for key, entry in value.items()
        }
        return {key: a for key, (a, _) in pairs.items()}, {key: b for key, (_, b) in pairs.items()}
    if isinstance(value, list | tuple):
        entries = [_without_distributions(model, name, entry, specs) for entry in value]
        return [a for a, _ in entries], [b for _, b in entries]
    return value, 0
