"""How torch runs the networks: on which device, in what precision, and with how many threads."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from casa_hyperairi.engine.priors.learned.networks import Network
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)


def choose_device(name: str, turn: int = 0) -> torch.device:
    """Return the device that `name` means. 'auto' is a GPU that works, or else the CPU.

    `turn` counts the processes before this one on its host. Unless `name` has a number, they take
    the host's GPUs in turn.
    """
    if name == "cpu":
        return torch.device("cpu")
    automatic = name in ("", "auto")
    faults = []
    for index in _gpus_in_turn(turn) if automatic else _named_gpus(name, turn):
        if (fault := _fault(device := torch.device("cuda", index))) is None:
            return device
        faults.append(f"{device} cannot run a convolution ({fault})")
    if not automatic:
        raise ParameterError(
            f"device={name!r}, but {', and '.join(faults)}. "
            "Use device='cpu', or install a build of torch that supports this GPU."
        )
    if faults:
        log.warning("The denoiser runs on the CPU, because %s.", ", and ".join(faults))
    return torch.device("cpu")


def _gpus_in_turn(turn: int) -> list[int]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [(turn + step) % count for step in range(count)]


def _named_gpus(name: str, turn: int) -> list[int]:
    kind, _, index = name.partition(":")
    if kind != "cuda" or not (index or "0").isdecimal():
        raise ParameterError(
            f"device={name!r} is not known. Use 'auto', 'cpu', 'cuda' or 'cuda:N'."
        )
    gpus = _gpus_in_turn(turn)
    if int(index or 0) not in gpus:
        raise ParameterError(
            f"device={name!r}, but torch sees {len(gpus)} CUDA device(s). "
            "Use device='cpu', or install a CUDA build of torch."
        )
    return [int(index)] if index else gpus


def _fault(device: torch.device) -> str | None:
    """Return what goes wrong in a small convolution, as on a GPU that torch was not built for."""
    try:
        ones = torch.ones((8, 8, 3, 3), device=device)
        # CUDA reports a failed kernel only when its result is fetched.
        torch.nn.functional.conv2d(ones, ones).relu().cpu()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0]
    return None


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
