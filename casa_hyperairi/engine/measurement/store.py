"""Where visibilities wait between major cycles: in memory up to a budget, then on disk."""

import os
import tempfile
import threading
from collections.abc import Callable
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
        """Bytes on disk."""
        self._room = memory
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, array: NDArray[Any]) -> Stored:
        # A view would keep the whole of its base alive.
        kept = array if array.base is None and array.flags.c_contiguous else array.copy()
        with self._lock:
            if kept.nbytes <= self._room:
                self._room -= kept.nbytes
                return lambda: kept
            return self._spill(kept)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _spill(self, array: NDArray[Any]) -> Stored:
        offset, size, shape, dtype = self.spilled, array.nbytes, array.shape, array.dtype
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            left = array.reshape(-1).view(np.uint8).data
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            raise HyperAiriError(
                "The visibilities do not fit in memory, and writing them to a scratch file in "
                f"{self._folder or tempfile.gettempdir()} failed ({error.strerror}). Free some "
                "disk space, or select or average the data."
            ) from error
        self.spilled += size
        file = self._file
        return lambda: np.frombuffer(os.pread(file.fileno(), size, offset), dtype).reshape(shape)
