"""Coefficients of normal forms, from exact second and third derivatives of the vector field."""

import itertools
from functools import partial

import jax
import numpy as np
import scipy.linalg

from jaxseir.analysis.continuation.equilibria import Curve, DiseaseFreeCurve, Sample
from jaxseir.analysis.equilibria.system import STATE, System, flat_field
from jaxseir.analysis.orbits.forcing import with_members
from jaxseir.analysis.stability.local import jacobians_at
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import Batch

_WAYS = ".ways"


class Expansion:
    """The field about an equilibrium, without one state for each conserved total."""

    def __init__(self, system: System, state: np.ndarray, setting: Batch) -> None:
        self.system, self.state, self.setting = system, state, setting
        self.free = np.delete(np.arange(len(state)), system.pivots)
        self.whole = np.eye(len(state))[:, self.free]
        self.whole[system.pivots] = -system.laws[:, self.free]
        self.jacobian = system.reduced(jacobians_at(system, state[None], setting)[0])

    def __call__(self, *ways: np.ndarray) -> np.ndarray:
        """The derivative along each of these in turn. They may be complex."""
        system, parts = self.system, [(np.real(way), np.imag(way)) for way in ways]
        picks = np.array([*itertools.product((0, 1), repeat=len(ways))])
        real = np.zeros((len(picks), len(ways), system.layout.size()))
        real[..., system.indices] = np.array(parts)[np.arange(len(ways)), picks] @ self.whole.T
        states = np.tile(self.state, (len(picks), 1))
        (found,) = system.map(_along, states, with_members(self.setting, {_WAYS: real}))
        return 1j ** picks.sum(1) @ found[:, system.indices[self.free]]

    def modes(self, rate: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The right and left eigenvectors nearest `rate`, with product 1, and the other rates."""
        rates, left, right = scipy.linalg.eig(self.jacobian, left=True)  # pyright: ignore[reportAssignmentType]
        at = np.abs(rates - rate).argmin()
        q, p = right[:, at], left[:, at].conj()
        return q, p / (p @ q), np.delete(rates, at)


@np.errstate(all="ignore")
def lyapunov_coefficient(
    system: System, state: np.ndarray, setting: Batch, frequency: float, rounding: float = 1e-9
) -> float:
    """l₁ of a Hopf point, by the projection method in Kuznetsov's Elements of Applied Bifurcation
    Theory, with an eigenvector of length 1 in the model's units.

    It is 0 if its terms cancel to within `rounding`, and NaN if it does not exist.
    """
    field = Expansion(system, state, setting)
    q, p, _ = field.modes(1j * frequency)
    q, p = q / np.linalg.norm(field.whole @ q), p * np.linalg.norm(field.whole @ q)
    try:
        mean = np.linalg.solve(field.jacobian, field(q, q.conj()))
        double = np.linalg.solve(2j * frequency * np.eye(len(q)) - field.jacobian, field(q, q))
    except np.linalg.LinAlgError:
        return np.nan
    terms = np.array([field(q, q, q.conj()), -2 * field(q, mean), field(q.conj(), double)]) @ p
    total = float(np.real(terms.sum()))
    return 0.0 if abs(total) <= rounding * np.abs(terms).max() else total / (2 * frequency)


@np.errstate(all="ignore")
def centre_manifold(curve: Curve, point: Sample) -> tuple[float, float] | tuple[None, None]:
    """a and b of Castillo-Chavez and Song (2004), where an infection can just invade.

    The right eigenvector is 1 in the last of the infected compartments that it enters. Where the
    value moves the equilibrium, b takes that in, so it is the slope of the leading eigenvalue.
    """
    system, axis, along = curve.system, curve.axis, float(point.place[-1])
    field = Expansion(system, point.state, axis.settings(system, point.place[-1:]))
    w, v, others = field.modes(0)
    ways = system.as_values(np.real(field.whole @ w) * (point.state == 0), 0.0)
    sums = [float(np.sum(ways[name])) for name in system.model.infected]
    sums = [each for each in sums if abs(each) > 1e-13 * np.abs(w).max()]
    if not sums or np.abs(others).min(initial=np.inf) < 1e-9 * system.rate_scale:
        return None, None
    w, v = np.real(w) / sums[-1], np.real(v) * sums[-1]
    places = axis.about(along, 1e-2)[1:]
    if isinstance(curve, DiseaseFreeCurve):
        beside = curve.at(places)
    else:
        normal = np.eye(len(point.place))[-1]
        found = (curve.correct(np.append(point.place[:-1], each), normal) for each in places)
        beside = [each and each[0] for each in found]
    if len(states := np.array([each.state for each in beside if each])) < 2:
        return None, None
    above, below = system.reduced(jacobians_at(system, states, axis.settings(system, places)))
    a, b = v @ np.real(field(w, w)), v @ (above - below) @ w / -np.diff(axis.values(places))[0]
    return (float(a), float(b)) if np.isfinite([a, b]).all() else (None, None)


def _along(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    function = partial(flat_field, model, values)
    for way in values[_WAYS]:
        function = partial(lambda inner, way, x: jax.jvp(inner, (x,), (way,))[1], function, way)
    return (function(values[STATE]),)
