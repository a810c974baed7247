"""The norm of the Jacobian of 2 D - I. A denoiser D is firmly non-expansive where it is <= 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.training.patches import Batch


def apply(network: Network, batch: Batch, inputs: Tensor | None = None) -> Tensor:
    """Run the network on a batch, or on other `inputs` in its context."""
    inputs = batch.inputs if inputs is None else inputs
    others = inputs[:, 1:] if inputs.shape[1] > 1 else None
    output: Tensor = network(inputs[:, :1], others, batch.context)
    return output


def jacobian_norm(
    network: Network,
    batch: Batch,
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
    network: Network, batch: Batch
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
