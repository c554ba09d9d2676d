"""The two compiled programs of a fit: the solve, and its comparison with the data.

A member of either is a point and two directions, u and v. Forward mode, applied twice, gives a jet:
the value, the derivative along each direction, and the second derivative across them. So a gradient
of k unknowns is k / 2 members, and the Hessian is k (k + 1) / 2, with nothing more to compile.

The solve is much the slower to compile. It is kept apart, so that it serves any likelihood and any
description of reporting. Among the members, a value `key` has the directions `/u/key` and `/v/key`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.engine.blocks import map_members
from jaxseir.engine.control import Accuracy
from jaxseir.engine.derivatives import solve_for_derivatives
from jaxseir.engine.member import Plan
from jaxseir.inference.observation import START, Arrays, Observer, model_times

LANES = 16


class Jet(NamedTuple):
    value: Any
    u: Any
    v: Any
    uv: Any


def solve(
    plan: Plan, observer: Observer, members: Arrays, accuracy: Accuracy
) -> tuple[Arrays, tuple[np.ndarray, np.ndarray]]:
    """Each output's jet as one flat row a member, and each member's status and culprit."""
    model, dated = plan.model, observer.dated and f"/u/{START}" in members
    own = _with_directions(members, [*model._defaults, START]) | {"/grid": members["/grid"]}
    if observer.dated and not dated:  # A known start only shifts the times.
        own |= {"/grid": own["/grid"] - own[START][:, None], START: np.zeros(1)}
    # With nothing of the model's to estimate, there must still be a result for each member.
    own[START] = np.broadcast_to(own[START], max(map(len, members.values())))
    lanes = 1 if plan.one_at_a_time else LANES
    key, member = ("fit", plan.key, dated), partial(_solve, plan, dated)
    return map_members(key, member, own, np.array(accuracy, float), lanes=lanes)


def compare(observer: Observer, members: Arrays, outputs: Arrays) -> dict[str, Any]:
    """The jet of the log-likelihood and of the expected rows. `uv` is the first's alone."""
    prefixes = tuple(name + mark for name, _, _ in observer.series for mark in "./")
    own = _with_directions(members, [key for key in members if key.startswith(prefixes)])
    own |= {f"/{name}": jet for name, jet in outputs.items()}
    times = members["/grid"].shape[1]
    key, member = ("compare", observer.series, times), partial(_compare, observer, times)
    return map_members(key, member, own, lanes=LANES)


def _with_directions(members: Arrays, keys: Iterable[str]) -> Arrays:
    wanted = (mark + key for key in keys for mark in ("", "/u/", "/v/"))
    return {key: members[key] for key in wanted if key in members}


def _solve(plan: Plan, dated: bool, known: dict[str, jax.Array], settings: Any) -> Any:
    def solved(free: dict[str, jax.Array]) -> Any:
        given = known | free
        values = {name: given[name] for name in plan.model._defaults}
        times, start = model_times(given["/grid"], given[START], dated)
        end = solve_for_derivatives(plan, values, times, start, Accuracy(*settings))
        return end.outputs, (end.status, end.culprit)

    jet, ended = _pushed(solved, _unknowns(known))
    return {name: jnp.stack([part[name] for part in jet]).ravel() for name in plan.outputs}, ended


def _compare(observer: Observer, times: int, known: dict[str, jax.Array], _: None) -> Any:
    def compared(free: dict[str, jax.Array]) -> Any:
        outputs = {name: free[f"/{name}"] for name in observer.outputs}
        return observer.compare(outputs, known | free), None

    outputs = {f"/{name}": known[f"/{name}"].reshape(4, times, -1) for name in observer.outputs}
    jet, _ = _pushed(compared, _unknowns(known) | {k: Jet(*a) for k, a in outputs.items()})
    return jet._replace(uv=jet.uv[0])._asdict()


def _unknowns(known: dict[str, jax.Array]) -> dict[str, Jet]:
    def along(way: str, key: str) -> jax.Array:
        return known[f"/{way}/{key}"].reshape(known[key].shape)

    return {
        key: Jet(x, along("u", key), along("v", key), jnp.zeros_like(x))
        for key, x in known.items()
        if f"/u/{key}" in known
    }


def _pushed(function: Callable[[Any], Any], inputs: dict[str, Jet]) -> tuple[Jet, Any]:
    """The jet of `function`'s first result, and its second as it is."""

    def along_u(point: Any, u: Any) -> Any:
        value, slope, aside = jax.jvp(function, (point,), (u,), has_aux=True)
        return (value, slope), aside

    point, u, v, uv = ({key: jet[part] for key, jet in inputs.items()} for part in range(4))
    (value, u), (v, uv), aside = jax.jvp(along_u, (point, u), (v, uv), has_aux=True)
    return Jet(value, u, v, uv), aside
