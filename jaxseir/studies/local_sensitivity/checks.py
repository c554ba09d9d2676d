"""Say where a study failed, and where its derivatives cannot be trusted."""

from dataclasses import replace

import numpy as np

from jaxseir.core.errors import SolveError, warn
from jaxseir.model.dependence import dependence
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, resolved
from jaxseir.studies.local_sensitivity.long_run import Found
from jaxseir.studies.local_sensitivity.options import DEFAULT_RTOL
from jaxseir.studies.local_sensitivity.study import Asked, Study

STEP = 1e-4
MEMBERS_CHECKED = 8


def checked(study: Study, asked: Asked) -> Found:
    """What `study.find` gives. A failure raises, or in a batch warns."""
    found = study.find(asked)
    _isolate_infinite(study, asked, found)
    if failed := failures(found.status):
        if not study.batch.shape:
            raise SolveError(f"{study.model.name} failed: {found.status[0]}")
        warn(f"of {study.batch.size:,} members, {'; '.join(failed)}. See .ok and .status")
    if (asked.outputs or asked.measures) and dependence(study.model).rounds_state:
        _compare_with_differences(study, Asked(asked.outputs, asked.measures), found)
    return found


def failures(status: np.ndarray) -> list[str]:
    causes = zip(*np.unique(status[status != "ok"], return_counts=True), strict=True)
    return [f"{count:,} failed: {cause}" for cause, count in causes]


def _isolate_infinite(study: Study, asked: Asked, found: Found) -> None:
    """One infinite derivative makes NaN of the others, as 0 * inf. So take those singly."""
    good, forward = found.status == "ok", replace(study.options, mode="forward")

    def infinite(by: str) -> bool:
        return not all(np.isfinite(each[by][good]).all() for each in found.derivatives.values())

    suspects = list(filter(infinite, study.by))
    if len(study.by) > 1:
        for by in suspects:
            alone = replace(study, by=(by,), options=forward).find(asked)
            for of, each in alone.derivatives.items():
                found.derivatives[of][by] = each[by]
    if names := ", ".join(filter(infinite, suspects)):
        warn(
            f"some derivatives by {names} are NaN or infinite. The model may not "
            "be smooth there, as a root or a power is not at zero"
        )


def _compare_with_differences(study: Study, asked: Asked, found: Found) -> None:
    """Autodiff sees a jump at a comparison, such as `I > 100`, but not at a `floor` or a `sign`."""
    model, good = study.model, np.flatnonzero(found.status == "ok")
    if not good.size:
        return
    chosen = good[:: -(-good.size // MEMBERS_CHECKED)]
    batch = study.batch.take(chosen)
    point = resolved(model, batch, study.by)
    # Giving a value in place of its formula would cut it off from changes in what it reads.
    names = [name for name in study.by if not callable(layout_of(model).defaults[name])]
    members = {k: np.broadcast_to(v, (len(chosen), *v.shape[1:])) for k, v in batch.members.items()}
    runs = [(None, 0), *((name, sign) for name in names for sign in (-1, 1))]
    moved = {
        name: np.concatenate([v * (1 + sign * STEP * (name == by)) for by, sign in runs])
        for name, v in members.items()
    }
    options = replace(study.options, rtol=min(study.options.rtol, DEFAULT_RTOL))
    nearby = replace(study, batch=Batch((len(runs) * len(chosen),), moved), by=(), progress=False)
    wrong = {}
    for of, array in replace(nearby, options=options).find(asked).results.items():
        middle, *others = array.reshape(len(runs), len(chosen), -1)
        for by, below, above in zip(names, others[::2], others[1::2], strict=True):
            derivatives = found.derivatives[of][by][chosen].reshape(*middle.shape, -1)
            ours = np.sum(derivatives * point[by].reshape(len(chosen), 1, -1), -1)
            gap = abs(ours - np.diff([below, middle, above], axis=0) / STEP).min(0)
            size = 0.02 * abs(ours).max(1, keepdims=True) + 1e-3 * abs(middle).max(1, keepdims=True)
            if np.any(gap > size):
                wrong[by] = True
    if wrong:
        warn(
            f"the derivatives by {', '.join(wrong)} are wrong: they disagree with finite "
            "differences. A rate jumps where it rounds the state or takes its sign, and autodiff "
            "leaves that out. Write the jump as a comparison, such as I > 100"
        )
