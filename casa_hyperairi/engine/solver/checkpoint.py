"""The solver's state on disk, from which a run goes on with any number of ranks.

    manifest.json       format version, fingerprint, scalars, and the folder that is current
    a/ or b/            shared.npz, and plane-N.npz for each channel N that holds data

A save fills the folder that is not current and then replaces the manifest, so whenever it is cut
short the previous state is whole. Each rank writes and reads only its own planes.

Version 4 holds the `problem` of the round that is under way, and `resuming` brings older states to
it. One of version 1 goes on without mirrored wavelets. If the problem has an `inset`, the arrays
are of that part of the image.
"""

import json
import math
import os
import shutil
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.encoding import encode
from casa_hyperairi.engine.communicator import Team
from casa_hyperairi.engine.priors.prior import State
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import DataError

FORMAT_VERSION = 4
MANIFEST = "manifest.json"
FOLDERS = ("a", "b")
WORK_PER_SAVE = 20
"""Saves are at least this many times their own duration apart."""
SHELF_CHECKSUM = "the checksum of shelf"
"""An entry of the fingerprint that version 1 lacks. There it is taken to be unchanged."""
SIGNED = "signed"
"""One that versions 1 and 2 lack. There it is taken to have had its default, 'auto'."""

_REMEDY = "Use restart=False to start afresh, or another imagename."


class Checkpoint:
    """A directory holding one `State`. Every method is collective.

    `fingerprint` names the data and settings that the state belongs to. `interval` is the least
    number of seconds between the saves that `due` asks for.
    """

    def __init__(
        self, path: Path, fingerprint: dict[str, Any], band: Band, interval: float = 60.0
    ) -> None:
        self.path = Path(path)
        self._band = band
        self._interval = interval
        self._writes = Team.of(band.comm).leads
        self._leads = self._writes and band.comm.rank == 0
        self._next_save = time.monotonic() + interval
        indices = [int(index) for index in band.gather(plane.index for plane in band.planes)]
        geometry = {"image shape": band.shape, "planes with data": indices}
        self._fingerprint = json.loads(encode(fingerprint | geometry))

    def mismatch(self) -> str | None:
        """Say why the stored state cannot be resumed, or return None if it can or there is none."""
        return self._objection(self._manifest())

    def load(self) -> State | None:
        """Return the stored state for this rank's planes, or None if there is none."""
        manifest = self._manifest()
        if objection := self._objection(manifest):
            raise DataError(f"{objection} {_REMEDY}")
        if manifest is None:
            return None
        try:
            return self._read(manifest)
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise DataError(
                f"The checkpoint {self.path} is damaged ({error}). {_REMEDY}"
            ) from error

    def due(self) -> bool:
        """Return whether, by rank 0's clock, enough work has been done to be worth a save."""
        return bool(self._band.comm.gather(time.monotonic() >= self._next_save)[0])

    def save(self, state: State) -> None:
        """Replace the stored state. If that fails, the previous one stays."""
        started = time.monotonic()
        current = (self._manifest() or {}).get("folder")
        spare, old = reversed(FOLDERS) if current == FOLDERS[0] else FOLDERS
        self._on_every_rank(self._write_arrays, state, spare)
        self._on_every_rank(self._commit, state, spare)
        if self._leads:
            shutil.rmtree(self.path / old, ignore_errors=True)
        now = time.monotonic()
        self._next_save = now + max(self._interval, WORK_PER_SAVE * (now - started))

    def discard(self) -> None:
        """Remove the stored state."""
        if self._leads:
            (self.path / MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(self.path, ignore_errors=True)
        self._band.comm.gather(None)

    def _manifest(self) -> dict[str, Any] | None:
        """Return the manifest as rank 0 sees it; an unreadable one is empty."""
        manifest = _read_manifest(self.path / MANIFEST) if self._leads else None
        views: list[dict[str, Any] | None] = self._band.comm.gather(manifest)
        return views[0]

    def _objection(self, manifest: dict[str, Any] | None) -> str | None:
        if manifest is None:
            return None
        if manifest.get("version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
            return (
                f"The checkpoint {self.path} has format version {manifest['version']}, "
                f"and this release reads versions up to {FORMAT_VERSION}."
            )
        if manifest.get("folder") not in FOLDERS or "fingerprint" not in manifest:
            return f"The checkpoint {self.path} is damaged: {MANIFEST} cannot be read."
        stored = {SHELF_CHECKSUM: self._fingerprint.get(SHELF_CHECKSUM)} | manifest["fingerprint"]
        if SIGNED in self._fingerprint:
            stored.setdefault(SIGNED, "auto")
        if changes := "; ".join(_differences(stored, self._fingerprint, "")):
            return f"The checkpoint {self.path} is of other data or settings: {changes}."
        return None

    def _read(self, manifest: dict[str, Any]) -> State:
        folder, planes = self.path / manifest["folder"], self._band.planes
        arrays = {
            name: np.empty((len(planes), *shape), dtype)
            for name, (shape, dtype) in manifest["planes"].items()
        }
        for position, plane in enumerate(planes):
            stored = _read_arrays(folder / f"plane-{plane.index}.npz")
            for name, array in arrays.items():
                array[position] = stored.pop(name)
        return State(arrays, _read_arrays(folder / "shared.npz"), manifest["scalars"])

    def _on_every_rank(
        self, stage: Callable[[State, Path], None], state: State, folder: str
    ) -> None:
        """Run one stage of a save. If the disk refuses any rank, free the space and raise."""
        problem = None
        try:
            if self._writes:
                stage(state, self.path / folder)
        except OSError as error:
            problem = str(error)
        if problems := [text for text in self._band.comm.gather(problem) if text]:
            if self._leads:
                shutil.rmtree(self.path / folder, ignore_errors=True)
            raise DataError(
                f"The checkpoint {self.path} cannot be written ({problems[0]}). Any earlier one "
                "is kept: free some space or mend the permissions, and run again."
            )

    def _write_arrays(self, state: State, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for position, plane in enumerate(self._band.planes):
            arrays = {name: array[position] for name, array in state.planes.items()}
            _write_arrays(folder / f"plane-{plane.index}.npz", arrays)
        if self._leads:
            _write_arrays(folder / "shared.npz", state.shared)

    def _commit(self, state: State, folder: Path) -> None:
        if not self._leads:
            return
        manifest = {
            "version": FORMAT_VERSION,
            "folder": folder.name,
            "fingerprint": self._fingerprint,
            "planes": {name: [a.shape[1:], a.dtype.str] for name, a in state.planes.items()},
            "scalars": state.scalars,
        }
        with _durable(folder / MANIFEST) as file:
            file.write(encode(manifest))
        (folder / MANIFEST).replace(self.path / MANIFEST)


@contextmanager
def _durable(path: Path) -> Iterator[BinaryIO]:
    """Open a file whose content is on the disk, and not just in its cache, once it is closed."""
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with _durable(path) as file:
        np.savez(file, **arrays)


def _read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _read_manifest(path: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{name} {key}".strip())
    elif not _same(old, new):
        yield f"{name} was {_brief(old)} and is now {_brief(new)}"


def _same(old: Any, new: Any) -> bool:
    """Compare JSON values, allowing for sums that were taken in another order."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        return not any(_differences(old, new, ""))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-6) or (math.isnan(old) and math.isnan(new))
    return bool(old == new)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
