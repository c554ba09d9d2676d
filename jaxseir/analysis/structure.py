"""What an analysis must know of a model's equations: its periods, and its use of time."""

from jaxseir.model.dependence import dependence
from jaxseir.model.held import repeating
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.spec import layout_of


def accumulators(model: Model) -> tuple[str, ...]:
    """The states that nothing depends on, such as cumulative cases."""
    read = dependence(model).states
    needed = {*read, *infected_states(model), *(pulse.source for pulse in repeating(model))}
    return tuple(state for state in layout_of(model).states if state not in needed) if read else ()


def is_periodic(model: Model) -> bool:
    return model.period is not None or bool(repeating(model))


def sliding_notes(model: Model) -> list[str]:
    """For a verb that finds equilibria only where the rates are 0."""
    note = (
        "A rate switches at a threshold on the state. If it jumps there, an equilibrium on the "
        "threshold is not shown here, but js.analyze lists it."
    )
    return [note] if dependence(model).thresholds else []


def time_notes(model: Model, at: float) -> list[str]:
    """What a report must say of how time was treated."""
    notes, pulses = [], repeating(model)
    if model.changes if model.period is not None else dependence(model).timed:
        what = "changes are" if model.period is not None else "rates are"
        notes.append(f"The model depends on time. Its {what} held as they are at t = {at:g}.")
    if dependence(model).seasonal and model.period is None:
        notes.append("It looks seasonal: state its `period` to get the periodic threshold.")
    if len(pulses) < len(model.pulses):
        notes.append("Pulses at given times do not repeat, and are left out.")
    if any(pulse.until is not None for pulse in pulses):
        notes.append("Repeating pulses are taken to go on for ever, past their `until`.")
    return notes
