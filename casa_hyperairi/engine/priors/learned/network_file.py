"""Networks in files: this project's safetensors format, and the authors' ONNX."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.compact import CONTEXT_SIZE, CompactNetwork, OddNetwork
from casa_hyperairi.engine.priors.learned.convex import ConvexNetwork
from casa_hyperairi.engine.priors.learned.dncnn import DnCnn, FixedLevel
from casa_hyperairi.engine.priors.learned.network import Network
from casa_hyperairi.engine.priors.learned.onnx_graph import OnnxGraph
from casa_hyperairi.errors import DataError

FORMAT_VERSION = 2
HEADER = "casa_hyperairi"


def new_network(architecture: str, channels: int, sigma: float) -> Network:
    """Return an untrained network. Only the DnCNN has a use for `sigma`."""
    if architecture == "compact":
        return CompactNetwork(channels)
    if architecture == "signed":
        return OddNetwork(channels)
    if architecture == "convex":
        return ConvexNetwork()
    if architecture == "dncnn":
        body = DnCnn(channels)
        return FixedLevel(body, channels, body.reach, sigma)
    raise ValueError(f"unknown architecture {architecture!r}")


def save_network(network: Network, path: Path, provenance: dict[str, Any]) -> None:
    """Write the weights, and how they were made, in one atomic step."""
    header = {
        "format": FORMAT_VERSION,
        "architecture": network.architecture,
        "channels": network.channels,
        "sigma": network.sigma,
        "provenance": provenance,
    }
    weights = {name: value.contiguous() for name, value in network.state_dict().items()}
    partial = path.with_name(path.name + ".partial")
    save_file(weights, partial, {HEADER: json.dumps(header)})
    partial.chmod(0o644)
    partial.replace(path)


def load_network(path: Path, sigma: float | None = None) -> Network:
    """Read a network. An ONNX file does not record its noise level, so it needs `sigma`."""
    if path.suffix.lower() != ".onnx":
        network = _load_safetensors(path)
    elif sigma is None:
        raise DataError(
            f"shelf: {path} does not say which noise level it was trained at. "
            "Give a CSV file with a line 'sigma,path' for it."
        )
    else:
        graph = OnnxGraph(path)
        network = FixedLevel(graph, graph.channels, graph.reach, sigma)
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise DataError(f"shelf: {path} holds weights that are not finite. Train it again.")
    return network


def widened_context(weight: torch.Tensor) -> torch.Tensor:
    """Return the first context layer of format 1, which gives what it was not told no weight."""
    return functional.pad(weight, (0, CONTEXT_SIZE - weight.shape[1]))


def _load_safetensors(path: Path) -> Network:
    try:
        with safe_open(path, "pt") as stored:
            header = json.loads((stored.metadata() or {})[HEADER])
            if header["format"] > FORMAT_VERSION:
                raise DataError(
                    f"shelf: {path} has format {header['format']}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade casa-hyperairi."
                )
            weights = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        with torch.random.fork_rng(devices=[]):
            network = new_network(header["architecture"], header["channels"], header["sigma"])
        if header["format"] == 1 and header["architecture"] == "compact":
            weights["context.0.weight"] = widened_context(weights["context.0.weight"])
        network.load_state_dict(weights)
    except DataError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError, RuntimeError) as error:
        raise DataError(
            f"shelf: {path} is not a network written by `casa-hyperairi train` or an .onnx file "
            f"({str(error).splitlines()[0]}). Check the path, or train it again."
        ) from None
    return network
