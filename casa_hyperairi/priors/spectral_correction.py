"""The spectral correction layer. It takes NumPy or torch arrays, so training shares it."""

from collections.abc import Iterable
from typing import Any, TypeVar

Array = TypeVar("Array", bound=Any)

PULL_LIMIT = 4.0
"""The most that one neighbour may move a pixel, in units of the denoiser's noise level."""


def pull(centre: Array, neighbour: Array, gain: Array, noise_ratio: Any) -> Array:
    """Return how far one neighbour moves the centre plane towards their common spectrum.

    `gain` takes the neighbour to the centre's frequency and `noise_ratio` is its noise over the
    centre's. This is half of the orthogonal projection of the pair on that spectrum, so the sum
    over two neighbours is firmly non-expansive whatever the spectral index. For equal noise and
    a flat spectrum the window's weights are 1/4, 1/2 and 1/4.
    """
    spread = gain * noise_ratio
    return (gain * neighbour - centre) / (2 + 2 * spread * spread)  # type: ignore[no-any-return]


def window_mean(centre: Array, pulls: Iterable[Array], level: Any = 1.0) -> Array:
    """Return the centre plane moved by its neighbours' pulls.

    Each pull is limited, so a line or a calibration step that the data demand survives.
    """
    limit = PULL_LIMIT * level
    return sum((each.clip(-limit, limit) for each in pulls), centre)
