"""This rank's planes, and the little it knows of the others."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.meter import metered

Item = TypeVar("Item")
Result = TypeVar("Result")


class Band:
    """The planes that hold data, in order of rising frequency, spread over ranks and threads.

    Building one is collective. A rank may own no plane. Vectors span the whole band, and
    `mine` picks this rank's part of them; cubes hold this rank's planes only.
    """

    def __init__(
        self,
        planes: Sequence[Plane],
        shape: tuple[int, int],
        comm: Communicator | None = None,
        nthreads: int = 1,
    ) -> None:
        self.planes = tuple(planes)
        self.shape = shape
        self.comm = comm or Serial()
        self.nthreads = nthreads
        counts = self.comm.gather(len(planes))
        first = sum(counts[: self.comm.rank])
        self.mine = slice(first, first + len(planes))
        self.size: int = sum(counts)
        self._owners = [rank for rank, count in enumerate(counts) for _ in range(count)]
        self.frequencies = self.gather(plane.frequency for plane in planes)
        self.noise = self.gather(plane.noise for plane in planes)
        self.rms = self.gather(plane.rms for plane in planes)
        self.beam_pixels = self.gather(plane.beam_pixels for plane in planes)

    @property
    def threads_per_plane(self) -> int:
        """Threads that one plane's work may use inside `map`."""
        return max(1, self.nthreads // max(1, len(self.planes)))

    @property
    def takes_insets(self) -> bool:
        """Whether every plane can be prepared for a part of the image. Collective."""
        return bool(self.gather(plane.prepare is not None for plane in self.planes).all())

    @property
    def has_visibilities(self) -> bool:
        """Collective."""
        return bool(self.gather(plane.term is not None for plane in self.planes).all())

    @property
    def reach(self) -> float:
        """The sky that averaging has kept whole, in widths of the image. Collective."""
        reaches = (view.reach for term in self.terms for view in term.pointings)
        return float(self.gather([min(reaches, default=np.inf)]).min())

    @property
    def terms(self) -> list[Interferometer]:
        """Those of my planes, if the band `has_visibilities`."""
        return [plane.term for plane in self.planes if plane.term]

    def viewed(self, view: Callable[[Interferometer, int, int], Interferometer]) -> "Band":
        """Return the band of `view(term, k, threads)` for each of my planes. Collective.

        A plane that this would leave without data stays as it is.
        """

        def change(k: int) -> Plane:
            old, new = self.planes[k], view(self.terms[k], k, self.threads_per_plane).plane
            if new is None:
                return old
            return replace(old.dish.added_to(new) if old.dish else new, index=old.index)

        with metered("Gridding", len(self.planes)):
            planes = self.map(change, range(len(self.planes)))
        return Band(planes, self.shape, self.comm, self.nthreads)

    def zeros(self) -> Cube:
        """Return an empty cube of this rank's planes."""
        return np.zeros((len(self.planes), *self.shape), np.float32)

    def gather(self, values: Iterable[float]) -> Vector:
        """Turn one number for each of my planes into one for each plane of the band."""
        parts = self.comm.gather([float(value) for value in values])
        return np.array([value for part in parts for value in part], np.float64)

    def anywhere(self, images: Iterable[NDArray[Any]]) -> bool:
        """Say whether any rank has an image that is not all zero."""
        return any(self.comm.gather(any(bool(image.any()) for image in images)))

    def total(self, find: Callable[[int], Image], box: tuple[slice, slice] = np.s_[:, :]) -> Image:
        """Return the sum over the band of an image, or its part `box`, for each of my planes.

        Single-precision terms add up in double precision to the same sum however planes are dealt
        to ranks.
        """
        return self.summed(find, np.broadcast_to(0, self.shape)[box].shape)

    def summed(self, find: Callable[[int], NDArray[Any]], shape: tuple[int, ...]) -> Image:
        """Return the same for real arrays of any shape."""
        total, planes = np.zeros(shape), range(len(self.planes))
        for first in planes[:: self.nthreads]:
            for image in self.map(find, planes[first : first + self.nthreads]):
                total += image.astype(np.float32, copy=False)
        return self.comm.sum(total).astype(np.float32)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run independent pieces of work on this rank's threads."""
        if len(pieces := list(items)) == 1 or self.nthreads == 1:
            return [work(item) for item in pieces]
        return list(self._pool.map(work, pieces))

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        # Threads are kept, because torch prepares its kernels once in each. They end with the band.
        return ThreadPoolExecutor(self.nthreads)

    def borders(self, cube: Cube) -> tuple[Image | None, Image | None]:
        """Return the planes just below and just above mine, or None at an end of the band."""
        below = above = -1
        outgoing = {}
        if self.planes and self.mine.start > 0:
            below = self._owners[self.mine.start - 1]
            outgoing[below] = cube[0]
        if self.planes and self.mine.stop < self.size:
            above = self._owners[self.mine.stop]
            outgoing[above] = cube[-1]
        incoming = self.comm.exchange(outgoing)
        return incoming.get(below), incoming.get(above)
