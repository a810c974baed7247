"""The compact denoiser: a small U-Net that works in units of the noise at any dynamic range."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.facets import COMPACT_FACET, COMPACT_HALO, COMPACT_STRIDE
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.sampling import encode_context

WIDTHS = (32, 48, 64)
"""Features at a half, a quarter and an eighth of the image's resolution."""
CONTEXT_SIZE = 5
"""Numbers in the context."""


def context(headroom: Tensor, beam_pixels: Tensor, norm: Tensor, sidelobes: Tensor) -> Tensor:
    """Return `sampling.encode_context` for a batch, as (batch, CONTEXT_SIZE)."""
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
        one = torch.ones(len(coupling), dtype=dtype, device=image.device)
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
        told = self.context(context.to(dtype))[:, :, None, None]
        features = levels.add_(self.contrast(mean, dtype)).add_(told[:, 1:])

        fine = self.encode_fine(features)
        middle = self.encode_middle(self.to_middle(fine))
        coarse = self.encode_coarse(self.to_coarse(middle))
        middle = self.decode_middle(_enlarge(self.from_coarse(coarse)).add_(middle))
        fine = self.decode_fine(_enlarge(self.from_middle(middle)).add_(fine))

        correction = self.head(fine).float().contiguous() * told[:, :1].float().exp()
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
