"""Muon for the inner convolutions and Adam for the rest, with a state that is only tensors."""

import torch
from torch import Tensor, nn


class Optimiser:
    """In equal time Muon's orthogonalised steps give better reconstructions than Adam alone."""

    def __init__(self, network: nn.Module) -> None:
        network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._parameters = list(network.parameters())
        inner = {
            name: weight
            for name, weight in network.named_parameters()
            if weight.ndim == 4 and min(weight.shape[:2]) >= 32 and "contrast" not in name
        }
        # Muon takes matrices. These share their memory with the kernels.
        self._matrices = [
            (kernel, nn.Parameter(_matrix(kernel.detach()))) for kernel in inner.values()
        ]
        rest = [weight for name, weight in network.named_parameters() if name not in inner]
        self._parts: dict[str, torch.optim.Optimizer] = {
            "adam": torch.optim.Adam(rest, betas=(0.9, 0.99)),
        }
        if self._matrices:
            self._parts["muon"] = torch.optim.Muon(
                [matrix for _, matrix in self._matrices],
                weight_decay=0.02,
                momentum=0.9,
                adjust_lr_fn="match_rms_adamw",
            )

    def descend(self, loss: Tensor, rate: float) -> None:
        """Take one step. A gradient that is not finite is passed over."""
        for parameter in self._parameters:
            parameter.grad = torch.zeros_like(parameter)
        loss.backward(inputs=self._parameters)  # type: ignore[no-untyped-call]
        if not nn.utils.clip_grad_norm_(self._parameters, 1.0).isfinite():
            return
        for kernel, matrix in self._matrices:
            assert kernel.grad is not None
            matrix.grad = _matrix(kernel.grad)
        for part in self._parts.values():
            part.param_groups[0]["lr"] = rate
            part.step()

    def state(self) -> dict[str, Tensor]:
        return {
            f"{name}.{index}.{key}": value
            for name, part in self._parts.items()
            for index, entry in part.state_dict()["state"].items()
            for key, value in entry.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        states = {name: part.state_dict() for name, part in self._parts.items()}
        for label, value in tensors.items():
            name, index, key = label.split(".")
            states[name]["state"].setdefault(int(index), {})[key] = value
        for name, part in self._parts.items():
            part.load_state_dict(states[name])


def _matrix(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)
