"""A shelf of networks as a denoiser."""

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.priors import inference
from casa_hyperairi.engine.priors.compact import CompactNetwork
from casa_hyperairi.engine.priors.denoiser import Hints
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.priors.shelf import load_shelf
from casa_hyperairi.engine.priors.window import network_inputs


class ShelfDenoiser:
    """Denoises each image with the network that its dynamic range selects."""

    def __init__(self, settings: PriorSettings, channels: int) -> None:
        self._shelf, self._facetsize = load_shelf(settings.shelf, channels), settings.facetsize
        device = inference.choose_device(settings.device)
        for network in self._shelf.networks:
            inference.prepare(network, device)

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        network, beam = self._shelf.select(sigma, hints.peak), hints.beam_pixels
        if isinstance(network, CompactNetwork):
            sigma, beam = sigma * hints.shared_noise, hints.shared_beam_pixels
        inputs = network_inputs(network, image, hints.sides, sigma, hints.limit)
        output = inference.denoise(
            network, inputs, hints.headroom, beam, hints.symmetry, self._facetsize
        )
        return output * sigma
