"""Running a shelf's networks on arrays: precision, threads, flips and facets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.compact import context
from casa_hyperairi.engine.priors.learned.facets import in_facets, through_symmetry
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.sampling import Sampling


def has_fast_bfloat16(device: torch.device) -> bool:
    """Say whether the CPU multiplies bfloat16 natively. Emulated, it is slower than float32."""
    limit = os.environ.get("ONEDNN_MAX_CPU_ISA", "ALL").upper()
    allowed = limit in ("ALL", "DEFAULT") or any(name in limit for name in ("BF16", "FP16", "AMX"))
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return device.type == "cpu" and allowed and bool(native)


def prepare(network: Network, device: torch.device) -> None:
    """Put a network into its fastest form for inference, in place."""
    network.requires_grad_(False).to(device, memory_format=torch.channels_last)  # type: ignore
    if network.reducible and has_fast_bfloat16(device):
        network.cast_body(torch.bfloat16)


@contextmanager
def torch_settings(threads: int) -> Iterator[None]:
    """Set torch's threads and keep CUDA in true single precision, then put both back."""
    before = torch.get_num_threads()
    if before != threads:
        torch.set_num_threads(threads)
    try:
        with _without_tf32():
            yield
    finally:
        if before != threads:
            torch.set_num_threads(before)


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Use torch's newer switch where it has one: the older raises once the newer has been set."""
    cudnn: Any = torch.backends.cudnn
    off: str | bool
    if hasattr(cudnn, "conv"):
        owner, switch, off = cudnn.conv, "fp32_precision", "ieee"
        inherited = owner.fp32_precision == cudnn.fp32_precision
        before = "none" if inherited else owner.fp32_precision
    else:
        owner, switch, off, before = cudnn, "allow_tf32", False, cudnn.allow_tf32
    setattr(owner, switch, off)
    try:
        yield
    finally:
        setattr(owner, switch, before)


def denoise(
    network: Network,
    inputs: Cube,
    headroom: float,
    sampling: Sampling,
    symmetry: int = 0,
    facetsize: int | None = None,
) -> Image:
    """Denoise `inputs[0]`, in units of the noise, seen through one of the square's 8 symmetries."""
    device = next(network.parameters()).device
    told = context(*torch.tensor([headroom, *sampling], dtype=torch.float32)[:, None]).to(device)

    def apply(facet: Cube) -> Image:
        images = torch.from_numpy(facet.copy())[None].to(device)
        with torch.inference_mode():
            output = network(images[:, :1], images[:, 1:] if len(facet) > 1 else None, told)
        return np.asarray(output[0, 0].cpu().numpy())

    def whole(seen: Cube) -> Image:
        return in_facets(apply, seen, facetsize or network.facet, network.stride, network.halo)

    return through_symmetry(whole, inputs, symmetry)
