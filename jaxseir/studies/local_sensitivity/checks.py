"""Warn where a rate jumps with `floor` or `sign` of the state, which autodiff cannot see.

The engine differentiates across a comparison, such as `I > 100`, but not across these.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxseir.core.errors import warn
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, resolved
from jaxseir.runtime.keyed import remembered
from jaxseir.runtime.programs import precision
from jaxseir.studies.jacobian import Found

if TYPE_CHECKING:
    from jaxseir.studies.local_sensitivity.study import Sorted, Study

STEP = 1e-4
MEMBERS_CHECKED = 8
_STEPPED = ("floor", "ceil", "round", "rem", "sign")


def check_for_jumps(study: "Study", asked: "Sorted", found: Found) -> None:
    """If the rates may jump, compare a few members' derivatives with one-sided differences."""
    model, good = study.model, np.flatnonzero(found.status == "ok")
    if not good.size or not remembered(("may jump", cache_key(model)), lambda: _may_jump(model)):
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
    assert study.solving is not None
    accuracy = study.solving.accuracy
    solving = replace(study.solving, accuracy=accuracy._replace(rtol=min(accuracy.rtol, 1e-9)))
    nearby = Batch((len(runs) * len(chosen),), moved)
    plain = replace(study, batch=nearby, by=(), solving=solving, progress=False)
    results = plain.find(asked).results
    wrong = {}
    for of, array in results.items():
        middle, *others = array.reshape(len(runs), len(chosen), -1)
        for by, below, above in zip(names, others[::2], others[1::2], strict=True):
            slopes = found.slopes[of][by][chosen].reshape(*middle.shape, -1)
            ours = np.sum(slopes * point[by].reshape(len(chosen), 1, -1), -1)
            gap = np.minimum(
                abs(ours - (above - middle) / STEP), abs(ours - (middle - below) / STEP)
            )
            size = 0.02 * abs(ours).max(1, keepdims=True) + 1e-3 * abs(middle).max(1, keepdims=True)
            if np.any(gap > size):
                wrong[by] = True
    if wrong:
        warn(
            f"the derivatives by {', '.join(wrong)} are wrong: they disagree with finite "
            "differences. A rate jumps where it rounds the state or takes its sign, and autodiff "
            "leaves that out. Write the jump as a comparison, such as I > 100"
        )


def _may_jump(model: Model) -> bool:
    """Whether a rate rounds the state, or takes its sign."""
    with precision():
        state = jax.eval_shape(lambda: initial_state(model, {}))
        jaxpr = jax.make_jaxpr(lambda y, t: Instant(model, t, y, {}).derivative)(state, 0.0).jaxpr
    return _steps_with(jaxpr, jaxpr.invars[:-1])


def _steps_with(jaxpr: Any, inputs: Sequence[Any]) -> bool:
    following = set(inputs)
    for equation in jaxpr.eqns:
        atoms = equation.invars
        if not any(not isinstance(a, Literal) and a in following for a in atoms):
            continue
        following.update(equation.outvars)
        if equation.primitive.name in _STEPPED:
            return True
        for inner in jaxprs_in_params(equation.params):
            pairs = zip(inner.invars[::-1], atoms[::-1], strict=False)
            inputs = [v for v, a in pairs if not isinstance(a, Literal) and a in following]
            if _steps_with(inner, inputs):
                return True
    return False
