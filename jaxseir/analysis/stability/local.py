"""An equilibrium and its local stability."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.analysis.equilibria.search import balance
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.proofs.certificate import Certificate
from jaxseir.analysis.stability.delays import rightmost_roots
from jaxseir.core.display import columns, number
from jaxseir.core.results import Summarised
from jaxseir.model.dependence import dependence
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays

HURWITZ_STATES = 12
STEEP = 1e6
"""A jump stands in a Jacobian as a slope of this many times the model's rates."""
_EIGENVALUES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Summarised):
    """A state in which nothing changes, or the disease-free cycle of a periodic model.

    Attributes:
        kind: `"disease-free"` or `"endemic"`, or `"equilibrium"` if nobody is named as infected.
        state: The compartments, as values to simulate from.
        absent: The infected compartments that are empty, as where one strain has won. One that
            is empty in some groups only is named with them, as in `"I[north]"`.
        jacobian: Over the report's `variables`. For a cycle, or on a threshold, None.
        eigenvalues: Largest real part first, without the 0 of each conserved total. For a cycle,
            its Floquet exponents. With delays, the rightmost characteristic roots.
        stability: `"stable"`, `"unstable"`, or `"marginal"` if the sign cannot be told.
        stable: The same as True, False or None.
        routh_hurwitz: c₁, c₂, ... of the characteristic polynomial λⁿ + c₁λⁿ⁻¹ + ...
        hurwitz: Its Hurwitz determinants, which are all positive if the state is stable.
        core_routh_hurwitz: The coefficients for the report's `core` alone, as papers give them.
        global_stability: `"proved"`, `"refuted"`, `"supported"` or `"unknown"`.
        reason: Why that word.
        witness: For `"refuted"`, a start that goes elsewhere, if that is the reason.
        certificate: For `"proved"`, the Lyapunov function and the argument.
    """

    kind: str
    state: dict[str, np.ndarray]
    absent: tuple[str, ...]
    jacobian: np.ndarray | None
    eigenvalues: np.ndarray
    stability: str
    stable: bool | None
    routh_hurwitz: np.ndarray | None = None
    hurwitz: np.ndarray | None = None
    core_routh_hurwitz: np.ndarray | None = None
    global_stability: str = "unknown"
    reason: str = ""
    witness: dict[str, np.ndarray] | None = None
    certificate: Certificate | None = None

    def summary(self) -> str:
        rates = [value for value in self.eigenvalues if value.imag >= 0]
        shown = ", ".join(number(rate).replace(" + ", " ± ") for rate in rates[:_EIGENVALUES_SHOWN])
        rows = [
            ("state", describe(self.state)),
            (
                "exponents" if self.jacobian is None else "eigenvalues",
                shown + ", ..." * (len(rates) > _EIGENVALUES_SHOWN),
            ),
        ]
        for label, coefficients in (
            ("Routh–Hurwitz", self.routh_hurwitz),
            ("  of the core", self.core_routh_hurwitz),
        ):
            rows += [] if coefficients is None else [(label, ", ".join(map(number, coefficients)))]
        rows.append(("globally", f"{self.global_stability}: {self.reason}"))
        rows += [] if self.witness is None else [("witness", describe(self.witness))]
        table = columns(("", ""), [(f"  {label}", text) for label, text in rows])
        proof = (
            f"\n{textwrap.indent(self.certificate.summary(), '    ')}" if self.certificate else ""
        )
        return f"{title(self.kind, self.absent)}: {self.stability}{table}{proof}"


def title(kind: str, absent: tuple[str, ...]) -> str:
    if kind != "endemic" or not absent:
        return kind
    return f"endemic without {', '.join(absent[:4])}{', ...' * (len(absent) > 4)}"


def totals(state: Arrays) -> dict[str, float]:
    """Each compartment over all groups. In values, `E` already holds the later stages, `E.2`."""
    return {name: float(np.sum(level)) for name, level in state.items() if "." not in name}


def table_row(about: Mapping[str, object], levels: Mapping[str, object]) -> dict[str, object]:
    """The columns of a frame. One that describes the rest gives way to a compartment's name."""
    return {f"{k}_" if k in levels else k: v for k, v in about.items()} | {**levels}


def describe(state: Arrays) -> str:
    """A state in a line, summed over groups and stages, without what could be anything."""
    return ", ".join(f"{k} {number(v)}" for k, v in totals(state).items() if not np.isnan(v))


def classify(system: System, state: np.ndarray, accumulated: np.ndarray) -> Equilibrium:
    """An equilibrium with all that its Jacobian tells."""
    jacobian, near = _jacobians(system, state)
    if system.delayed:
        roots = ordered(rightmost_roots(system, state[None])[0])
        return labelled(system, state, accumulated, jacobian, roots, 1e-9 * system.rate_scale)
    eigenvalues = ordered(np.linalg.eigvals(system.reduced(jacobian)))
    eigenvalues[np.abs(eigenvalues) < 1e-14 * np.abs(eigenvalues).max(initial=0)] = 0
    growth, beside = (
        np.real(rates).max(initial=-np.inf if len(rates) else 0)
        for rates in (eigenvalues, np.linalg.eigvals(system.reduced(near)))
    )
    resolution = NEUTRAL * np.abs(eigenvalues).max(initial=system.rate_scale) + 2 * abs(
        beside - growth
    )
    point = labelled(system, state, accumulated, jacobian, eigenvalues, resolution)
    if 0 < len(eigenvalues) <= HURWITZ_STATES:
        coefficients = np.poly(eigenvalues).real[1:]
        point = replace(point, routh_hurwitz=coefficients, hurwitz=_hurwitz(coefficients))
    if 0 < (inner := core(system)).sum() < min(len(eigenvalues), HURWITZ_STATES + 1):
        point = replace(point, core_routh_hurwitz=np.poly(jacobian[np.ix_(inner, inner)]).real[1:])
    return point


def labelled(
    system: System,
    state: np.ndarray,
    accumulated: np.ndarray,
    jacobian: np.ndarray | None,
    eigenvalues: np.ndarray,
    resolution: float,
) -> Equilibrium:
    kind, absent = system.kind(state), system.absent(state)
    values = system.as_values(state, accumulated)
    growth = eigenvalues[0].real if len(eigenvalues) else 0.0
    stable = bool(growth < 0) if abs(growth) > resolution else None
    stability = {True: "stable", False: "unstable", None: "marginal"}[stable]
    return Equilibrium(kind, values, absent, jacobian, eigenvalues, stability, stable)


def ordered(eigenvalues: np.ndarray) -> np.ndarray:
    """Largest real part first. A repeated eigenvalue that rounding split into a pair is real."""
    real = np.abs(np.imag(eigenvalues)) < 1e-8 * np.abs(np.real(eigenvalues))
    return np.sort(np.where(real, np.real(eigenvalues), eigenvalues).astype(complex))[::-1]


def core(system: System) -> np.ndarray:
    """The states that bear on the infected. A conserved total ties all states together."""
    inner = system.infected | bool(len(system.laws))
    for _ in inner:
        inner = inner | system.coupled[inner].any(0)
    return inner


def jacobians_at(system: System, states: np.ndarray, settings: Batch | None = None) -> np.ndarray:
    """Jacobians, taken just inside the boundary if a term like I^0.5 makes them NaN on it."""
    jacobians = system.local(states, settings).jacobian
    if not np.isfinite(jacobians).all():
        inside = system.local(np.where(states == 0, 1e-120, states), settings).jacobian
        jacobians = np.where(np.isfinite(jacobians), jacobians, np.nan_to_num(inside))
    if dependence(system.model).branches and (empty := (states == 0) & system.infected).any():
        jacobians = _from_inside(system, states, empty, settings)
    return jacobians


def _from_inside(
    system: System, states: np.ndarray, empty: np.ndarray, settings: Batch | None
) -> np.ndarray:
    """Where a rate asks whether anyone is infected, the Jacobians that a first case meets."""
    jacobians = np.nan_to_num(system.local(np.where(empty, 1e-120, states), settings).jacobian)
    jacobians[np.abs(jacobians) < 1e-100] = 0
    at_none = system.local(states, settings).derivative
    for at in np.flatnonzero(empty.any(0)):
        seeded = states + 1e-120 * empty * (np.arange(empty.shape[1]) == at)
        step = system.local(seeded, settings).derivative - at_none
        # Nobody can be taken from another compartment that is empty.
        step[(np.abs(step) < 1e-30) | ((seeded == 0) & ~system.signed & (step < 0))] = 0
        size = np.abs(step).max(1, keepdims=True)
        jacobians[..., at] += STEEP * system.rate_scale * step / np.where(size > 0, size, 1)
    return jacobians


@np.errstate(all="ignore")
def _jacobians(system: System, state: np.ndarray) -> np.ndarray:
    """The Jacobian here, and as far away as rounding could move the state."""
    residual, matrix, magnitude = (part[0] for part in balance(system, state[None]))
    error, here = np.zeros_like(state), state != 0
    if state[system.infected].any() or not system.infected.any():
        scaled = (matrix * state / magnitude[:, None])[np.ix_(here, here)]
        slack = (np.abs(residual / magnitude) + 1e-15)[here]
        if here.any() and np.isfinite(scaled).all() and np.isfinite(slack).all():
            _, sizes, directions = np.linalg.svd(scaled)
            error[here] = directions[-1] * min(slack.max() / sizes[-1], 1e-6)
    return jacobians_at(system, np.stack([state, state * (1 + error)]))


def _hurwitz(coefficients: np.ndarray) -> np.ndarray:
    size = len(coefficients)
    padded = np.concatenate([np.zeros(size), [1], coefficients, np.zeros(size)])
    matrix = padded[size + 1 + 2 * np.arange(size) - np.arange(size)[:, None]]
    return np.array([np.linalg.det(matrix[:k, :k]) for k in range(1, size + 1)])
