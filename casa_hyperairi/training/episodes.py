"""Training inside the iteration, on a pool of small reconstructions that are under way.

White noise is not what a denoiser meets in use: its inputs hold sidelobes, missing spatial
frequencies and its own earlier mistakes. Here it takes a few real iterations of each problem,
is scored against the true sky, and leaves the problem in the pool to be taken up later.
"""

from collections.abc import Mapping

import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.priors import schedule as acceleration
from casa_hyperairi.engine.priors.learned.inputs import CONTINUUM_LIMIT, window_images
from casa_hyperairi.engine.priors.learned.networks import Network, context
from casa_hyperairi.engine.solver.step import descent, forward_backward
from casa_hyperairi.training.paper_loss import NetworkInput, apply
from casa_hyperairi.training.problems import SIZE, RandomProblems, TrainingProblem, convolve, stack

AXES = (1, 2, 3)
"""Those of one problem in a stack: planes, x and y."""
EMPTY = 0.005
"""Sky that is fainter than this at the beam's resolution, in units of the noise, is empty."""
AT_REST = 12
"""Iterations after annealing by which a problem should have stopped changing."""


class Episodes:
    """A pool of problems, which is kept full."""

    def __init__(
        self, problems: RandomProblems, size: int, caution: float = 1.0, thrift: float = 0.0
    ) -> None:
        self._problems, self._size, self._weights = problems, size, (caution, thrift)
        self.pool: list[TrainingProblem] = []

    def loss(
        self, network: Network, rng: Generator, batch: int, unrolled: int
    ) -> tuple[Tensor, NetworkInput]:
        """Advance `batch` problems. Return their mean loss, and the network's last inputs."""
        while len(self.pool) < self._size:
            self.pool.append(self._problems.draw(rng))
        # Problems that take the same kind of forward step go together.
        leader = _annealing(self.pool[rng.integers(self._size)])
        order = sorted(
            rng.permutation(self._size), key=lambda k: _annealing(self.pool[k]) != leader
        )
        chosen = order[:batch]
        state = stack([self.pool[k] for k in chosen])
        total = torch.zeros(())
        for step in range(unrolled):
            seen = iterate(network, state, rng)
            total = (
                total + (step + 1) * (error(state, *self._weights) + motion_penalty(state)).mean()
            )
        for row, k in enumerate(chosen):
            problem = {name: value[row].detach().clone() for name, value in state.items()}
            self.pool[k] = self._problems.draw(rng) if _finished(problem) else problem
        return total / (unrolled * (unrolled + 1) / 2), seen


class _SymmetricConvolution(torch.autograd.Function):
    """`convolve` for a real transfer function, which is its own adjoint and so its own gradient."""

    @staticmethod
    def forward(
        ctx: torch.autograd.function.FunctionCtx, images: Tensor, transfer: Tensor
    ) -> Tensor:
        ctx.save_for_backward(transfer)
        return convolve(images, transfer)

    @staticmethod
    def backward(ctx, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[no-untyped-def]
        return convolve(gradient, ctx.saved_tensors[0]), None


def iterate(network: Network, state: TrainingProblem, rng: Generator) -> NetworkInput:
    """Take one iteration of stacked problems, in place. Return what the network saw."""
    model, level, degree = state["model"], state["headroom"], int(state["degree"].max())
    seen: list[NetworkInput] = []

    def observe(images: Tensor) -> Tensor:
        return _SymmetricConvolution.apply(images, state["transfer"])  # type: ignore

    def forward(ahead: Tensor) -> Tensor:
        residual = state["dirty"] - observe(ahead)
        change = descent(residual, observe, 1.0, 1)
        if (level > 1).any():
            change = torch.where(level > 1, descent(residual, observe, 1.0, degree), change)
        return ahead + change

    def backward(noisy: Tensor) -> Tensor:
        denoised, batch = _denoise(network, noisy / level, state, rng)
        seen.append(batch)
        return (denoised if network.odd else denoised.relu()) * level

    push = torch.minimum(acceleration.momentum(state["age"]), state["momentum"])
    state["model"] = forward_backward(model, state["previous"], push, forward, backward)
    state["previous"], state["age"] = model, state["age"] + 1
    state["settled"] = state["settled"] + (level == 1)
    last = acceleration.last_headroom(degree)
    state["headroom"] = acceleration.cooled(level, state["cooling"], last)
    return seen[0]


def _denoise(
    network: Network, noisy: Tensor, state: TrainingProblem, rng: Generator
) -> tuple[Tensor, NetworkInput]:
    planes, gains = noisy.shape[1], state["gains"]
    rows = torch.arange(planes)
    neighbours = ((rows - 1).clamp(min=0), (rows + 1).clamp(max=planes - 1)) if planes > 1 else ()
    sides = [(noisy[:, side], gains / gains[:, side], 1.0) for side in neighbours]
    inputs = torch.stack(window_images(network, noisy, sides, CONTINUUM_LIMIT), dim=2).flatten(0, 1)
    conditioning = context(
        *(state[name].flatten() for name in ("headroom", "beam", "norm", "sidelobes"))
    )
    share = 0.0 if network.nonexpansive else 0.5
    flips = [axis for axis in (2, 3) if rng.random() < share]
    turned = rng.random() < share
    inputs = (inputs.transpose(2, 3) if turned else inputs).flip(flips).contiguous()
    batch = NetworkInput(inputs, conditioning.repeat_interleave(planes, 0))
    output = apply(network, batch).flip(flips)
    output = (output.transpose(2, 3) if turned else output).reshape(noisy.shape)
    return output, NetworkInput(inputs.detach(), batch.context)


def _annealing(problem: TrainingProblem) -> bool:
    return float(problem["headroom"]) > 1


def _finished(problem: TrainingProblem) -> bool:
    flux, true = (problem[name].abs().sum() for name in ("model", "truth"))
    bounded = flux < 10 * (true + SIZE**2 * problem["headroom"])
    return bool(problem["settled"] >= problem["lifetime"]) or not bool(bounded)


def error(state: Mapping[str, Tensor], caution: float = 1.0, thrift: float = 0.0) -> Tensor:
    """Return the sum of the logarithms of several norms of the error.

    They are the L1 norm, and L2 norms on linear and logarithmic scales, both by pixel and at the
    beam's resolution. Logarithms give problems of any dynamic range equal weight. Norms by pixel
    alone would reward dropping faint emission, and the coarse scales prevent that.
    Flux on empty sky counts apart, since a real field has far more of that than these small ones.
    """
    model, truth = state["model"] / state["headroom"], state["truth"] / state["headroom"]
    smooth, smooth_truth = (_blurred(image, state["beam"].clamp(2, 10)) for image in (model, truth))
    faint = _compressed(smooth) - _compressed(smooth_truth)
    broad = _blurred(faint, torch.tensor(20.0))
    return (
        ((model - truth).abs().mean(AXES) + 0.01).log()
        + 0.3 * caution * ((model.abs() * (smooth_truth.abs() < EMPTY)).mean(AXES) + 0.003).log()
        + 0.5 * _log_power(model - truth, 1e-3)
        + 0.3 * _log_power(_compressed(model) - _compressed(truth), 3e-4)
        + 0.2 * _log_power(smooth - smooth_truth, 3e-4)
        + 0.3 * _log_power(faint, 1e-4)
        + 0.1 * _log_power(broad, 1e-4)
        + thrift * (broad.relu().mean(AXES) + 0.01).log()
    )


def motion_penalty(state: Mapping[str, Tensor]) -> Tensor:
    """Penalise motion once a problem should have come to rest.

    Five iterations barely change a bright source's error, yet hundreds would let it drift.
    """
    resting = (state["settled"] > AT_REST) & (state["momentum"] > 0)
    return 0.06 * resting.flatten() * _log_power(state["model"] - state["previous"], 1e-3)


def _log_power(images: Tensor, floor: float) -> Tensor:
    return (images.square().mean(AXES) + floor).log()


def _compressed(images: Tensor) -> Tensor:
    """Return the logarithm of 1 + brightness, continued as an odd function."""
    return torch.where(images < 0, -(-images).clamp(min=0).log1p(), images.clamp(min=0).log1p())


def _blurred(images: Tensor, width: Tensor) -> Tensor:
    """Convolve square images with a Gaussian of this FWHM in pixels. `blur` has no gradient."""
    pixels = torch.arange(images.shape[-1])
    kernel = (
        (-(FWHM_PER_SIGMA**2) / 2 * ((pixels[:, None] - pixels) / width).square())
        .clamp(min=-30)
        .softmax(-1)
    )
    with torch.autocast("cpu", enabled=False):
        return kernel @ images @ kernel.mT
