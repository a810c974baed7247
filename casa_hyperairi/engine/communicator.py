"""What the engine may ask of the other ranks, and its twins for one rank and for a team."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image

Item = TypeVar("Item")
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


class Team(Serial):
    """Ranks that all hold the one plane of a run, and share out its longest work.

    To the solver they are one rank. All go by the first one's figures, so they stay in step even
    on processors that round differently.
    """

    def __init__(self, everyone: Communicator | None = None) -> None:
        self.everyone = everyone or Serial()

    @classmethod
    def of(cls, comm: Communicator) -> "Team":
        """Return `comm` if it is a team, and otherwise this rank alone."""
        return comm if isinstance(comm, cls) else cls()

    @property
    def leads(self) -> bool:
        return self.everyone.rank == 0

    def sum(self, array: NDArray[Scalar]) -> NDArray[Scalar]:
        return self.everyone.sum(array if self.leads else np.zeros_like(array))

    def gather(self, value: Any) -> list[Any]:
        return self.everyone.gather(value)[:1]

    def mine(self, items: Sequence[Item]) -> Sequence[Item]:
        """Return this rank's share of some work."""
        return items[self.everyone.rank :: self.everyone.size]

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Let each rank work alone within the body."""
        everyone, self.everyone = self.everyone, Serial()
        try:
            yield
        finally:
            self.everyone = everyone
