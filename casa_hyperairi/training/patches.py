"""Patches of sky with white noise, for the L1 loss of the paper."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.compact import context
from casa_hyperairi.engine.priors.learned.denoiser import Side
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.window import network_inputs
from casa_hyperairi.training.skies import (
    log_uniform,
    random_field,
    random_signs,
    random_sky,
    random_spectrum,
)

SIZE = 48
WIDEST_RATIO = 1.5
"""Of neighbouring planes' frequencies."""


@dataclass(frozen=True)
class Batch:
    """What a network is given, in units of the noise."""

    inputs: Tensor
    """(batch, images, H, W); the first image is the one to denoise."""
    context: Tensor


def random_patches(rng: Generator, network: Network, count: int) -> tuple[Batch, Tensor]:
    """Return noisy inputs for `network`, and the true skies."""
    inputs, truths = zip(*(_patch(rng, network) for _ in range(count)), strict=True)
    beams = torch.tensor([log_uniform(rng, 2, 10) for _ in range(count)])
    told = context(torch.ones(count), beams, 4 * beams**2, beams**2)
    batch = Batch(torch.from_numpy(np.stack(inputs)), told)
    return batch, torch.from_numpy(np.stack(truths))[:, None]


def _patch(rng: Generator, network: Network) -> tuple[Cube, Image]:
    deepest = 1 / network.sigma if network.sigma else 1e5
    shallowest = deepest**0.5 if network.sigma else 1
    sky = random_sky(rng, SIZE) * log_uniform(rng, shallowest, deepest)
    signs = random_signs(rng, SIZE) if network.odd else np.float32(1)

    def noisy(image: Image) -> Image:
        return signs * image + rng.standard_normal(image.shape, np.float32)

    centre = noisy(sky)
    sides: list[Side | None] = [None, None]
    if network.channels == 3:
        alpha, beta = random_spectrum(rng, sky)
        believed = alpha + log_uniform(rng, 0.005, 0.3) * random_field(rng, SIZE, 3.5)
        for k, sign in enumerate((-1, 1)):
            offset = sign * float(np.log1p(log_uniform(rng, 0.005, WIDEST_RATIO - 1)))
            neighbour = noisy(sky * np.exp((alpha + beta * offset) * offset))
            at_band_edge = rng.random() < 0.15
            sides[k] = None if at_band_edge else Side(neighbour, np.exp(-believed * offset), 1.0)
    return network_inputs(network, centre, sides, 1.0), signs * sky
