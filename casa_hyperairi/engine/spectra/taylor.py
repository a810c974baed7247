"""Spectra as polynomials in x = frequency / reffreq - 1, as multi-term CLEAN has them.

The weighted least-squares terms of a cube solve H terms = moments, where moment t is the band's
mean of x**t times the planes, and H[i, j] is its mean of x**(i + j).
"""

import numpy as np

from casa_hyperairi.arrays import Cube, Vector

_WORST_CONDITION = 1e5
"""Moments are stored in single precision."""


def inverse_hessian(means: Vector) -> Vector:
    """Return the inverse of H for n terms, given the means of x**0 to x**(2 n - 2).

    Terms that the band has too few planes to tell apart get rows and columns of zero.
    """
    nterms = (len(means) + 1) // 2
    hessian = np.array([means[row : row + nterms] for row in range(nterms)], np.float64)
    count = next(n for n in range(nterms, 0, -1) if n == 1 or _is_solvable(hessian[:n, :n]))
    inverse = np.zeros_like(hessian)
    inverse[:count, :count] = np.linalg.inv(hessian[:count, :count])
    return np.asarray(inverse)


def taylor_terms(moments: Cube, inverse: Vector) -> Cube:
    """Return the terms [t, x, y] that have these moments [t, x, y]."""
    return np.asarray(np.einsum("ij,jxy->ixy", inverse, moments), np.float32)


def _is_solvable(hessian: Vector) -> bool:
    if not (hessian.diagonal() > 0).all():
        return False
    scale = np.sqrt(hessian.diagonal())
    return bool(np.linalg.cond(hessian / np.outer(scale, scale)) < _WORST_CONDITION)
