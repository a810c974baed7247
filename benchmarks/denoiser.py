"""The denoiser's Jacobian norm, and how near it and the FFT come to this CPU's peak.

    python benchmarks/denoiser.py [--shelf FILE|airi|nonexpansive] [--only jacobian|speed]

The norm is that of 2 D - I, by the power method run until it grows by under 1e-6 a step, on
held-out white-noise patches and on the inputs of real iterations. Speeds are for one thread; the
peak is the better of torch's matrix product and a large convolution in the same precision.
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from ledger import hardware, print_table
from torch.utils.flop_counter import FlopCounterMode

from casa_hyperairi.engine.priors.learned import device
from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN, BuiltInDenoiser
from casa_hyperairi.engine.priors.learned.denoiser import Hints, Sampling
from casa_hyperairi.engine.priors.learned.network_file import load_network
from casa_hyperairi.engine.priors.learned.networks import CONTEXT_SIZE, Network
from casa_hyperairi.engine.priors.learned.shelf import run_network
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.training import episodes
from casa_hyperairi.training.paper_loss import NetworkInput, jacobian_norm, random_patches
from casa_hyperairi.training.problems import RandomProblems, stack

HELD_OUT_SEED = 987654
SIZE = 256


def main(argv: Sequence[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--shelf", default="hyperairi", help="a file, or a built-in one's name")
    options.add_argument("--only", choices=["jacobian", "speed"])
    options.add_argument("--count", type=int, default=12, help="patches of each kind")
    args = options.parse_args(argv)
    shelf = Path(args.shelf) if "." in args.shelf else BUILT_IN / f"{args.shelf}.safetensors"
    print(hardware())
    with device.torch_settings(1):
        if args.only != "speed":
            _print_norms(load_network(shelf).requires_grad_(False), args.count)
        if args.only != "jacobian":
            _print_speeds(shelf)


def _print_norms(network: Network, count: int) -> None:
    rng = np.random.default_rng(HELD_OUT_SEED)
    batches = {"white noise": random_patches(rng, network, count)[0]}
    problems = RandomProblems(HELD_OUT_SEED, network.channels)
    state = stack([problems.draw(rng) for _ in range(count)])
    middle = slice(network.channels // 2, None, network.channels)
    for iteration in range(1, 121):
        seen = episodes.iterate(network, state, rng)
        if iteration in (15, 120):
            batches[f"iteration {iteration}"] = NetworkInput(
                seen.inputs[middle], seen.context[middle]
            )
    rows = []
    for name, batch in batches.items():
        generator = torch.Generator().manual_seed(0)
        singles = (
            NetworkInput(x[None], c[None]) for x, c in zip(batch.inputs, batch.context, strict=True)
        )
        norms = [float(jacobian_norm(network, one, generator, 2000, 1e-6)) for one in singles]
        rows.append([name, *(f"{f(norms):.4g}" for f in (np.min, np.median, np.max))])
    print_table(["Input", "Least", "Median", "Greatest"], rows)


def _print_speeds(shelf: Path) -> None:
    rng, network = np.random.default_rng(0), load_network(shelf)
    inputs = rng.lognormal(0, 2, (network.channels, SIZE, SIZE)).astype(np.float32)
    with FlopCounterMode(display=False) as counter:
        images = torch.from_numpy(inputs)[None]
        network(
            images[:, :1], images[:, 1:] if len(inputs) > 1 else None, torch.zeros(1, CONTEXT_SIZE)
        )
    cpu = torch.device("cpu")
    device.prepare(network, cpu)
    convolve = PsfConvolution(rng.random((2 * SIZE, 2 * SIZE), np.float32), (SIZE, SIZE))
    # Two real transforms at 2.5 N log2 N each, less the quarter that the padding saves.
    fft_flops = 0.75 * 2 * 2.5 * (2 * SIZE) ** 2 * math.log2((2 * SIZE) ** 2)
    precision = torch.bfloat16 if device.has_fast_bfloat16(cpu) else torch.float32
    stages = {
        "denoiser in torch": (
            lambda: run_network(network, inputs, 1.0, Sampling()),
            counter.get_total_flops(),
            precision,
        ),
        "PSF convolution": (lambda: convolve(inputs[0]), fft_flops, torch.float32),
    }
    if shelf.parent == BUILT_IN and network.architecture in ("compact", "signed"):
        built_in = BuiltInDenoiser(shelf.stem)
        call = partial(built_in, inputs[0], 1.0, Hints())
        stages["denoiser in our kernels"] = call, counter.get_total_flops(), torch.float32
    rows = []
    for name, (work, flops, dtype) in stages.items():
        seconds, peak = _least_seconds(work), _peak(dtype)
        rate = flops / seconds
        rows.append(
            [
                name,
                dtype,
                f"{1e3 * seconds:.2f}",
                f"{rate / 1e9:.0f}",
                f"{peak / 1e9:.0f}",
                f"{rate / peak:.0%}",
            ]
        )
    print_table([f"{SIZE} x {SIZE}", "Type", "ms", "GFLOP/s", "Peak", "Share"], rows)


def _peak(dtype: torch.dtype) -> float:
    matrix = torch.rand(1024, 1024).to(dtype)
    images, kernel = torch.rand(1, 64, 128, 128).to(dtype), torch.rand(64, 64, 3, 3).to(dtype)
    images, kernel = (x.contiguous(memory_format=torch.channels_last) for x in (images, kernel))
    product = 2 * 1024**3 / _least_seconds(lambda: matrix @ matrix)
    convolution = (
        2
        * kernel.numel()
        * 128**2
        / _least_seconds(lambda: torch.conv2d(images, kernel, padding=1))
    )
    return max(product, convolution)


def _least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(30):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    main()
