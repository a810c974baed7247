"""The paper's loss: patches of sky with white noise, and the norm of the Jacobian of 2 D - I.

A denoiser D is firmly non-expansive where that norm is at most 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.inputs import Side, network_inputs
from casa_hyperairi.engine.priors.learned.networks import Network, context
from casa_hyperairi.training.skies import (
    log_uniform,
    random_field,
    random_signs,
    random_sky,
    random_spectrum,
)

PATCH_SIZE = 48
"""Pixels a side: more than the DnCNN's receptive field of 41, and a multiple of the U-Net's
stride."""
WIDEST_RATIO = 1.5
"""The largest ratio of neighbouring planes' frequencies."""


@dataclass(frozen=True)
class NetworkInput:
    """What a network is given, in units of the noise."""

    inputs: Tensor
    """(batch, images, H, W); the first image is the one to denoise."""
    context: Tensor


def random_patches(rng: Generator, network: Network, count: int) -> tuple[NetworkInput, Tensor]:
    """Return noisy inputs for `network`, and the true skies."""
    inputs, truths = zip(*(_patch(rng, network) for _ in range(count)), strict=True)
    beams = torch.tensor([log_uniform(rng, 2, 10) for _ in range(count)])
    conditioning = context(torch.ones(count), beams, 4 * beams**2, beams**2)
    batch = NetworkInput(torch.from_numpy(np.stack(inputs)), conditioning)
    return batch, torch.from_numpy(np.stack(truths))[:, None]


def _patch(rng: Generator, network: Network) -> tuple[Cube, Image]:
    deepest = 1 / network.sigma if network.sigma else 1e5
    shallowest = deepest**0.5 if network.sigma else 1
    sky = random_sky(rng, PATCH_SIZE) * log_uniform(rng, shallowest, deepest)
    signs = random_signs(rng, PATCH_SIZE) if network.odd else np.float32(1)

    def noisy(image: Image) -> Image:
        return signs * image + rng.standard_normal(image.shape, np.float32)

    centre = noisy(sky)
    sides: list[Side | None] = [None, None]
    if network.channels == 3:
        alpha, beta = random_spectrum(rng, sky)
        believed = alpha + log_uniform(rng, 0.005, 0.3) * random_field(rng, PATCH_SIZE, 3.5)
        for k, sign in enumerate((-1, 1)):
            offset = sign * float(np.log1p(log_uniform(rng, 0.005, WIDEST_RATIO - 1)))
            neighbour = noisy(sky * np.exp((alpha + beta * offset) * offset))
            at_band_edge = rng.random() < 0.15
            sides[k] = None if at_band_edge else Side(neighbour, np.exp(-believed * offset), 1.0)
    return network_inputs(network, centre, sides, 1.0), signs * sky


def apply(network: Network, batch: NetworkInput, inputs: Tensor | None = None) -> Tensor:
    """Run the network on a batch, or on other `inputs` in its context."""
    inputs = batch.inputs if inputs is None else inputs
    others = inputs[:, 1:] if inputs.shape[1] > 1 else None
    output: Tensor = network(inputs[:, :1], others, batch.context)
    return output


def jacobian_norm(
    network: Network,
    batch: NetworkInput,
    generator: torch.Generator,
    steps: int,
    tolerance: float = 0.0,
    differentiable: bool = False,
) -> Tensor:
    """Return the norm for each patch, by the power method, which approaches it from below.

    It ends after `steps` or when no estimate grows by more than `tolerance`, relatively. The
    Jacobian is with respect to the plane being denoised and its neighbours: for the DnCNN they
    move its spectrally corrected mean as well.
    """
    forward, backward = _linearise(network, batch)
    direction = torch.randn(batch.inputs[:, -network.channels :].shape, generator=generator)
    estimate = torch.zeros(len(direction))
    for _ in range(steps):
        image = forward(_unit(direction), False)
        before, estimate = estimate, _length(image)
        direction = backward(_unit(image)).detach()
        if ((estimate - before).abs() <= tolerance * estimate).all():
            break
    return _length(forward(_unit(direction), differentiable))


def _linearise(
    network: Network, batch: NetworkInput
) -> tuple[Callable[[Tensor, bool], Tensor], Callable[[Tensor], Tensor]]:
    """Return the products with the Jacobian and with its transpose."""
    change = torch.zeros_like(batch.inputs[:, -network.channels :], requires_grad=True)
    if batch.inputs.shape[1] > network.channels:
        moved, centre = torch.cat([change.mean(1, keepdim=True), change], 1), change[:, 1:2]
    else:
        moved, centre = change, change[:, :1]
    reflected = 2 * apply(network, batch, batch.inputs + moved) - centre
    probe = torch.zeros_like(reflected, requires_grad=True)
    (transposed,) = torch.autograd.grad(reflected, change, probe, create_graph=True)

    def forward(direction: Tensor, keep: bool) -> Tensor:
        return torch.autograd.grad(transposed, probe, direction, True, create_graph=keep)[0]

    def backward(image: Tensor) -> Tensor:
        return torch.autograd.grad(reflected, change, image, retain_graph=True)[0]

    return forward, backward


def _length(images: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(images, dim=(1, 2, 3))
    return length


def _unit(images: Tensor) -> Tensor:
    return images / _length(images).clamp(min=1e-30)[:, None, None, None]
