"""The training loop: seeded, and resumable at any step."""

import json
import logging
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from casa_hyperairi.engine.priors.learned.device import has_fast_bfloat16
from casa_hyperairi.engine.priors.learned.network_file import (
    load_network,
    new_network,
    save_network,
    widened_context,
)
from casa_hyperairi.engine.priors.learned.networks import Network
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.training.episodes import Episodes
from casa_hyperairi.training.paper_loss import NetworkInput, apply, jacobian_norm, random_patches
from casa_hyperairi.training.plan import TrainingPlan
from casa_hyperairi.training.problems import RandomProblems, stack

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Of the .resume file. It follows the networks' format."""
SAVE_EVERY = 250
"""Steps, which take about two minutes on one core."""
POWER_STEPS = 8
"""Of the power method in the Jacobian penalty. Each costs two passes through the network."""
JACOBIAN_BOUND = 0.99
"""1 - delta in the paper's loss."""


class Trainer:
    """Trains one network into `output`, keeping its progress in `output`.resume."""

    def __init__(self, plan: TrainingPlan, output: Path, initial: Path | None = None) -> None:
        self.plan, self.output, self.step = plan, output, 0
        self._resume = output.with_name(output.name + ".resume")
        self._provenance = asdict(plan) | {"initial": initial and initial.name}
        self._seconds = 0.0
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(plan.seed)
            self.network = new_network(plan.architecture, plan.channels, plan.sigma)
        if initial:
            _inherit(self.network, initial)
        self._optimiser = Optimiser(self.network)
        peaks = plan.least_peak, plan.most_peak
        problems = RandomProblems(plan.seed, plan.channels, plan.degree, peaks, self.network.odd)
        self._episodes = Episodes(problems, plan.pool, plan.caution, plan.thrift)
        if self._resume.exists():
            self._restore()
        elif output.exists():
            raise ParameterError(f"{output} exists. Remove it, or train into another file.")

    def train(self, until: int | None = None) -> None:
        """Go on to step `until`, or to the end of the plan."""
        end, losses = min(until or self.plan.steps, self.plan.steps), []
        while self.step < end:
            started = time.process_time()
            loss = self._loss(np.random.default_rng([self.plan.seed, 1, self.step]))
            self._optimiser.descend(loss, self.plan.rate(self.step))
            losses.append(loss.item())
            self.step += 1
            self._seconds += time.process_time() - started
            if self.step % SAVE_EVERY == 0 or self.step == end:
                self._save()
                stage = self.plan.stage(self.step - 1)
                progress = (self.step, self.plan.steps, stage, np.mean(losses), self._seconds)
                log.info("Step %d of %d (%s): loss %.4f, %.0f s of CPU time", *progress)
                losses.clear()

    def _loss(self, rng: np.random.Generator) -> Tensor:
        plan, stage = self.plan, self.plan.stage(self.step)
        reduced = self.network.reducible and has_fast_bfloat16(torch.device("cpu"))
        with torch.autocast("cpu", torch.bfloat16, enabled=reduced):
            if stage != "l1" and plan.iteration_steps:
                loss, batch = self._episodes.loss(self.network, rng, plan.batch, plan.unrolled)
            else:
                batch, truth = random_patches(rng, self.network, plan.batch)
                loss = (apply(self.network, batch) - truth).abs().mean()
        if stage == "jacobian":
            generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
            few = NetworkInput(batch.inputs[:2], batch.context[:2])
            norms = jacobian_norm(self.network, few, generator, POWER_STEPS, differentiable=True)
            loss = loss + plan.kappa * norms.clamp(min=JACOBIAN_BOUND).mean()
        return loss

    def _save(self) -> None:
        problems = self._episodes.pool
        groups = {
            "network": self.network.state_dict(),
            "optimiser": self._optimiser.state(),
            "pool": stack(problems) if problems else {},
        }
        tensors = {
            f"{group}/{name}": value.contiguous()
            for group, values in groups.items()
            for name, value in values.items()
        }
        done = {"step": self.step, "seconds": round(self._seconds)}
        header = {"format": FORMAT_VERSION, "recipe": self._provenance} | done
        partial = self._resume.with_name(self._resume.name + ".partial")
        save_file(tensors, partial, {"training": json.dumps(header)})
        partial.replace(self._resume)
        save_network(self.network, self.output, self._provenance | done)

    def _restore(self) -> None:
        groups: dict[str, dict[str, Tensor]] = {"network": {}, "optimiser": {}, "pool": {}}
        try:
            with safe_open(self._resume, "pt") as stored:
                header = json.loads(stored.metadata()["training"])
                for label in stored.keys():  # noqa: SIM118
                    group, name = label.split("/")
                    groups[group][name] = stored.get_tensor(label).clone()
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise DataError(
                f"{self._resume} is damaged ({error}). Remove it to start again."
            ) from None
        if header["format"] > FORMAT_VERSION:
            raise DataError(f"{self._resume} is from a later release. Upgrade casa-hyperairi.")
        begun = asdict(TrainingPlan()) | header["recipe"]
        changed = [name for name, value in begun.items() if self._provenance[name] != value]
        if changed:
            raise ParameterError(
                f"{self.output} was begun with another {' and '.join(changed)}. "
                "Repeat the first command to go on, or train into another file."
            )
        self.step, self._seconds = header["step"], header["seconds"]
        if header["format"] == 1 and self.plan.architecture == "compact":
            _widen(groups)
        self.network.load_state_dict(groups["network"])
        self._optimiser.restore(groups["optimiser"])
        pool = groups["pool"]
        self._episodes.pool = [
            dict(zip(pool, values, strict=True)) for values in zip(*pool.values(), strict=True)
        ]


def _widen(groups: dict[str, dict[str, Tensor]]) -> None:
    """Migrate a stored run of format 1, which has fewer conditioning inputs, in place."""
    narrow = groups["network"]["context.0.weight"].shape
    for tensors in (groups["network"], groups["optimiser"]):
        for name in [name for name, value in tensors.items() if value.shape == narrow]:
            tensors[name] = widened_context(tensors[name])
    if pool := groups["pool"]:
        pool["norm"], pool["sidelobes"] = 4 * pool["beam"] ** 2, pool["beam"] ** 2


def _inherit(network: Network, path: Path) -> None:
    """Start from another network's weights. A single-channel compact one may seed a wider one."""
    weights, own = load_network(path).state_dict(), network.state_dict()
    if weights.keys() == own.keys() and "levels.weight" in own:
        levels = torch.zeros_like(own["levels.weight"])
        shared = min(levels.shape[1], weights["levels.weight"].shape[1])
        levels[:, :shared] = weights["levels.weight"][:, :shared]
        weights["levels.weight"] = levels
    if {k: v.shape for k, v in weights.items()} != {k: v.shape for k, v in own.items()}:
        raise ParameterError(f"--initial: {path} is another kind of network. Match --architecture.")
    network.load_state_dict(weights)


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
