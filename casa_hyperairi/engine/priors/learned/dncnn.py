"""The paper's denoiser: a DnCNN for one noise level."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.network import Network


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
