"""Inverses of information matrices, whose entries may differ by many powers of ten."""

import numpy as np


def is_positive(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or not np.all(diagonal > 0):
        return False
    size = np.sqrt(diagonal)
    return bool(np.all(np.linalg.eigvalsh(matrix / size / size[:, None]) > 1e-12))


def inverse(matrix: np.ndarray, least: float = 1e-14) -> np.ndarray:
    """Over the last two axes. A direction with no information gets a vast but finite variance."""
    size = np.sqrt(np.maximum(np.einsum("...ii->...i", matrix), 1e-100))
    sizes = size[..., None] * size[..., None, :]
    strengths, axes = np.linalg.eigh(matrix / sizes)
    return (axes / np.maximum(strengths, least)[..., None, :]) @ axes.swapaxes(-1, -2) / sizes
