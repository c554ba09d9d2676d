"""A track's hidden states, rates and Rt over time, each as it was known at its own time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import in_field
from jaxseir.inference.filtering.bank import Bank
from jaxseir.inference.filtering.filters import Filter
from jaxseir.inference.filtering.outlook import mixed
from jaxseir.inference.filtering.question import Filters
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import as_outputs


def curve(filters: Filters, output: str, level: float) -> Arrays:
    """An output summed over groups, or a parameter's mean over them: the median, and a band."""
    levels, first = [0.5, 0.5 - level / 2, 0.5 + level / 2], filters[0]
    legs = zip(*(_members(each, output) for each in filters), strict=True)
    table = np.array([np.nanquantile(np.concatenate(variants), levels) for variants in legs])
    columns = dict(zip(("estimate", "low", "high"), table.reshape(-1, 3).T, strict=True))
    return {"time": first.observed.clock.shown(first.schedule.ends[1:]), **columns}


def _members(filter: Filter, output: str) -> Iterator[np.ndarray]:
    """At the end of each leg. A flow's amount is that of the leg."""
    space, schedule = filter.space, filter.schedule
    layout, parameter = layout_of(space.model), output in filter.observed.model.parameters
    if not parameter:
        with in_field("output"):
            as_outputs(filter.observed.model, output)
    bank = Bank([filter], [output] if output in layout.flows else [])
    fixed, at_once = bank.fixed(space.size), replace(bank.legs, outputs=(output,))
    for leg, ensemble in bank.ensembles(range(1, filter.last_leg + 1)):
        members, _ = mixed(bank, ensemble, space.size)
        if output in layout.flows:
            found = members.recent[output][0, :, -len(schedule.times(leg)) :]
        elif output in members.state:
            found = members.state[output][0]
        elif parameter:
            values = space.values(fixed, members)
            batch = Batch((space.size,), {name: values[name] for name in layout.defaults})
            found = resolved(space.model, batch, [output])[output]
        else:
            now = schedule.ends[leg].repeat(2)
            found = at_once.solved(members, space.values(fixed, members), now).outputs[output]
        found = found.reshape(space.size, -1)
        yield found.mean(1) if parameter else found.sum(1)
