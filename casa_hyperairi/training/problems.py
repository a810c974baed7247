"""Small deconvolution problems: random skies, observed with random arrays."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.image.blur import blur
from casa_hyperairi.engine.priors import schedule as acceleration
from casa_hyperairi.engine.terms.convolution import padded_convolution
from casa_hyperairi.training.coverage import Coverage, random_coverages
from casa_hyperairi.training.disks import disk_scene
from casa_hyperairi.training.paper_loss import WIDEST_RATIO
from casa_hyperairi.training.plan import PEAKS
from casa_hyperairi.training.skies import (
    FAINT,
    log_uniform,
    random_field,
    random_scene,
    random_spectrum,
    signed_scene,
)

SIZE = 64
"""Pixels a side. Small problems let a step on one core advance several."""
ARRAYS = 1500
"""Distinct interferometers. Each is gridded once and kept."""
DISKS = 0.26
"""The share of the skies above the noise that are disks or rings."""
STRAY = 0.22
"""The share of the problems with calibration errors of a source that lies outside them."""

TrainingProblem = dict[str, Tensor]
"""Named tensors, so that it stacks and is stored as it is. Images are (planes, SIZE, SIZE) in
units of the final noise level; numbers are (1, 1, 1)."""


class RandomProblems:
    """Draws problems with `planes` planes each, whose skies may be `signed`."""

    def __init__(
        self,
        seed: int,
        planes: int,
        degree: int = acceleration.ANNEALING_DEGREE,
        peaks: tuple[float, float] = PEAKS,
        signed: bool = False,
    ) -> None:
        self._seed, self._planes, self._degree = seed, planes, degree
        self._peaks, self._signed = peaks, signed
        self._arrays: dict[int, tuple[list[float], list[Coverage]]] = {}

    def draw(self, rng: Generator) -> TrainingProblem:
        """Observe a random sky with a random array."""
        frequencies, coverages = self._array(int(rng.integers(ARRAYS)))
        skies, gains = self._skies(rng, frequencies, coverages)
        true, seen = torch.from_numpy(skies).float()
        dirty, level = _observe(rng, true, seen, coverages)
        norm = _field(coverages, "norm").float()[:, None, None]
        first = float(acceleration.first_level(dirty.abs() * norm, norm).max())
        plain = rng.random() < 0.02
        numbers = {
            "headroom": 1 if plain else max(1, first * log_uniform(rng, 0.5, 1.25)),
            "cooling": rng.uniform(0.86, 0.91),
            "degree": self._degree,
            "age": 0,
            "settled": 0,
            "lifetime": 150 if plain else rng.uniform(15, 35) if rng.random() < 0.96 else 400,
            "momentum": 0 if plain else acceleration.MOMENTUM,
            "beam": coverages[-1].beam_pixels,
            "norm": coverages[-1].norm,
            "sidelobes": coverages[-1].sidelobes,
        }
        return {
            "truth": true / level,
            "dirty": dirty,
            "transfer": _field(coverages, "transfer"),
            "gains": torch.from_numpy(gains).float(),
            "model": torch.zeros_like(dirty),
            "previous": torch.zeros_like(dirty),
        } | {name: torch.full((1, 1, 1), float(value)) for name, value in numbers.items()}

    def _skies(
        self, rng: Generator, frequencies: list[float], coverages: list[Coverage]
    ) -> tuple[Cube, Cube]:
        """Return both of `random_scene`'s forms in every plane, and a slightly wrong spectrum."""
        rms = float(np.sqrt([coverage.norm for coverage in coverages]).mean()) / self._planes**0.5
        finest = coverages[-1]
        peak, beam = self._peak(rng), finest.beam_pixels
        if peak >= FAINT and rng.random() < DISKS:
            scene = disk_scene(rng, SIZE, peak, beam)
        else:
            scene = random_scene(rng, SIZE, peak, beam, rms, finest.sparse)
        brightness = scene[0] / max(float(scene[0].max()), 1e-6)
        skies = (signed_scene(rng, scene) if self._signed else scene)[:, None]
        if self._planes == 1:
            return skies, np.ones((1, SIZE, SIZE), np.float32)
        alpha, beta = random_spectrum(rng, brightness)
        offset = np.log(frequencies, dtype=np.float32)[:, None, None]
        believed = alpha + log_uniform(rng, 0.005, 0.15) * random_field(rng, SIZE, 3.5)
        true, gains = (np.exp((index + beta * offset) * offset) for index in (alpha, believed))
        return skies * true, gains

    def _peak(self, rng: Generator) -> float:
        """Draw a sky's peak over the noise, favouring the usual dynamic ranges and faint skies."""
        while True:
            ranges = [(100, 3e4), (PEAKS[0], FAINT), PEAKS]
            peak = log_uniform(rng, *ranges[rng.choice(3, p=[0.48, 0.27, 0.25])])
            if self._peaks[0] <= peak <= self._peaks[1]:
                return peak

    def _array(self, number: int) -> tuple[list[float], list[Coverage]]:
        if number not in self._arrays:
            rng = np.random.default_rng([self._seed, 2, number])
            steps = [1 + log_uniform(rng, 0.02, WIDEST_RATIO - 1) for _ in range(self._planes - 1)]
            frequencies = np.cumprod([1.0, *steps])
            relative = list(frequencies / frequencies[self._planes // 2])
            self._arrays[number] = relative, random_coverages(rng, SIZE, relative)
        return self._arrays[number]


def stack(problems: list[TrainingProblem]) -> TrainingProblem:
    """Join problems along a new first axis."""
    return {name: torch.stack([problem[name] for problem in problems]) for name in problems[0]}


def convolve(images: Tensor, transfer: Tensor) -> Tensor:
    """Apply a half-plane transfer function on the doubled grid."""
    padded = (2 * SIZE, 2 * SIZE)
    filtered = padded_convolution(images.detach().numpy(), transfer.numpy(), padded)
    return torch.from_numpy(filtered[..., :SIZE, :SIZE] / (4 * SIZE**2))


def _field(coverages: list[Coverage], name: str) -> Tensor:
    return torch.tensor(np.array([getattr(coverage, name) for coverage in coverages]))


def _observe(
    rng: Generator, true: Tensor, seen: Tensor, coverages: list[Coverage]
) -> tuple[Tensor, float]:
    """Return the dirty images over the level that the solver would end at, and that level."""
    planes, transfer = len(coverages), _field(coverages, "transfer")
    white = torch.from_numpy(rng.standard_normal((planes, 2 * SIZE, 2 * SIZE), np.float32))
    thermal = convolve(white, _field(coverages, "noise_amplitude"))
    level = log_uniform(rng, 0.65, 1.4) / planes**0.5
    noise = thermal + convolve(seen - true, transfer)
    if rng.random() < 0.15:
        noise += log_uniform(rng, 0.002, 0.15) * convolve(true, _field(coverages, "gain_error"))
    if rng.random() < STRAY:
        noise += log_uniform(rng, 0.4, 2.5) * thermal.std() * _stray(rng, coverages)
    # The solver raises its level to what the pixels cannot fit.
    level *= float(noise.std() / thermal.std())
    return (convolve(true, transfer) + noise) / level, level


def _stray(rng: Generator, coverages: list[Coverage]) -> Tensor:
    """Return errors of unit rms that a source elsewhere in the field spreads over this patch.

    A resolved source is brightest on the short baselines, so its errors look like faint clouds.
    """
    width = coverages[-1].beam_pixels * log_uniform(rng, 0.2, 1.5)
    field = blur(rng.standard_normal((2 * SIZE, 2 * SIZE), np.float32), width, mirror=True)
    fields = torch.from_numpy(np.stack([field] * len(coverages)))
    pattern = convolve(fields, _field(coverages, "noise_amplitude"))
    return pattern / pattern.std()
