"""Training inside the iteration, on a pool of small reconstructions that are under way.

White noise is not what a denoiser meets in use: its inputs hold sidelobes, missing spatial
frequencies and its own earlier mistakes. Here it takes a few real iterations of each problem,
is scored against the true sky, and leaves the problem in the pool to be taken up later.
"""

import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.engine.priors import schedule as acceleration
from casa_hyperairi.engine.priors.learned.compact import context
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.spectral_correction import CONTINUUM_LIMIT
from casa_hyperairi.engine.priors.learned.window import window_images
from casa_hyperairi.engine.solver.step import descent, forward_backward
from casa_hyperairi.training.jacobian import apply
from casa_hyperairi.training.losses import error, unrest
from casa_hyperairi.training.patches import Batch
from casa_hyperairi.training.problems import SIZE, Problem, Problems, convolve, stack


class Episodes:
    """A pool of problems, which is kept full."""

    def __init__(self, problems: Problems, size: int) -> None:
        self._problems, self._size = problems, size
        self.pool: list[Problem] = []

    def loss(
        self, network: Network, rng: Generator, batch: int, unrolled: int
    ) -> tuple[Tensor, Batch]:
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
            total = total + (step + 1) * (error(state) + unrest(state)).mean()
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


def iterate(network: Network, state: Problem, rng: Generator) -> Batch:
    """Take one iteration of stacked problems, in place. Return what the network saw."""
    model, level, degree = state["model"], state["headroom"], int(state["degree"].max())
    seen: list[Batch] = []

    def blur(images: Tensor) -> Tensor:
        return _SymmetricConvolution.apply(images, state["transfer"])  # type: ignore

    def forward(ahead: Tensor) -> Tensor:
        residual = state["dirty"] - blur(ahead)
        change = descent(residual, blur, 1.0, 1)
        if (level > 1).any():
            change = torch.where(level > 1, descent(residual, blur, 1.0, degree), change)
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
    network: Network, noisy: Tensor, state: Problem, rng: Generator
) -> tuple[Tensor, Batch]:
    planes, gains = noisy.shape[1], state["gains"]
    rows = torch.arange(planes)
    neighbours = ((rows - 1).clamp(min=0), (rows + 1).clamp(max=planes - 1)) if planes > 1 else ()
    sides = [(noisy[:, side], gains / gains[:, side], 1.0) for side in neighbours]
    inputs = torch.stack(window_images(network, noisy, sides, CONTINUUM_LIMIT), dim=2).flatten(0, 1)
    told = context(*(state[name].flatten() for name in ("headroom", "beam", "norm", "sidelobes")))
    share = 0.0 if network.nonexpansive else 0.5
    flips = [axis for axis in (2, 3) if rng.random() < share]
    turned = rng.random() < share
    inputs = (inputs.transpose(2, 3) if turned else inputs).flip(flips).contiguous()
    batch = Batch(inputs, told.repeat_interleave(planes, 0))
    output = apply(network, batch).flip(flips)
    output = (output.transpose(2, 3) if turned else output).reshape(noisy.shape)
    return output, Batch(inputs.detach(), batch.context)


def _annealing(problem: Problem) -> bool:
    return float(problem["headroom"]) > 1


def _finished(problem: Problem) -> bool:
    flux, true = (problem[name].abs().sum() for name in ("model", "truth"))
    bounded = flux < 10 * (true + SIZE**2 * problem["headroom"])
    return bool(problem["settled"] >= problem["lifetime"]) or not bool(bounded)
