"""The rules of annealing. They take NumPy or torch arrays, so training shares them."""

from typing import Any, TypeVar

Array = TypeVar("Array", bound=Any)

MOMENTUM = 0.9
"""The cap on Nesterov's momentum."""

COOLING = 0.88
"""Each iteration of annealing multiplies the denoiser's noise level by this."""

ANNEALING_DEGREE = 6
"""PSF convolutions in one forward step while annealing; one is used afterwards."""


def last_headroom(degree: int) -> float:
    """Return the headroom from which annealing with this degree drops to the final level.

    Its forward step is longer on weakly measured modes by the square of this, so there it already
    weighs prior against data as the final level does with a step of degree 1.
    """
    return float((degree * (degree + 1) / 2) ** 0.5)


def cooled(headroom: Array, cooling: Any, last: float) -> Array:
    """Return the next iteration's noise level over the final one."""
    lower = headroom * cooling
    return lower * (lower >= last) + 1.0 * (lower < last)  # type: ignore[no-any-return]


def momentum(age: Array, cap: float = MOMENTUM) -> Array:
    """Return Nesterov's momentum for arrays of iterations since the last standstill."""
    return (age / (age + 3.0)).clip(max=cap)  # type: ignore[no-any-return]


def first_level(dirty_peak: Array, norm: Array) -> Array:
    """Return the noise level that annealing starts from, in Jy/pixel.

    The true peak lies between `dirty_peak / norm`, for a smooth sky, and `dirty_peak`, for a
    point. This is a fifth of their geometric mean.
    """
    return 0.2 * dirty_peak / norm**0.5  # type: ignore[no-any-return]
