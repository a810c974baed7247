"""A shelf of networks as a denoiser."""

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.priors.learned import inference
from casa_hyperairi.engine.priors.learned.denoiser import Hints, Side
from casa_hyperairi.engine.priors.learned.device import choose_device
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.shelf import Shelf
from casa_hyperairi.engine.priors.learned.spectral_correction import pull
from casa_hyperairi.engine.priors.learned.window import network_inputs
from casa_hyperairi.engine.priors.settings import PriorSettings


class ShelfDenoiser:
    """Denoises each image with the network that its dynamic range selects."""

    def __init__(self, shelf: Shelf, settings: PriorSettings) -> None:
        self._shelf, self._facetsize = shelf, settings.facetsize
        device = choose_device(settings.device)
        for network in shelf.networks:
            inference.prepare(network, device)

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
        return inference.denoise(
            network, inputs, hints.headroom, hints.sampling, symmetry, self._facetsize
        )


def _mutual_pull(centre: Image, side: Side, limit: float) -> Image:
    """Return `pull`, limited just where the centre's pull on the neighbour is.

    The two are then the gradient of one convex function of both planes, in units of their noise.
    """
    spread = side.gain * side.noise_ratio
    return pull(centre, *side, limit * (2 / (1 + spread * spread)) ** 0.5)
