"""Close an orbit: Newton's method on the collocation equations, and a mesh that follows it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxseir.analysis.orbits.mesh import SLOPES, STAGES, TABLEAU, Mesh
from jaxseir.analysis.orbits.orbit import Orbit

TOLERANCE = 1e-5
"""Of an interval's defect. Levels are then good to about 3e-7, and far better at the edges."""
_NUDGE = 1e-4
_DENSE_ROWS = 160


class Step(NamedTuple):
    """How far the equations are from 0, Newton's step, and the way that solutions go on."""

    residual: float
    step: np.ndarray
    tangent: np.ndarray


def most_intervals(orbit: Orbit) -> int:
    """As many as keep a Newton step within about 200 MB."""
    return min(4000, int(2e7 / (STAGES * orbit.levels.shape[2]) ** 2))


def through_stages(jacobians: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
    """Solve each interval's linear equations, whose `jacobians` are scaled by its width.

    Gives the stages' response to each state at the start, and then to each column of `sides`.
    """
    count, _, size, _ = jacobians.shape
    matrix = -TABLEAU[:, None, :, None] * jacobians.transpose(0, 2, 1, 3)[:, None]
    matrix = matrix.reshape(count, STAGES * size, -1) + np.eye(STAGES * size)
    starts = np.broadcast_to(np.eye(size), (count, STAGES, size, size))
    sides = starts if sides is None else np.concatenate([starts, sides], 3)
    return np.linalg.solve(matrix, sides.reshape(count, STAGES * size, -1)).reshape(sides.shape)


@np.errstate(all="ignore")
def newton_step(orbit: Orbit, normal: np.ndarray) -> Step:
    """A step at right angles to `normal`, and to a mere shift of phase. Both are like `vector`.

    The stages are eliminated first, which leaves a cyclic system in the intervals' starts.
    """
    if not orbit.fits:
        raise np.linalg.LinAlgError
    mesh, levels, size = orbit.mesh, orbit.levels, orbit.levels.shape[2]
    where, widths = (np.arange(len(mesh))[:, None], mesh.phases[:, 1:]), mesh.widths[:, None, None]
    field, ends = orbit.field(levels[:, 1:], *where), orbit.handed_on()
    gained = TABLEAU @ (widths * field.value)
    by_value, ends_by_value = np.zeros_like(gained), np.zeros_like(ends.value)
    if orbit.family.length:
        nudge = _NUDGE if orbit.along < orbit.family.length / 2 else -_NUDGE
        if (beside := replace(orbit, along=orbit.along + nudge)).fits:
            by_value = (
                TABLEAU @ (widths * beside.field(levels[:, 1:], *where).value) - gained
            ) / nudge
            ends_by_value = (beside.handed_on().value - ends.value) / nudge
    gaps = levels[:, :1] + gained - levels[:, 1:]
    sides = np.stack([gained * (not orbit.family.forced), by_value, gaps], 3)
    # Each node's change, by its interval's start, the period and the value, and by itself.
    response = np.zeros((*levels.shape, size + 3))
    response[:, 0, :, :size] = np.eye(size)
    response[:, 1:] = through_stages(widths[..., None] * field.jacobian, sides)
    onward = ends.jacobian @ response[:, -1]
    onward[..., -2] += ends_by_value
    onward[..., -1] += (seams := ends.value - np.roll(levels[:, 0], -1, 0))

    borders = np.stack([_phase_condition(orbit), normal])
    rows = np.einsum("bknx,knxc->bkc", borders[:, :-2].reshape(2, *levels.shape), response)
    corner = rows[..., size:].sum(1)
    corner[:, :2] += borders[:, -2:]
    right = np.zeros((len(mesh) * size + 2, 2))
    right[:, 0], right[-1, 1] = -np.append(onward[..., -1], corner[:, -1]), 1
    solved = _cyclic(onward[..., :-1], rows[..., :size].reshape(2, -1), corner[:, :2], right)
    shared = np.broadcast_to(np.vstack([solved[-2:], [1, 0]]), (len(mesh), 3, 2))
    causes = np.concatenate([solved[:-2].reshape(len(mesh), size, 2), shared], 1)
    step, tangent = np.vstack([(response @ causes[:, None]).reshape(-1, 2), solved[-2:]]).T
    # A stiff state's equation is far from 0 even when the state is all but right.
    residual = max(np.abs(response[..., -1]).max(), np.abs(seams).max())
    return Step(float(residual), step, tangent)


def errors(orbit: Orbit) -> np.ndarray:
    """Each interval's defect at its start, where nothing makes it 0."""
    mesh = orbit.mesh
    rates = orbit.field(orbit.levels[:, 0], np.arange(len(mesh)), mesh.edges[:-1]).value
    return np.abs(SLOPES[0] @ orbit.levels - mesh.widths[:, None] * rates).max(1)


def better_mesh(orbit: Orbit, tolerance: float = TOLERANCE, afresh: bool = True) -> Mesh | None:
    """None if this one will do. Unless `afresh`, intervals are only split, as a corner needs."""
    excess = np.nan_to_num(errors(orbit) / tolerance, nan=1e9)
    counts = (10 * excess).clip(0, 1e5) ** (1 / (STAGES + 1))
    if not afresh:
        split = np.where(excess > 1, np.ceil(counts) + 1, 1).astype(int)
        return orbit.mesh.split(split) if excess.max() > 1 else None
    mesh = orbit.mesh.spread(counts)
    return mesh if excess.max() > 1 or len(mesh) < 0.7 * len(orbit.mesh) else None


def closed(
    guess: Orbit, direction: np.ndarray | None = None, solved: bool = False
) -> tuple[Orbit, np.ndarray] | None:
    """The orbit near a guess, on a mesh that resolves it, and the tangent of its branch.

    It is sought across `direction`, which is like `vector`, or else at the guess's own value.
    A guess that is `solved` on its mesh, with that tangent, is only put on a better one.
    """
    if direction is None:
        direction = np.append(np.zeros(guess.levels.size + 1), 1)
    found = (guess, direction) if solved else _converged(guess, direction)
    for attempt in range(16):
        if (
            found is None
            or (mesh := better_mesh(found[0], afresh=attempt < 1 + (not solved))) is None
        ):
            return found
        if len(mesh) > most_intervals(guess):
            break
        orbit, way = found[0], found[1] if direction[:-1].any() else None
        way = np.append(np.zeros(orbit.levels.size + 1), 1) if way is None else way
        moved = orbit.mesh.onto(mesh, way[:-2].reshape(orbit.levels.shape))
        found = _converged(orbit.on(mesh), np.append(moved, way[-2:]))
    return None


def _converged(orbit: Orbit, direction: np.ndarray) -> tuple[Orbit, np.ndarray] | None:
    """Newton's method, with steps that are cut short while the guess is rough."""
    normal, swing = direction * orbit.metric**2, orbit.swing.max()
    for _ in range(30):
        try:
            residual, step, tangent = newton_step(orbit, normal)
        except np.linalg.LinAlgError:
            return None
        # In a trough, a level may be far out and nothing else be the worse for it.
        room = 1 + 0.3 * (orbit.levels.max((0, 1)) - orbit.levels) * (orbit.face.units == 0)
        size = np.abs(step / np.append(room, [0.3, 10])).max()
        if not size < 1e4:
            return None
        orbit = orbit.with_vector(orbit.vector + step / max(size, 1))
        # An equilibrium solves the equations too, with any period.
        if not orbit.family.forced and orbit.swing.max() < 0.02 * swing:
            return None
        if size < 1e-7 and residual < 1e-6:
            return orbit, tangent
    return None


def _phase_condition(orbit: Orbit) -> np.ndarray:
    """The integral condition of Doedel. Forcing fixes the phase, and this then holds the period."""
    row = np.zeros(orbit.levels.size + 2)
    if orbit.family.forced:
        row[-2] = 1
        return row
    row[:-2] = (SLOPES @ orbit.levels / orbit.mesh.widths[:, None, None]).ravel()
    row *= orbit.metric**2
    return row / np.abs(row).max()


def _cyclic(
    onward: np.ndarray, rows: np.ndarray, corner: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Solve `onward[k] @ (x[k], y) - x[k + 1] = right[k]` round the period, with two more rows."""
    count, size, _ = onward.shape
    total, index = count * size, np.arange(count * size).reshape(count, size)
    columns = np.hstack([index, np.tile([total, total + 1], (count, 1))])
    border = np.hstack([rows, corner])
    # Small, so that these full rows are not taken as pivots until the end.
    shrink = 1e-3 / np.abs(border).max(1, keepdims=True)
    right = np.vstack([right[:-2], right[-2:] * shrink])
    parts = (
        (onward, index[..., None], columns[:, None]),
        (-1.0, index, np.roll(index, -1, 0)),
        (border * shrink, np.array([[total], [total + 1]]), np.arange(total + 2)),
    )
    if not (np.isfinite(onward).all() and np.isfinite(right).all() and np.isfinite(shrink).all()):
        raise np.linalg.LinAlgError
    if total <= _DENSE_ROWS:
        matrix = np.zeros((total + 2, total + 2))
        for entries, row, column in parts:
            matrix[row, column] += entries
        return np.linalg.solve(matrix, right)
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    entries, row, column = map(np.concatenate, zip(*flat, strict=True))
    try:
        return splu(scipy.sparse.csc_array((entries, (row, column))), "NATURAL").solve(right)
    except RuntimeError:
        raise np.linalg.LinAlgError from None
