"""The spectral correction layer. It takes NumPy or torch arrays, so training shares it."""

from typing import Any, TypeVar

Array = TypeVar("Array", bound=Any)

CONTINUUM_LIMIT = 1.0
"""The most that one neighbour may move a pixel, in units of the denoiser's noise level.

Any pull fills in what a plane did not measure. A limited one gives way where the data disagree
with the power law, and leaves a residual of the order of the noise.
"""
LINE_LIMIT = 0.15
"""The same for channels that may hold spectral lines."""


def pull(centre: Array, neighbour: Array, gain: Any, noise_ratio: Any, limit: Any) -> Array:
    """Return how far one neighbour moves the centre plane towards their common spectrum.

    `gain` takes the neighbour to the centre's frequency and `noise_ratio` is its noise over the
    centre's. Within `limit` this is half of the orthogonal projection of the pair on that
    spectrum, so the window is firmly non-expansive whatever the spectral index. For equal noise
    and a flat spectrum its weights are 1/4, 1/2 and 1/4.
    """
    spread = gain * noise_ratio
    unlimited = (gain * neighbour - centre) / (2 + 2 * spread * spread)
    return unlimited.clip(-limit, limit)  # type: ignore[no-any-return]
