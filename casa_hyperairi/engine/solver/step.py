"""The forward-backward step. It takes NumPy or torch arrays, so training runs it too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from casa_hyperairi.arrays import Vector

Array = TypeVar("Array", bound=Any)


@dataclass(frozen=True)
class StepSizes:
    """How far one iteration goes."""

    momentum: float
    degree: int
    """Of the Chebyshev polynomial; 1 is a plain gradient step."""
    step: Vector
    """The gradient step of degree 1, for every plane of the band."""

    @property
    def gamma(self) -> Vector:
        """The step on weakly measured modes."""
        return self.step * self.degree * (self.degree + 1) / 2


def forward_backward(
    x: Array,
    previous: Array,
    momentum: Any,
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
) -> Array:
    """Return the next iterate, D(y + gamma Re(Phi^H W (data - Phi y))), as in Tang et al.

    `forward` adds the gradient step and `backward` is the denoiser D. Without momentum y is x,
    as in the paper.
    """
    y = extrapolated(x, previous, momentum)
    z = forward(y)
    return backward(z)


def extrapolated(x: Array, previous: Array, momentum: Any) -> Array:
    """Return x + momentum (x - previous), in one new array."""
    y = x - previous
    y *= momentum
    y += x
    return y  # type: ignore[no-any-return]


def descent(residual: Array, convolve: Callable[[Array], Array], norm: Any, degree: int) -> Array:
    """Return the change of the model that `degree` Chebyshev-accelerated gradient steps make.

    The polynomial is of the fourth kind, which needs no lower bound on the spectrum. Degree 1 is
    a gradient step of 4 / (3 norm). Higher degrees move the weakly measured spatial frequencies
    2 degree (degree + 1) / 3 times as far as a step of 1 / norm, and overshoot none by over 1/3.
    """
    step = residual * (4 / 3 / norm)
    total = step
    for k in range(1, degree):
        residual = residual - convolve(step)
        step = step * ((2 * k - 1) / (2 * k + 3)) + residual * ((8 * k + 4) / (2 * k + 3) / norm)
        total = total + step
    return total  # type: ignore[no-any-return]
