"""A shelf: networks for several dynamic ranges, as a denoiser in torch."""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN
from casa_hyperairi.engine.priors.learned.denoiser import Hints, Sampling
from casa_hyperairi.engine.priors.learned.device import choose_device, prepare
from casa_hyperairi.engine.priors.learned.inputs import (
    Side,
    in_facets,
    network_inputs,
    pull,
    through_symmetry,
)
from casa_hyperairi.engine.priors.learned.network_file import load_network
from casa_hyperairi.engine.priors.learned.networks import Network, context
from casa_hyperairi.engine.priors.learned.shelf_file import LIST_NAME, read_shelf_list
from casa_hyperairi.engine.priors.settings import PriorSettings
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
    path = path / LIST_NAME if os.path.isdir(path) else path  # noqa: PTH112
    if not os.path.isfile(path):  # noqa: PTH113 - Path raises for a long name
        raise DataError(
            f"shelf: {path} does not exist. The built-in ones are '' and {NONEXPANSIVE!r}."
        )
    return path


def _is_network(path: Path) -> bool:
    return path.suffix.lower() in (".safetensors", ".onnx")


class ShelfDenoiser:
    """Denoises each image with the network that its dynamic range selects."""

    def __init__(self, shelf: Shelf, settings: PriorSettings) -> None:
        self._shelf, self._facetsize = shelf, settings.facetsize
        device = choose_device(settings.device)
        for network in shelf.networks:
            prepare(network, device)

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        network = self._shelf.select(sigma, hints.peak)
        level = sigma * hints.shared_noise if network.takes_pulls else sigma
        sides = [side for side in hints.sides if side]
        if not (network.nonexpansive and sides):
            inputs = network_inputs(network, image, hints.sides, level, hints.limit)
            return self._run(network, inputs, hints) * level
        # The mean of two firmly non-expansive maps is one too, which their composition is not.
        # Each works at twice the level, so that it can move a pixel as far as it would alone.
        pulls = sum(_mutual_pull(image, side, 2 * hints.limit * level) for side in sides)
        denoised = self._run(network, image[None] / (2 * level), hints) * (2 * level)
        return np.asarray((denoised + image + pulls) / 2, np.float32)

    def _run(self, network: Network, inputs: Image, hints: Hints) -> Image:
        symmetry = 0 if network.nonexpansive else hints.symmetry
        return run_network(
            network, inputs, hints.headroom, hints.sampling, symmetry, self._facetsize
        )


def _mutual_pull(centre: Image, side: Side, limit: float) -> Image:
    """Return `pull`, limited just where the centre's pull on the neighbour is.

    The two are then the gradient of one convex function of both planes, in units of their noise.
    """
    spread = side.gain * side.noise_ratio
    return pull(centre, *side, limit * (2 / (1 + spread * spread)) ** 0.5)


def run_network(
    network: Network,
    inputs: Cube,
    headroom: float,
    sampling: Sampling,
    symmetry: int = 0,
    facetsize: int | None = None,
) -> Image:
    """Denoise `inputs[0]`, in units of the noise, under one of the square's 8 symmetries."""
    device = next(network.parameters()).device
    conditioning = context(*torch.tensor([headroom, *sampling], dtype=torch.float32)[:, None]).to(
        device
    )

    def apply(facet: Cube) -> Image:
        images = torch.from_numpy(facet.copy())[None].to(device)
        with torch.inference_mode():
            output = network(images[:, :1], images[:, 1:] if len(facet) > 1 else None, conditioning)
        return np.asarray(output[0, 0].cpu().numpy())

    def whole(seen: Cube) -> Image:
        return in_facets(apply, seen, facetsize or network.facet, network.stride, network.halo)

    return through_symmetry(whole, inputs, symmetry)
