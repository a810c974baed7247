"""Networks in files: this project's safetensors format, and the authors' ONNX."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

from casa_hyperairi.engine.priors.learned.networks import (
    CONTEXT_SIZE,
    CompactNetwork,
    ConvexNetwork,
    DnCnn,
    FixedLevel,
    Network,
    OddNetwork,
)
from casa_hyperairi.errors import DataError

FORMAT_VERSION = 2
"""Format 1 has three conditioning inputs, and format 2 has five."""
HEADER = "casa_hyperairi"
"""The key of the safetensors metadata that holds the JSON header."""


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
    """Pad the first context layer of format 1 with zero weights for the inputs that it lacks."""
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


def _convolve(inputs: list[Tensor], options: dict[str, Any]) -> Tensor:
    return functional.conv2d(*inputs, padding=inputs[1].shape[-1] // 2)  # type: ignore


OPERATIONS: dict[str, Callable[[list[Tensor], dict[str, Any]], Tensor]] = {
    "Conv": _convolve,
    "LeakyRelu": lambda inputs, options: functional.leaky_relu(
        inputs[0], options.get("alpha", 0.01)
    ),
    "Relu": lambda inputs, options: inputs[0].relu(),
    "Add": lambda inputs, options: inputs[0] + inputs[1],
    "Sub": lambda inputs, options: inputs[0] - inputs[1],
    "Identity": lambda inputs, options: inputs[0],
}


class OnnxGraph(nn.Module):
    """A graph of size-preserving convolutions, rectifiers and sums.

    The graph is followed node by node, not assumed from the weights' names, so a file with or
    without a skip connection gives what it was trained to give.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        graph, constants, options = _read(path)
        self._names = list(constants)
        self.constants = nn.ParameterList(
            nn.Parameter(torch.tensor(value, dtype=torch.float32)) for value in constants.values()
        )
        self._nodes = [
            (node.op_type, list(node.input), node.output[0], option)
            for node, option in zip(graph.node, options, strict=True)
        ]
        inputs = [each.name for each in graph.input if each.name not in constants]
        named = (node.input[1] for node in graph.node if node.op_type == "Conv")
        kernels = [constants[name] for name in named if name in constants]
        problem = _unsupported(self._nodes, constants)
        if not problem and (len(inputs) != 1 or len(graph.output) != 1 or not kernels):
            problem = "does not map one image to one image by convolutions"
        if not problem and (kernels[0].shape[1] not in (1, 3) or kernels[-1].shape[0] != 1):
            problem = "does not take one or three channels to one"
        if problem:
            raise DataError(
                f"shelf: {path} {problem}. Give a DnCNN in the authors' published layout."
            )
        self._input, self._output = inputs[0], graph.output[0].name
        self.channels: int = kernels[0].shape[1]
        self.reach: int = sum(kernel.shape[-1] // 2 for kernel in kernels)

    def forward(self, images: Tensor) -> Tensor:
        values: dict[str, Tensor] = dict(zip(self._names, self.constants, strict=True))
        values[self._input] = images
        last_use = {name: k for k, node in enumerate(self._nodes) for name in node[1]}
        for k, (operation, inputs, output, options) in enumerate(self._nodes):
            values[output] = OPERATIONS[operation]([values[name] for name in inputs], options)
            for name in set(inputs) - {self._output}:
                if last_use[name] == k:
                    del values[name]
        return values[self._output]


def _read(path: Path) -> tuple[Any, dict[str, Any], list[dict[str, Any]]]:
    """Return the graph, its constants and each node's attributes."""
    try:
        import onnx
    except ImportError:
        raise DataError(f"shelf: reading {path} needs the onnx package: pip install onnx") from None
    try:
        graph = onnx.load(path).graph
    except Exception as error:
        raise DataError(
            f"shelf: {path} is not a whole ONNX file ({error}). Fetch it again."
        ) from None
    constants = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
    for node in graph.node:
        if node.op_type == "Identity" and node.input[0] in constants:
            constants[node.output[0]] = constants[node.input[0]]
    options = [
        {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
        for node in graph.node
    ]
    return graph, constants, options


def _unsupported(
    nodes: list[tuple[str, list[str], str, dict[str, Any]]], constants: dict[str, Any]
) -> str | None:
    for operation, inputs, _, options in nodes:
        if operation not in OPERATIONS:
            return f"uses the operation {operation}, which is not supported"
        if operation != "Conv":
            continue
        kernel = constants.get(inputs[1])
        if kernel is None or kernel.ndim != 4 or kernel.shape[2] != kernel.shape[3]:
            return "has a convolution whose kernel is not a stored square"
        padded = options.get("pads", [0] * 4) == [kernel.shape[-1] // 2] * 4
        same = padded or options.get("auto_pad", b"").startswith(b"SAME")
        steps = [
            *options.get("strides", []),
            *options.get("dilations", []),
            options.get("group", 1),
        ]
        if not same or set(steps) != {1} or kernel.shape[-1] % 2 == 0:
            return "has a convolution that is grouped or changes the image's size"
    return None
