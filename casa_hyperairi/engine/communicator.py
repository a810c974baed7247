"""What the engine may ask of the other ranks, and the serial twin that has none."""

from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image

Scalar = TypeVar("Scalar", bound=np.generic)


class Communicator(Protocol):
    """Every method is collective. Ranks own runs of planes in order of rising frequency."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def sum(self, array: NDArray[Scalar]) -> NDArray[Scalar]:
        """Return the element-wise sum over ranks. `array` may be overwritten."""

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's small JSON-compatible value, in rank order, on every rank."""

    def exchange(self, borders: dict[int, Image]) -> dict[int, Image]:
        """Send each image to the rank it is keyed by, and return what those ranks sent here."""

    def fetch(self, array: NDArray[Any] | None, source: int) -> NDArray[Any] | None:
        """Return on rank 0 the array that rank `source` gives, and None on the other ranks."""


class Serial:
    """The communicator of a run with one process."""

    rank = 0
    size = 1

    def sum(self, array: NDArray[Scalar]) -> NDArray[Scalar]:
        return array

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def exchange(self, borders: dict[int, Image]) -> dict[int, Image]:
        return {}

    def fetch(self, array: NDArray[Any] | None, source: int) -> NDArray[Any] | None:
        return array
