"""The built-in networks on the CPU, in ONNX Runtime.

It loads in a tenth of torch's time, fuses the layers, and does not hold Python's lock between them.
"""

import ctypes
import os
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.compact_graph import compact_graph
from casa_hyperairi.engine.priors.learned.denoiser import Hints
from casa_hyperairi.engine.priors.learned.facets import COMPACT, in_facets, through_symmetry
from casa_hyperairi.engine.priors.learned.sampling import encoded
from casa_hyperairi.engine.priors.learned.shelf_file import BUILT_IN
from casa_hyperairi.engine.priors.learned.window import network_inputs
from casa_hyperairi.engine.priors.settings import PriorSettings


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
    """The network `name`: 'hyperairi', 'airi' or 'signed'. A call uses `threads` threads."""

    takes_pulls = True

    def __init__(self, name: str, threads: int = 1, facetsize: int | None = None) -> None:
        weights = load_file(BUILT_IN / f"{name}.safetensors")
        self.channels: int = weights["levels.weight"].shape[1] // 4
        self._told: int = weights["context.0.weight"].shape[1]  # Format 1 was told less.
        self._odd, self._facetsize = name == "signed", facetsize or COMPACT.facet
        self._session = _session(compact_graph(weights), threads)

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        level = sigma * hints.shared_noise
        inputs = network_inputs(self, image, hints.sides, level, hints.limit)
        told = encoded(np.log, *np.array([hints.headroom, *hints.sampling]))
        context = np.array(told[: self._told], np.float32).reshape(1, -1, 1, 1)

        def apply(facet: Cube) -> Image:
            if not self._odd:
                return self._run(facet, context)
            above, below = (self._run(z.clip(0), context).clip(0) for z in (facet, -facet))
            return np.asarray(above - below)

        def denoise(seen: Cube) -> Image:
            return in_facets(apply, seen, self._facetsize, COMPACT.stride, COMPACT.halo)

        return through_symmetry(denoise, inputs, hints.symmetry) * level

    def _run(self, facet: Cube, context: Cube) -> Image:
        images = np.ascontiguousarray(facet)[None]
        others = {"others": images[:, 1:]} if self.channels > 1 else {}
        (output,) = self._session.run(None, {"mean": images[:, :1], "context": context} | others)
        return np.asarray(output[0, 0])


def _session(model: bytes, threads: int) -> Any:
    # Its makers' builds report their use over the network, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    options.enable_mem_pattern = False  # It would keep a plan for every size of image.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
