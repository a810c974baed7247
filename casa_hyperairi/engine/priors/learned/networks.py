"""The networks, in torch.

| Architecture | Class | What it is |
|---|---|---|
| compact | `CompactNetwork` | A small U-Net that works in units of the noise at any dynamic range |
| signed | `OddNetwork` | The same for skies of either sign |
| convex | `ConvexNetwork` | A step down a convex penalty, firmly non-expansive for any weights |
| dncnn | `FixedLevel` | The paper's `DnCnn`, for one noise level |
"""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.inputs import (
    COMPACT_FACET,
    COMPACT_HALO,
    COMPACT_STRIDE,
    encode_context,
)

WIDTHS = (32, 48, 64)
"""Features at a half, a quarter and an eighth of the image's resolution."""
CONTEXT_SIZE = 5
"""The number of conditioning inputs; see `encode_context`."""

SCALES = 2
"""The filters' taps are 1 and 2 pixels apart. Training left coarser ones unused."""
FILTERS = 8
"""At each scale."""
TAPS = 3
"""A side of each filter."""
SAMPLES = 96
"""Spatial frequencies along each axis at which the filters' gain is found."""


class Network(nn.Module):
    """Denoises images in units of their noise. The solver's constraint clips the result."""

    architecture: ClassVar[str]
    """Its name in files and in `casa-hyperairi train`."""
    channels: int
    """1, or 3 for a window of planes."""
    halo: int
    """No output pixel depends on input further away."""
    stride: ClassVar[int] = 1
    """Sizes and facet origins are multiples of this."""
    facet: ClassVar[int] = 512
    """The automatic facet size, which bounds the memory of a thread."""
    sigma: float | None = None
    """The one noise level that it is trained for, on skies of peak 1. None is all."""
    takes_pulls: ClassVar[bool] = True
    """It is trained on planes that pull on one another, and so share their noise."""
    odd: ClassVar[bool] = False
    """D(-z) = -D(z): it is for skies of either sign."""
    nonexpansive: ClassVar[bool] = False
    """It is firmly non-expansive, so the iteration converges if nothing else in it changes."""
    reducible: ClassVar[bool] = False
    """Its inner layers see only values that are small enough for bfloat16."""

    def forward(self, mean: Tensor, others: Tensor | None, context: Tensor) -> Tensor:
        """Denoise `mean` (batch, 1, H, W). `others` holds the rest of its window's images."""
        raise NotImplementedError

    def cast_body(self, dtype: torch.dtype) -> None:
        """Store the inner layers in `dtype`, if the network is `reducible`."""


def context(headroom: Tensor, beam_pixels: Tensor, norm: Tensor, sidelobes: Tensor) -> Tensor:
    """Return `encode_context` for a batch, as (batch, CONTEXT_SIZE)."""
    return torch.stack(encode_context(torch.log, headroom, beam_pixels, norm, sidelobes), dim=1)


class Residual(nn.Module):
    """Two convolutions around a skip connection."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, features: Tensor) -> Tensor:
        out: Tensor = self.second(self.first(features).relu_())
        return out.add_(features)


class Contrast(nn.Module):
    """Zero-mean filters under divisive normalisation: local shape, of order 1 at any brightness."""

    def __init__(self, width: int) -> None:
        super().__init__()
        taper = torch.signal.windows.gaussian(6, std=1.2)
        self.filters = nn.Parameter(0.3 * torch.randn(width, 1, 6, 6) * taper * taper[:, None])
        # Half of the features start normalised by themselves, half by one another.
        coupling = torch.eye(width) + 0.01
        coupling[width // 2 :, width // 2 :] = (2 / width) ** 0.5
        self.coupling = nn.Parameter(0.4 * coupling[:, :, None, None])

    def forward(self, image: Tensor, dtype: torch.dtype) -> Tensor:
        filters = self.filters - self.filters.mean(dim=(2, 3), keepdim=True)
        padded = functional.pad(image, (2, 2, 2, 2), mode="replicate")
        # The filters cancel a background of up to 1e5 noise levels, which needs single precision.
        with torch.autocast(image.device.type, enabled=False):
            response = functional.conv2d(padded, _channels_last(filters), stride=2).to(dtype)
        coupling = self.coupling.square().to(dtype)
        one = torch.ones(coupling.shape[0], dtype=dtype, device=image.device)
        return response * functional.conv2d(response * response, coupling, one).rsqrt()


class CompactNetwork(Network):
    """Returns mean + correction, with a correction of order 1 that cannot add flux.

    With three channels it also sees how far each spectrally corrected neighbour pulls the plane.
    """

    architecture = "compact"
    stride, halo, facet = COMPACT_STRIDE, COMPACT_HALO, COMPACT_FACET
    reducible = True

    def __init__(self, channels: int) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.channels = channels
        self.contrast = Contrast(fine)
        self.levels = nn.Conv2d(4 * channels, fine, 1)
        self.context = nn.Sequential(
            nn.Linear(CONTEXT_SIZE, 32), nn.SiLU(), nn.Linear(32, fine + 1)
        )
        self.encode_fine = Residual(fine)
        self.to_middle = nn.Conv2d(fine, middle, 2, stride=2)
        self.encode_middle = Residual(middle)
        self.to_coarse = nn.Conv2d(middle, coarse, 2, stride=2)
        self.encode_coarse = Residual(coarse)
        self.from_coarse = nn.Conv2d(coarse, middle, 1)
        self.decode_middle = Residual(middle)
        self.from_middle = nn.Conv2d(middle, fine, 1)
        self.decode_fine = Residual(fine)
        self.head = nn.Conv2d(fine, 4, 3, padding=1)
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.levels.weight[:, 4:] = 0

    def forward(self, mean: Tensor, others: Tensor | None, context: Tensor) -> Tensor:
        """Denoise `mean` (batch, 1, H, W), in noise units; `others` holds the two pulls."""
        dtype = _compute_type(mean, self.head)
        levels = (mean.abs() + 1).log() * mean.sign()
        levels = (levels if others is None else torch.cat([levels, others], dim=1)).to(dtype)
        # The stored weights take each 2 x 2 block of pixels as four channels.
        blocks = _channels_last(self.levels.weight.reshape(-1, self.channels, 2, 2))
        levels = functional.conv2d(levels, blocks, self.levels.bias, stride=2)
        conditioning = self.context(context.to(dtype))[:, :, None, None]
        features = levels.add_(self.contrast(mean, dtype)).add_(conditioning[:, 1:])

        fine = self.encode_fine(features)
        middle = self.encode_middle(self.to_middle(fine))
        coarse = self.encode_coarse(self.to_coarse(middle))
        middle = self.decode_middle(_enlarge(self.from_coarse(coarse)).add_(middle))
        fine = self.decode_fine(_enlarge(self.from_middle(middle)).add_(fine))

        correction = self.head(fine).float().contiguous() * conditioning[:, :1].float().exp()
        correction = correction - _local_mean(correction).relu()
        return mean + functional.pixel_shuffle(correction, 2)

    def cast_body(self, dtype: torch.dtype) -> None:
        """Store all but the first filters in `dtype`, for inference."""
        for child in self.children():
            if child is not self.contrast:
                child.to(dtype)


class OddNetwork(CompactNetwork):
    """For skies of either sign: D(z) = P(z) - P(-z), so that D(-z) = -D(z) exactly.

    P is the compact network, with its input and output clipped at zero.
    """

    architecture = "signed"
    odd = True

    def forward(self, mean: Tensor, others: Tensor | None, context: Tensor) -> Tensor:
        """Denoise `mean` (batch, 1, H, W), in noise units; `others` holds the two pulls."""
        above = super().forward(mean.relu(), others, context)
        below = super().forward((-mean).relu(), None if others is None else -others, context)
        return above.relu() - below.relu()


def _compute_type(image: Tensor, layer: nn.Conv2d) -> torch.dtype:
    device = image.device.type
    autocast = torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if autocast else layer.weight.dtype


def _channels_last(kernel: Tensor) -> Tensor:
    """Return a kernel whose output has the layout in which torch convolves fastest."""
    return kernel.to(memory_format=torch.channels_last)


def _enlarge(features: Tensor) -> Tensor:
    return functional.interpolate(features, scale_factor=2.0, mode="nearest")


def _local_mean(correction: Tensor) -> Tensor:
    """Average the four sub-pixel planes over 10 x 10 image pixels."""
    mean = correction.mean(dim=1, keepdim=True)
    rows = functional.avg_pool2d(mean, (5, 1), stride=1, padding=(2, 0))
    return functional.avg_pool2d(rows, (1, 5), stride=1, padding=(0, 2))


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
        """Denoise `mean` (batch, 1, H, W), in noise units. The other arguments are ignored."""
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


class DnCnn(nn.Module):
    """Twenty 3 x 3 convolutions of 64 features, with the names of the authors' files.

    For three channels it returns a correction only; for one, the whole image.
    """

    def __init__(self, channels: int, depth: int = 20, width: int = 64) -> None:
        super().__init__()
        self.channels = channels
        self.reach = depth
        self.in_conv = nn.Conv2d(channels, width, 3, padding=1)
        self.conv_list = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=1) for _ in range(depth - 2)
        )
        self.out_conv = nn.Conv2d(width, 1, 3, padding=1)
        with torch.no_grad():
            for layer in (self.in_conv, *self.conv_list):
                assert isinstance(layer, nn.Conv2d) and layer.bias is not None
                nn.init.kaiming_normal_(layer.weight, a=0.01)
                layer.bias.zero_()
            for parameter in self.out_conv.parameters():
                parameter.zero_()

    def forward(self, images: Tensor) -> Tensor:
        features = images
        for layer in (self.in_conv, *self.conv_list):
            features = functional.leaky_relu(layer(features), 0.01)
        correction: Tensor = self.out_conv(features)
        return correction if self.channels == 3 else (images + correction).relu()


class FixedLevel(Network):
    """A network trained at noise `sigma` on skies of peak 1, called in units of the noise."""

    architecture = "dncnn"
    takes_pulls = False
    sigma: float

    def __init__(self, body: nn.Module, channels: int, halo: int, sigma: float) -> None:
        super().__init__()
        self.body, self.channels, self.halo, self.sigma = body, channels, halo, sigma

    def forward(self, mean: Tensor, others: Tensor | None, context: Tensor) -> Tensor:
        """Denoise `mean` (batch, 1, H, W); `others` holds the three uncorrected channels."""
        output: Tensor = self.body((mean if others is None else others) * self.sigma) / self.sigma
        return output if others is None else mean + output
