"""Coefficients of normal forms, from exact second and third derivatives of the vector field."""

import itertools
from functools import partial

import jax
import numpy as np
import scipy.linalg

from jaxseir.analysis.continuation.equilibria import Curve, DiseaseFreeCurve, Sample
from jaxseir.analysis.equilibria.search import balance
from jaxseir.analysis.equilibria.system import STATE, System, flat_field
from jaxseir.analysis.orbits.forcing import with_members
from jaxseir.model.dependence import dependence
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import Batch

_WAYS = ".ways"


class Expansion:
    """The field about an equilibrium. Its `jacobian` pulls conserved totals back, to be regular."""

    def __init__(self, system: System, state: np.ndarray, setting: Batch) -> None:
        self.system, self.state, self.setting = system, state, setting
        self.jacobian = np.nan_to_num(balance(system, state[None], setting).jacobian[0])

    def __call__(self, *ways: np.ndarray) -> np.ndarray:
        """The derivative along each of these in turn. They may be complex."""
        system, parts = self.system, [(np.real(way), np.imag(way)) for way in ways]
        picks = np.array([*itertools.product((0, 1), repeat=len(ways))])
        real = np.zeros((len(picks), len(ways), system.layout.size()))
        real[..., system.indices] = np.array(parts)[np.arange(len(ways)), picks]
        states = np.tile(self.state, (len(picks), 1))
        (found,) = system.map(_along, states, with_members(self.setting, {_WAYS: real}))
        return 1j ** picks.sum(1) @ found[:, system.indices]

    def modes(self, rate: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The right and left eigenvectors nearest `rate`, with product 1, and the other rates."""
        rates, left, right = scipy.linalg.eig(self.jacobian, left=True)  # pyright: ignore[reportAssignmentType]
        at = np.abs(rates - rate).argmin()
        q, p = right[:, at], left[:, at].conj()
        return q, p / (p @ q), np.delete(rates, at)

    def invasion(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """w, v and a of Castillo-Chavez and Song, if just one infection is at its threshold.

        w is 1 in the last of the infected compartments that it enters.
        """
        system, (w, v, others) = self.system, self.modes(0)
        ways = system.as_values(np.real(w) * (self.state == 0), 0.0)
        sums = [float(np.sum(ways[name])) for name in system.model.infected]
        sums = [each for each in sums if abs(each) > 1e-13 * np.abs(w).max()]
        simple = np.abs(others).min(initial=np.inf) > 1e-9 * system.rate_scale
        # With both signs, the mode would take a compartment below 0.
        if len({*np.sign(sums)}) != 1 or not simple or dependence(system.model).branches:
            return None
        w, v = np.real(w) / sums[-1], np.real(v) * sums[-1]
        return w, v, float(v @ np.real(self(w, w)))


@np.errstate(all="ignore")
def lyapunov_coefficient(field: Expansion, frequency: float) -> float:
    """l₁ of a Hopf point, by Kuznetsov's projection method, for an eigenvector of length 1.

    It is 0 if its terms cancel to within rounding, and NaN if it does not exist.
    """
    q, p, _ = field.modes(1j * frequency)
    try:
        mean = np.linalg.solve(field.jacobian, field(q, q.conj()))
        double = np.linalg.solve(2j * frequency * np.eye(len(q)) - field.jacobian, field(q, q))
    except np.linalg.LinAlgError:
        return np.nan
    terms = np.array([field(q, q, q.conj()), -2 * field(q, mean), field(q.conj(), double)]) @ p
    total = float(np.real(terms.sum()))
    return 0.0 if abs(total) <= 1e-10 * np.abs(terms).max() else total / (2 * frequency)


@np.errstate(all="ignore")
def centre_manifold(curve: Curve, point: Sample) -> tuple[float, float] | tuple[None, None]:
    """a and b of Castillo-Chavez and Song (2004), where an infection can just invade.

    Where the value moves the equilibrium, b takes that in: it is the leading eigenvalue's slope.
    """
    system, axis, along = curve.system, curve.axis, float(point.place[-1])
    found = Expansion(system, point.state, axis.settings(system, point.place[-1:])).invasion()
    if found is None:
        return None, None
    w, v, a = found
    places = axis.about(along, 1e-2)[1:]
    if isinstance(curve, DiseaseFreeCurve):
        beside = curve.at(places)
    else:
        normal = np.eye(len(point.place))[-1]
        each_side = (curve.correct(np.append(point.place[:-1], each), normal) for each in places)
        beside = [each and each[0] for each in each_side]
    if len(states := np.array([each.state for each in beside if each])) < 2:
        return None, None
    above, below = balance(system, states, axis.settings(system, places)).jacobian
    b = v @ (above - below) @ w / -np.diff(axis.values(places))[0]
    return (float(a), float(b)) if np.isfinite([a, b]).all() else (None, None)


def _along(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    function = partial(flat_field, model, values)
    for way in values[_WAYS]:
        function = partial(lambda inner, way, x: jax.jvp(inner, (x,), (way,))[1], function, way)
    return (function(values[STATE]),)
