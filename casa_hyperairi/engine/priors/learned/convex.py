"""A denoiser that is firmly non-expansive whatever its weights: a step down a convex penalty."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.network import Network

SCALES = 2
"""The filters' taps are 1 and 2 pixels apart. Training left coarser ones unused."""
FILTERS = 8
"""At each scale."""
TAPS = 3
SAMPLES = 96
"""Spatial frequencies along each axis at which the filters' gain is found."""


class ConvexNetwork(Network):
    """Returns D(z) = z - W^T clip(W z) - b, for learned zero-mean filters W, limits and b.

    The Jacobian is I - W^T S W, where S is diagonal with entries 0 or 1. W is scaled to a norm of
    at most 1, so the eigenvalues lie in [0, 1], and those of the Jacobian of 2 D - I in [-1, 1].
    """

    architecture = "convex"
    nonexpansive = True
    channels = 1
    halo = (TAPS + 1) * 2 ** (SCALES - 1) - 2

    def __init__(self) -> None:
        super().__init__()
        cosines = (torch.arange(TAPS)[:, None] * (torch.arange(TAPS) + 0.5) * math.pi / TAPS).cos()
        basis = torch.einsum("ax,by->abxy", cosines, cosines).flatten(0, 1)[1 : FILTERS + 1]
        self.filters = nn.Parameter(basis + 0.1 * torch.randn(SCALES, *basis.shape))
        self.log_limits = nn.Parameter(-2.0 - torch.arange(SCALES)[:, None].repeat(1, FILTERS))
        self.log_shrinkage = nn.Parameter(torch.tensor(-3.0))

    def forward(self, mean: Tensor, others: Tensor | None, context: Tensor) -> Tensor:
        """Denoise `mean` (batch, 1, H, W), in noise units. It has no use for the rest."""
        banks = self.filters - self.filters.mean(dim=(2, 3), keepdim=True)
        scaled = banks[:, :, None] / squared_norm_bound(banks).sqrt().clamp(min=1e-12)
        return mean - (self._gradient(mean, scaled, 0) + self.log_shrinkage.exp())

    def _gradient(self, image: Tensor, banks: Tensor, scale: int) -> Tensor:
        """Return W^T clip(W image) for this scale and coarser. No filter reaches over the edge."""
        gap, shape = 2**scale, image.shape[2:]
        if min(shape) <= gap * (TAPS - 1):
            return torch.zeros_like(image)
        limits = self.log_limits[scale].exp()[:, None, None, None]
        filters = (banks[scale] / limits).to(memory_format=torch.channels_last)
        response = functional.hardtanh_(functional.conv2d(image, filters, dilation=gap))
        # This is the transposed convolution, in half the time that torch's own takes.
        patches = (banks[scale] * limits).flatten(1).T @ response.flatten(2)
        gradient = functional.fold(patches, tuple(shape), TAPS, gap)
        if scale + 1 == SCALES:
            return gradient
        coarser = self._gradient(_smooth(image, gap), banks, scale + 1)
        return gradient + _smooth(functional.pad(coarser, (2 * gap,) * 4), gap)


def squared_norm_bound(banks: Tensor) -> Tensor:
    """Return an upper bound on the filters' summed power at any spatial frequency.

    The power is a trigonometric polynomial of degree n along each axis. Between N samples it
    exceeds the highest of them by a factor of at most 1 / cos(pi n / N) for each axis.
    """
    like: dict[str, Any] = {"device": banks.device, "dtype": banks.dtype}
    waves = torch.arange(SAMPLES, **like) * (2 * math.pi / SAMPLES)
    half, lags = SAMPLES // 2 + 1, torch.arange(1 - TAPS, TAPS, **like)
    power, passed = torch.zeros((), **like), torch.ones(SAMPLES, 1, **like)
    for scale, bank in enumerate(banks):
        correlation = functional.conv2d(bank[None], bank[None], padding=TAPS - 1)[0, 0]
        phase = 2**scale * waves[:, None] * lags
        for wave, sign in ((passed * phase.cos(), 1), (passed * phase.sin(), -1)):
            power = power + (sign * wave @ correlation) @ wave[:half].T
        passed = passed * (2**scale * waves[:, None] / 2).cos() ** 4
    return power.max() / math.cos(math.pi * ConvexNetwork.halo / SAMPLES) ** 2


def _smooth(image: Tensor, gap: int) -> Tensor:
    """Filter both axes with [1, 2, 1] / 4, whose taps are `gap` apart."""
    for _ in range(2):
        image = image[..., gap:, :] + image[..., :-gap, :]
        image = image[..., gap:] + image[..., :-gap]
    return image / 16
