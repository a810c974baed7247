"""How a reconstruction under way is scored. Each function returns one number for each problem."""

from collections.abc import Mapping

import torch
from torch import Tensor

AXES = (1, 2, 3)
EMPTY = 0.005
"""Sky that is fainter than this at the beam's resolution, in units of the noise, is empty."""


def error(state: Mapping[str, Tensor]) -> Tensor:
    """Return the sum of the logarithms of several norms of the error.

    They are the L1 norm, and L2 norms on linear and logarithmic scales, both by pixel and at the
    beam's resolution. Logarithms give problems of any dynamic range an equal say. Norms by pixel
    alone are best served by dropping faint emission, which a coarse scale holds the network to.
    Flux on empty sky counts apart, since a real field has far more of that than these small ones.
    """
    model, truth = state["model"] / state["headroom"], state["truth"] / state["headroom"]
    smooth, smooth_truth = (_blurred(image, state["beam"].clamp(2, 10)) for image in (model, truth))
    faint = _compressed(smooth) - _compressed(smooth_truth)
    return (
        ((model - truth).abs().mean(AXES) + 0.01).log()
        + 0.15 * ((model.abs() * (smooth_truth.abs() < EMPTY)).mean(AXES) + 0.003).log()
        + 0.5 * _log_power(model - truth, 1e-3)
        + 0.3 * _log_power(_compressed(model) - _compressed(truth), 3e-4)
        + 0.2 * _log_power(smooth - smooth_truth, 3e-4)
        + 0.3 * _log_power(faint, 1e-4)
        + 0.1 * _log_power(_blurred(faint, torch.tensor(20.0)), 1e-4)
    )


def unrest(state: Mapping[str, Tensor]) -> Tensor:
    """Penalise motion once a problem should have come to rest.

    Five iterations barely change a bright source's error, yet hundreds would let it drift.
    """
    resting = (state["settled"] > 12) & (state["momentum"] > 0)
    return 0.06 * resting.flatten() * _log_power(state["model"] - state["previous"], 1e-3)


def _log_power(images: Tensor, floor: float) -> Tensor:
    return (images.square().mean(AXES) + floor).log()


def _compressed(images: Tensor) -> Tensor:
    """Return the logarithm of 1 + brightness, continued as an odd function."""
    return torch.where(images < 0, -(-images).clamp(min=0).log1p(), images.clamp(min=0).log1p())


def _blurred(images: Tensor, width: Tensor) -> Tensor:
    """Convolve square images with a Gaussian of this FWHM in pixels."""
    pixels = torch.arange(images.shape[-1])
    kernel = (-2.77 * ((pixels[:, None] - pixels) / width).square()).clamp(min=-30).softmax(-1)
    with torch.autocast("cpu", enabled=False):
        return kernel @ images @ kernel.mT
