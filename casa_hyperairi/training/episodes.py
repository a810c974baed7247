"""Training inside the iteration, on a pool of small reconstructions that are under way.

White noise is not what a denoiser meets in use: its inputs hold sidelobes, missing spatial
frequencies and its own earlier mistakes. Here it takes a few real iterations of each problem,
is scored against the true sky, and leaves the problem in the pool to be taken up later.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.engine.measurement.convolution import padded_convolution
from casa_hyperairi.engine.priors import schedule as acceleration
from casa_hyperairi.engine.priors.compact import context
from casa_hyperairi.engine.priors.network_file import Network
from casa_hyperairi.engine.priors.spectral_correction import CONTINUUM_LIMIT, pull
from casa_hyperairi.training.coverage import Coverage, random_coverages
from casa_hyperairi.training.jacobian import apply
from casa_hyperairi.training.patches import WIDEST_RATIO, Batch
from casa_hyperairi.training.recipe import PEAKS
from casa_hyperairi.training.skies import log_uniform, random_field, random_sky, random_spectrum

SIZE = 64
UNROLLED = 5
"""Iterations that one gradient passes through."""
POOL = 192
ARRAYS = 1000
"""Distinct interferometers."""

Problem = dict[str, Tensor]
"""Named tensors, so that it stacks and is stored as it is. Images are (planes, SIZE, SIZE) in
units of the final noise level; numbers are (1, 1, 1)."""


class Episodes:
    """A pool of problems with `planes` planes each."""

    def __init__(
        self,
        seed: int,
        planes: int,
        degree: int = acceleration.ANNEALING_DEGREE,
        peaks: tuple[float, float] = PEAKS,
    ) -> None:
        self.planes, self._degree, self._peaks = planes, degree, peaks
        self.problems: list[Problem] = []
        self._seed = seed
        self._arrays: dict[int, tuple[list[float], list[Coverage]]] = {}

    def loss(self, network: Network, rng: Generator, batch: int) -> tuple[Tensor, Batch]:
        """Advance `batch` problems. Return their mean loss, and the network's last inputs."""
        while len(self.problems) < POOL:
            self.problems.append(self.new_problem(rng))
        # Problems that take the same kind of forward step go together.
        leader = _annealing(self.problems[rng.integers(POOL)])
        order = sorted(rng.permutation(POOL), key=lambda k: _annealing(self.problems[k]) != leader)
        chosen = order[:batch]
        state = stack([self.problems[k] for k in chosen])
        total = torch.zeros(())
        for step in range(UNROLLED):
            seen = iterate(network, state, rng)
            total = total + (step + 1) * (_error(state) + _unrest(state)).mean()
        for row, k in enumerate(chosen):
            problem = {name: value[row].detach().clone() for name, value in state.items()}
            self.problems[k] = self.new_problem(rng) if _finished(problem) else problem
        return total / (UNROLLED * (UNROLLED + 1) / 2), seen

    def new_problem(self, rng: Generator) -> Problem:
        """Observe a random sky with a random array."""
        frequencies, coverages = self._array(int(rng.integers(ARRAYS)))
        sky = random_sky(rng, SIZE)
        truth, gains = sky[None], np.ones((1, SIZE, SIZE), np.float32)
        if self.planes > 1:
            alpha, beta = random_spectrum(rng, sky)
            offset = np.log(frequencies, dtype=np.float32)[:, None, None]
            truth = sky * np.exp((alpha + beta * offset) * offset)
            believed = alpha + log_uniform(rng, 0.005, 0.15) * random_field(rng, SIZE, 3.5)
            gains = np.exp((believed + beta * offset) * offset)
        truth = truth * (self._peak(rng) / max(float(truth.max()), 1e-6))

        def field(name: str) -> Tensor:
            return torch.tensor(np.array([getattr(coverage, name) for coverage in coverages]))

        transfer, true = field("transfer"), torch.from_numpy(truth).float()
        white = torch.from_numpy(rng.standard_normal((self.planes, 2 * SIZE, 2 * SIZE), np.float32))
        noise = convolve(white, field("noise_amplitude"))
        level = log_uniform(rng, 0.65, 1.4) / self.planes**0.5
        if rng.random() < 0.2:
            thermal = noise.std()
            noise = noise + log_uniform(rng, 0.002, 0.05) * convolve(true, field("gain_error"))
            level *= float(noise.std() / thermal)
        dirty = (convolve(true, transfer) + noise) / level
        norm = field("norm").float()[:, None, None]
        first = float(acceleration.first_level(dirty * norm, norm).max())
        plain = rng.random() < 0.04
        numbers = {
            "headroom": 1 if plain else max(1, first * log_uniform(rng, 0.35, 1.25)),
            "cooling": rng.uniform(0.86, 0.93),
            "degree": self._degree,
            "age": 0,
            "settled": 0,
            "lifetime": 150 if plain else rng.uniform(15, 35) if rng.random() < 0.95 else 300,
            "momentum": 0 if plain else acceleration.MOMENTUM,
            "beam": coverages[-1].beam_pixels,
        }
        return {
            "truth": true / level,
            "dirty": dirty,
            "transfer": transfer,
            "gains": torch.from_numpy(gains).float(),
            "model": torch.zeros_like(dirty),
            "previous": torch.zeros_like(dirty),
        } | {name: torch.full((1, 1, 1), float(value)) for name, value in numbers.items()}

    def _peak(self, rng: Generator) -> float:
        """Draw a sky's peak over the noise, favouring the usual dynamic ranges."""
        while True:
            peak = log_uniform(rng, 100, 3e4) if rng.random() < 0.7 else log_uniform(rng, *PEAKS)
            if self._peaks[0] <= peak <= self._peaks[1]:
                return peak

    def _array(self, number: int) -> tuple[list[float], list[Coverage]]:
        if number not in self._arrays:
            rng = np.random.default_rng([self._seed, 2, number])
            steps = [1 + log_uniform(rng, 0.02, WIDEST_RATIO - 1) for _ in range(self.planes - 1)]
            frequencies = np.cumprod([1.0, *steps])
            relative = list(frequencies / frequencies[self.planes // 2])
            self._arrays[number] = relative, random_coverages(rng, SIZE, relative)
        return self._arrays[number]


def stack(problems: list[Problem]) -> Problem:
    """Join problems along a new first axis."""
    return {name: torch.stack([problem[name] for problem in problems]) for name in problems[0]}


def convolve(images: Tensor, transfer: Tensor) -> Tensor:
    """Apply a half-plane transfer function on the doubled grid."""
    padded = (2 * SIZE, 2 * SIZE)
    filtered = padded_convolution(images.detach().numpy(), transfer.numpy(), padded)
    return torch.from_numpy(filtered[..., :SIZE, :SIZE] / (4 * SIZE**2))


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
    model, level = state["model"], state["headroom"]
    degree = int(state["degree"].max())
    push = torch.minimum(acceleration.momentum(state["age"]), state["momentum"])
    ahead = model + push * (model - state["previous"])

    def blur(images: Tensor) -> Tensor:
        return _SymmetricConvolution.apply(images, state["transfer"])  # type: ignore

    residual = state["dirty"] - blur(ahead)
    change = acceleration.descent(residual, blur, 1.0, 1)
    if (level > 1).any():
        faster = acceleration.descent(residual, blur, 1.0, degree)
        change = torch.where(level > 1, faster, change)
    denoised, seen = _denoise(network, (ahead + change) / level, state, rng)
    state["model"], state["previous"], state["age"] = denoised * level, model, state["age"] + 1
    state["settled"] = state["settled"] + (level == 1)
    state["headroom"] = acceleration.cooled(
        level, state["cooling"], acceleration.last_headroom(degree)
    )
    return seen


def _denoise(
    network: Network, noisy: Tensor, state: Problem, rng: Generator
) -> tuple[Tensor, Batch]:
    planes = noisy.shape[1]
    inputs = noisy.flatten(0, 1)[:, None]
    if planes > 1:
        rows, gains = torch.arange(planes), state["gains"]
        sides = ((rows - 1).clamp(min=0), (rows + 1).clamp(max=planes - 1))
        pulls = [
            pull(noisy, noisy[:, side], gains / gains[:, side], 1.0, CONTINUUM_LIMIT)
            for side in sides
        ]
        inputs = torch.stack([sum(pulls, noisy), *pulls], dim=2).flatten(0, 1)
    told = context(state["headroom"].flatten(), state["beam"].flatten())
    flips = [axis for axis in (2, 3) if rng.random() < 0.5]
    turned = rng.random() < 0.5
    inputs = (inputs.transpose(2, 3) if turned else inputs).flip(flips).contiguous()
    batch = Batch(inputs, told.repeat_interleave(planes, 0))
    output = apply(network, batch).flip(flips)
    output = (output.transpose(2, 3) if turned else output).reshape(noisy.shape)
    return output, Batch(inputs.detach(), batch.context)


def _error(state: Problem) -> Tensor:
    """Return each problem's error: the sum of the logarithms of three norms.

    They are the L1 norm, and the L2 norms on linear and logarithmic scales. Logarithms give
    problems of any dynamic range an equal say.
    """
    model, truth = state["model"] / state["headroom"], state["truth"] / state["headroom"]
    axes = (1, 2, 3)
    linear, logarithmic = model - truth, model.log1p() - truth.log1p()
    return (
        (linear.abs().mean(axes) + 0.003).log()
        + 0.5 * (linear.square().mean(axes) + 1e-3).log()
        + 0.5 * (logarithmic.square().mean(axes) + 3e-4).log()
    )


def _unrest(state: Problem) -> Tensor:
    """Penalise motion once a problem should have come to rest.

    Five iterations barely change a bright source's error, yet hundreds would let it drift.
    """
    speed = (state["model"] - state["previous"]).square().mean((1, 2, 3))
    resting = (state["settled"] > 12) & (state["momentum"] > 0)
    return 0.04 * resting.flatten() * (speed + 1e-3).log()


def _annealing(problem: Problem) -> bool:
    return float(problem["headroom"]) > 1


def _finished(problem: Problem) -> bool:
    bounded = (
        problem["model"].sum() < 10 * problem["truth"].sum() + 10 * SIZE**2 * problem["headroom"]
    )
    return bool(problem["settled"] >= problem["lifetime"]) or not bool(bounded)
