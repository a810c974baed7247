"""Where visibilities wait between major cycles: in memory up to a budget, then on disk."""

import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.errors import HyperAiriError

Stored: TypeAlias = Callable[[], NDArray[Any]]
"""Returns the array that was put away. It must not be written to."""


class Store:
    """Keeps arrays for any thread. The scratch file has no name, so not even a kill leaves it."""

    def __init__(self, memory: float = float("inf"), folder: Path | None = None) -> None:
        self.spilled = 0
        """Bytes that `put` had no room for."""
        self._written = 0
        self._room = memory
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, array: NDArray[Any]) -> Stored:
        # A view of a part would keep the whole of its base alive.
        whole = array.base is None or getattr(array.base, "nbytes", 0) == array.nbytes
        kept = array if whole and array.flags.c_contiguous else array.copy()
        with self._lock:
            if kept.nbytes <= self._room:
                self._room -= kept.nbytes
                return lambda: kept
            self.spilled += kept.nbytes
            return self._spill(kept)

    def park(self, array: NDArray[Any]) -> Stored:
        """Put away what is not needed for a long time: on disk, if there is a folder for that."""
        if self._folder is None:
            return self.put(array)
        with self._lock:
            return self._spill(np.ascontiguousarray(array))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def read(self, size: int, offset: int) -> bytes:
        assert self._file is not None
        return os.pread(self._file.fileno(), size, offset)

    def _spill(self, array: NDArray[Any]) -> Stored:
        offset, size, shape, dtype = self._written, array.nbytes, array.shape, array.dtype
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            left = array.reshape(-1).view(np.uint8).data
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            raise HyperAiriError(
                "The data do not all fit in memory, and writing some to a scratch file in "
                f"{self._folder or tempfile.gettempdir()} failed ({error.strerror}). Free some "
                "disk space, or select or average the data."
            ) from error
        self._written += size
        return _Spilled(self, offset, shape, dtype)


@dataclass(frozen=True, slots=True, eq=False)
class _Spilled:
    """A cube of many channels has millions of these, so they are kept small."""

    store: Store
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self) -> NDArray[Any]:
        size = math.prod(self.shape) * self.dtype.itemsize
        return np.frombuffer(self.store.read(size, self.offset), self.dtype).reshape(self.shape)
