"""A shelf of denoisers, and the choice among them by dynamic range."""

import zlib
from dataclasses import dataclass
from pathlib import Path

from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.network_file import load_network
from casa_hyperairi.engine.priors.learned.shelf_file import LIST_NAME, read_shelf_list
from casa_hyperairi.errors import DataError, ParameterError

NONEXPANSIVE = "nonexpansive"
"""The name of the built-in shelf under which the iteration is sure to converge."""


@dataclass(frozen=True)
class Shelf:
    """Networks in order of rising sigma, the inverse of the dynamic range they were trained for."""

    sigmas: tuple[float, ...]
    networks: tuple[Network, ...]

    @property
    def nonexpansive(self) -> bool:
        """Whether it is always the same firmly non-expansive denoiser."""
        return len(self.networks) == 1 and self.networks[0].nonexpansive

    def select(self, noise: float, peak: float) -> Network:
        """Return the network with the largest sigma not above noise / peak, or else the deepest.

        Inputs are scaled to the network's noise level, so they then peak at 1 or below.
        """
        fitting = sum(sigma * peak <= noise for sigma in self.sigmas)
        return self.networks[max(0, fitting - 1)]


def load_shelf(path: Path | None, channels: int) -> Shelf:
    """Load a CSV list, a folder holding one, a single network, or with None the built-in shelf."""
    if path is None:
        path = BUILT_IN / ("hyperairi.safetensors" if channels == 3 else "airi.safetensors")
    path = _find(path)
    if _is_network(path):
        shelf = Shelf((0.0,), (load_network(path),))
    else:
        sigmas, files = zip(*read_shelf_list(path), strict=True)
        shelf = Shelf(sigmas, tuple(map(load_network, files, sigmas)))
    if any(net.channels != channels and not net.nonexpansive for net in shelf.networks):
        raise ParameterError(
            f"shelf: {path} holds networks that do not take {channels} channel(s). "
            "deconvolver='hyperairi' needs three-channel networks, and 'airi' single-channel ones."
        )
    return shelf


def signed_shelf() -> Shelf:
    """Load the built-in network for planes that may have either sign anywhere."""
    return load_shelf(BUILT_IN / "signed.safetensors", 1)


def shelf_checksum(path: Path) -> int:
    """Return a number that changes when the list or any of its networks does."""
    path = _find(path)
    listed = [] if _is_network(path) else [file for _, file in read_shelf_list(path)]
    checksum = 0
    for file in (path, *listed):
        checksum = zlib.crc32(file.read_bytes(), checksum)
    return checksum


def _find(path: Path) -> Path:
    if str(path) == NONEXPANSIVE and not path.exists():
        return BUILT_IN / f"{NONEXPANSIVE}.safetensors"
    path = path / LIST_NAME if path.is_dir() else path
    if not path.is_file():
        raise DataError(
            f"shelf: {path} does not exist. The built-in ones are '' and {NONEXPANSIVE!r}."
        )
    return path


def _is_network(path: Path) -> bool:
    return path.suffix.lower() in (".safetensors", ".onnx")
