"""Why a member failed, and what to try."""

import numpy as np

from jaxseir.integrate.history import MAX_HISTORY
from jaxseir.integrate.member import HISTORY
from jaxseir.integrate.sliding import MAX_SLIDING
from jaxseir.integrate.status import Status
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of, rule_names
from jaxseir.model.triggers import MAX_PENDING

_MESSAGES = {
    Status.OK: "ok",
    Status.BAD_VALUE: "{value!r} is NaN, infinite or out of bounds. Check its value",
    Status.BAD_EVENT: (
        "a pulse, a change or a delay is out of range. A fraction must be 0 to 1, `every` above 0, "
        "a length of time 0 or more, and an amount or a changed value within bounds"
    ),
    Status.NEGATIVE: (
        "{state!r} went below zero. Make its outflows vanish as it empties, or give it bounds "
        "that allow this"
    ),
    Status.NOT_FINITE: (
        "a rate became NaN or infinite. Look for a division by zero, or a root or a logarithm "
        "of a negative number"
    ),
    Status.STEP_TOO_SMALL: (
        "the step shrank to nothing. The solution may blow up; if the model is stiff, try "
        "solver='implicit'"
    ),
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps. Try a larger rtol or max_steps, or solver='implicit' if the "
        "model is stiff"
    ),
    Status.BAD_RATE: (
        "a flow's rate is negative or not finite, which discrete counts cannot follow. Write a "
        "flow that goes both ways as two"
    ),
    Status.UNDERFLOW: (
        "the infection sank below the smallest float, from where it could have come back. "
        "Add a small import of cases, or shorten the run"
    ),
    Status.TOO_FAST: (
        "a flow is too fast for stochastic steps over so long a run. Give a `step`, raise "
        "max_steps, or shorten the run"
    ),
    Status.PILED_UP: (
        "the events of {rule} piled up, and time could not go on. Give it a `release` that is "
        "apart from its `when`, or `lasts`, or make it a smooth step"
    ),
    Status.TOO_MANY_PENDING: (
        f"{{rule}} was set off while {MAX_PENDING} of its pulses were still waiting, which is the "
        "limit, or its wait was NaN. Shorten its `after`, or give it `lasts`"
    ),
    Status.TOO_MANY_SLIDING: (
        f"the state slid along more than {MAX_SLIDING} thresholds at once, which is the limit. "
        "Make the condition a smooth step, such as S / (S + 1) for S > 0"
    ),
    Status.HISTORY_FULL: (
        f"the longest delay spans too many steps: the limit is {MAX_HISTORY:,}, or {HISTORY:,} "
        "under a trace. Try a larger rtol, or solver='implicit' if the model is stiff"
    ),
}


def explain(model: Model, status: int, culprit: int) -> str:
    """`culprit` is a place in the vector of values or of states, or among the rules."""
    layout, value, state, rule = layout_of(model), None, None, "a condition on the state"
    if status == Status.BAD_VALUE:
        value = layout.name_at(layout.defaults, culprit)
    elif status == Status.NEGATIVE:
        state = layout.name_at(layout.states, culprit).split(".")[0]
    elif status in (Status.PILED_UP, Status.TOO_MANY_PENDING) and culprit >= 0:
        rule = f"the rule {rule_names(model)[culprit]!r}"
    return _MESSAGES[Status(status)].format(value=value, state=state, rule=rule)


def outcomes(
    model: Model, status: np.ndarray, culprit: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The distinct messages of a batch, with "ok" first, and each member's place among them."""
    places, messages = np.zeros(len(status), np.int32), {"ok": 0}
    failed = np.flatnonzero(status)
    if failed.size:
        causes = np.stack([status[failed], culprit[failed]])
        distinct, which = np.unique(causes, axis=1, return_inverse=True)
        found = [messages.setdefault(explain(model, *cause), len(messages)) for cause in distinct.T]
        places[failed] = np.array(found)[which.ravel()]
    return places, tuple(messages)
