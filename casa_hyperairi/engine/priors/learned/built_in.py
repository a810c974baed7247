"""The built-in networks on the CPU, where they start and run faster without torch."""

import ctypes
from functools import partial
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.denoiser import Hints
from casa_hyperairi.engine.priors.learned.inputs import (
    COMPACT_FACET,
    COMPACT_HALO,
    COMPACT_STRIDE,
    encode_context,
    in_facets,
    network_inputs,
    through_symmetry,
)
from casa_hyperairi.engine.priors.settings import PriorSettings

BUILT_IN = Path(__file__).parent / "weights"


def needs_torch(settings: PriorSettings) -> bool:
    """Say whether the prior is a shelf's, or may run on a GPU."""
    if "sara" in settings.deconvolver or settings.denoiser is not None:
        return False
    if settings.shelf is not None:
        return True
    return _has_gpu_driver() if settings.device in ("", "auto") else settings.device != "cpu"


def _has_gpu_driver() -> bool:
    try:
        return Path("/dev/kfd").exists() or bool(ctypes.CDLL("libcuda.so.1"))
    except OSError:
        return False


class BuiltInDenoiser:
    """The network 'hyperairi', 'airi' or 'signed'. A call uses `threads` threads."""

    takes_pulls = True

    def __init__(self, name: str, threads: int = 1, facetsize: int | None = None) -> None:
        from casa_hyperairi.engine.priors.learned.cpu.compact import Compact, Odd

        kind = Odd if name == "signed" else Compact
        self._network = kind(BUILT_IN / f"{name}.safetensors", threads)
        self.channels, self._facetsize = self._network.channels, facetsize or COMPACT_FACET

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        level = sigma * hints.shared_noise
        inputs = network_inputs(self, image, hints.sides, level, hints.limit)
        numbers = np.array([hints.headroom, *hints.sampling])
        apply = partial(self._network, context=np.array(encode_context(np.log, *numbers), "f"))

        def denoise(seen: Cube) -> Image:
            return in_facets(apply, seen, self._facetsize, COMPACT_STRIDE, COMPACT_HALO)

        return through_symmetry(denoise, inputs, hints.symmetry) * level
