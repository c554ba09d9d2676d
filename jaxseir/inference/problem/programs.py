"""The two compiled programs of a fit: the solve, and its comparison with the data.

A member of either is a point and one direction, and forward mode gives its value and its tangent.
So a gradient of k unknowns is k members, and the programs do not grow with k.

The solve is much the slower to compile. It is kept apart, so that it serves any likelihood and any
description of reporting. Among the members, a value `key` has the direction `/along/key`.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.inference.observation.expected import START, Arrays, Observer, model_times
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.derivatives import solve_for_derivatives
from jaxseir.integrate.member import Plan
from jaxseir.model.spec import layout_of
from jaxseir.runtime.keyed import map_members

LANES = 16
ALONG = "/along/"


class Comparison(NamedTuple):
    """The log-likelihood and the expected rows, or their derivatives."""

    log_likelihood: Any
    means: Any


def solve(
    plan: Plan, observer: Observer, members: Arrays, accuracy: Accuracy
) -> tuple[Arrays, tuple[np.ndarray, np.ndarray]]:
    """Each output and then its tangent, flat, and each member's status and culprit."""
    model, dated = plan.model, observer.dated and ALONG + START in members
    own = _with_directions(members, [*layout_of(model).defaults, START]) | {
        "/grid": members["/grid"]
    }
    if observer.dated and not dated:  # A known start only shifts the times.
        own |= {"/grid": own["/grid"] - own[START][:, None], START: np.zeros(1)}
    # With nothing of the model's to estimate, there must still be a result for each member.
    own[START] = np.broadcast_to(own[START], max(map(len, members.values())))
    lanes = 1 if plan.one_at_a_time else LANES
    key, member = ("fit", plan.key, dated), partial(_solve, plan, dated)
    return map_members(key, member, own, np.array(accuracy, float), lanes=lanes)


def compare(observer: Observer, members: Arrays, outputs: Arrays) -> tuple[Comparison, Comparison]:
    """The comparison of each member's `outputs`, as `solve` gives them, and its tangent."""
    prefixes = tuple(name + mark for name, _, _ in observer.series for mark in "./")
    own = _with_directions(members, [key for key in members if key.startswith(prefixes)])
    own |= {f"/{name}": both for name, both in outputs.items()}
    times = members["/grid"].shape[1]
    key, member = ("compare", observer.series, times), partial(_compare, observer, times)
    return map_members(key, member, own, lanes=LANES)


def _with_directions(members: Arrays, keys: Iterable[str]) -> Arrays:
    wanted = (mark + key for key in keys for mark in ("", ALONG))
    return {key: members[key] for key in wanted if key in members}


def _solve(plan: Plan, dated: bool, known: dict[str, jax.Array], settings: Any) -> Any:
    def solved(free: dict[str, jax.Array]) -> Any:
        given = known | free
        values = {name: given[name] for name in layout_of(plan.model).defaults}
        times, start = model_times(given["/grid"], given[START], dated)
        end = solve_for_derivatives(plan, values, times, start, Accuracy(*settings))
        return end.outputs, (end.status, end.culprit)

    point, direction = _unknowns(known)
    outputs, tangents, ended = jax.jvp(solved, (point,), (direction,), has_aux=True)
    return {name: jnp.stack([outputs[name], tangents[name]]).ravel() for name in outputs}, ended


def _compare(observer: Observer, times: int, known: dict[str, jax.Array], _: None) -> Any:
    def compared(free: dict[str, jax.Array]) -> Comparison:
        outputs = {name: free[f"/{name}"] for name in observer.outputs}
        return Comparison(*observer.compare(outputs, known | free))

    point, direction = _unknowns(known)
    for key in (f"/{name}" for name in observer.outputs):
        point[key], direction[key] = known[key].reshape(2, times, -1)
    return jax.jvp(compared, (point,), (direction,))


def _unknowns(known: dict[str, jax.Array]) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """The values that have a direction, and those directions."""
    point = {key: value for key, value in known.items() if ALONG + key in known}
    return point, {key: known[ALONG + key].reshape(value.shape) for key, value in point.items()}
