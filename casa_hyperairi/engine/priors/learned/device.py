"""Where the networks run: the CPU, or a GPU that has been seen to work."""

import logging

import torch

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
