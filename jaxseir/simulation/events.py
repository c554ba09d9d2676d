"""The logs of a batch's triggers, as the columns of a table."""

import jax
import numpy as np

from jaxseir.integrate.rules import Log
from jaxseir.model import triggers
from jaxseir.model.dynamics import AT_REST, Instant, initial_state, parameters
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.spec import rule_names

MAX_LOGGED = 2**15
NO_EVENT = -1


def first_room(members: int) -> int:
    """The events that a log holds at first. A member that has more is solved again."""
    return 2**10 if members == 1 else 2**5


def equally_long(*logs: Log) -> list[Log]:
    width = max(log.times.shape[1] for log in logs)

    def widened(column: np.ndarray) -> np.ndarray:
        """Its last place holds no event, and so must not come to be read as one."""
        wider = np.full((len(column), width), NO_EVENT, column.dtype)
        wider[:, : column.shape[1] - 1] = column[:, :-1]
        return wider

    return [Log._make([log.length, *map(widened, map(np.asarray, log[1:]))]) for log in logs]


def after(log: Log, time: float) -> Log:
    """Without the events up to and at `time`."""
    later = np.asarray(log.times) > time + 16 * np.finfo(log.times.dtype).eps * abs(time)
    return log._replace(codes=np.where(later, log.codes, NO_EVENT))


def listed(model: Model, log: Log | None) -> dict[str, np.ndarray]:
    """Each event's `member`, `name`, `kind` and `time`, and its `group` if a rule has several."""
    if log is None:
        text = np.array([], object)
        return {"member": np.zeros(0, int), "name": text, "kind": text, "time": np.zeros(0)}
    room = log.times.shape[1] - 1
    written = np.arange(room) < np.asarray(log.length)[:, None]
    members, rows = np.nonzero(written & (log.codes[:, :room] != NO_EVENT))
    codes, which = np.unique(log.codes[members, rows], return_inverse=True)
    names, shapes = rule_names(model), _shapes(model)
    text = np.empty((len(codes), 3), object)
    for row, code in zip(text, codes.tolist(), strict=True):
        entry, place = divmod(code // 2, len(names))
        kind = "pulse" if place >= len(model.changes) else "end" if code % 2 else "start"
        row[:] = names[place], kind, triggers.entry_label(model, shapes[place], entry)
    name, kind, group = text[which].T
    columns = {"member": members, "name": name, "kind": kind, "time": log.times[members, rows]}
    return columns | (
        {"group": group} if any(np.prod(each) > 1 for each in shapes.values()) else {}
    )


def _shapes(model: Model) -> dict[int, Shape]:
    def conditions() -> dict[int, jax.Array]:
        now, p = Instant(model, 0.0, initial_state(model, {}), {}, AT_REST), parameters(model, {})
        return {
            k: triggers.conditions(v, now, p).when for k, v in triggers.triggered(model).items()
        }

    if "_trigger_shapes" not in vars(model):
        vars(model)["_trigger_shapes"] = {k: v.shape for k, v in jax.eval_shape(conditions).items()}
    return vars(model)["_trigger_shapes"]
