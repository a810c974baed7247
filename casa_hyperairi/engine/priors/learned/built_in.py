"""The built-in networks on the CPU, in ONNX Runtime.

It loads in a tenth of torch's time, fuses the layers, and does not hold Python's lock between them.
"""

import ctypes
import os
from pathlib import Path
from typing import Any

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
GRAPHS = {"hyperairi": 3, "airi": 1, "signed": 1}
"""The networks that `training.export` has written there as ONNX graphs, and their channels."""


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
    """The network `name`, one of `GRAPHS`. A call uses `threads` threads."""

    takes_pulls = True

    def __init__(self, name: str, threads: int = 1, facetsize: int | None = None) -> None:
        self.channels, self._facetsize = GRAPHS[name], facetsize or COMPACT_FACET
        self._session = _session(BUILT_IN / f"{name}.onnx", threads)

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        level = sigma * hints.shared_noise
        inputs = network_inputs(self, image, hints.sides, level, hints.limit)
        numbers = np.array([hints.headroom, *hints.sampling])
        context = np.array([encode_context(np.log, *numbers)], np.float32)

        def apply(facet: Cube) -> Image:
            images = np.ascontiguousarray(facet)[None]
            given = {"mean": images[:, :1], "context": context}
            if self.channels > 1:
                given["others"] = images[:, 1:]
            (output,) = self._session.run(None, given)
            return np.asarray(output[0, 0])

        def denoise(seen: Cube) -> Image:
            return in_facets(apply, seen, self._facetsize, COMPACT_STRIDE, COMPACT_HALO)

        return through_symmetry(denoise, inputs, hints.symmetry) * level


def _session(graph: Path, threads: int) -> Any:
    # Microsoft's builds report their use over the network, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    options.enable_mem_pattern = False  # It would keep a plan for every size of image.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
