"""Running a shelf's networks on arrays: device, precision, threads, flips and facets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.compact import CompactNetwork, context
from casa_hyperairi.engine.priors.facets import in_facets
from casa_hyperairi.engine.priors.network_file import Network
from casa_hyperairi.errors import ParameterError

FACET = {True: 640, False: 512}
"""The automatic facet size, for the compact network and for others: 100 and 300 MB a thread."""


def choose_device(name: str) -> torch.device:
    """Return the device that `name` means; 'auto' is CUDA when torch has it."""
    if name in ("", "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or not (index or "0").isdecimal()):
        raise ParameterError(
            f"device={name!r} is not known. Use 'auto', 'cpu', 'cuda' or 'cuda:N'."
        )
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ParameterError(
            f"device={name!r}, but torch sees {torch.cuda.device_count()} CUDA device(s). "
            "Use device='cpu', or install a CUDA build of torch."
        )
    return torch.device(name)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether the CPU multiplies bfloat16 natively. Emulated, it is slower than float32."""
    limit = os.environ.get("ONEDNN_MAX_CPU_ISA", "ALL").upper()
    allowed = limit in ("ALL", "DEFAULT") or any(name in limit for name in ("BF16", "FP16", "AMX"))
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return device.type == "cpu" and allowed and bool(native)


def prepare(network: Network, device: torch.device) -> None:
    """Put a network into its fastest form for inference, in place."""
    network.requires_grad_(False).to(device, memory_format=torch.channels_last)  # type: ignore
    if isinstance(network, CompactNetwork) and has_fast_bfloat16(device):
        network.cast_body(torch.bfloat16)


@contextmanager
def torch_settings(threads: int) -> Iterator[None]:
    """Set torch's threads and keep CUDA in true single precision, then put both back."""
    before, reduced = torch.get_num_threads(), torch.backends.cudnn.allow_tf32
    if before != threads:
        torch.set_num_threads(threads)
    torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = reduced
        if before != threads:
            torch.set_num_threads(before)


def denoise(
    network: Network,
    inputs: Cube,
    headroom: float,
    beam_pixels: float,
    symmetry: int = 0,
    facetsize: int | None = None,
) -> Image:
    """Denoise `inputs[0]`, in units of the noise, seen through one of the square's 8 symmetries."""
    device = next(network.parameters()).device
    told = context(torch.tensor([headroom]), torch.tensor([beam_pixels])).to(device)

    def apply(facet: Cube) -> Image:
        images = torch.from_numpy(facet.copy())[None].to(device)
        with torch.inference_mode():
            output = network(images[:, :1], images[:, 1:] if len(facet) > 1 else None, told)
        return np.asarray(output[0, 0].cpu().numpy())

    flip = np.s_[..., :: -1 if symmetry & 1 else 1, :: -1 if symmetry & 2 else 1]
    seen = inputs[flip].swapaxes(1, 2) if symmetry & 4 else inputs[flip]
    size = facetsize or FACET[isinstance(network, CompactNetwork)]
    output = in_facets(apply, seen, size, network.stride, network.halo)
    return (output.T if symmetry & 4 else output)[flip]
