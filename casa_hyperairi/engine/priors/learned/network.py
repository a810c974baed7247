"""What every network of a shelf is."""

from typing import ClassVar

import torch
from torch import Tensor, nn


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
