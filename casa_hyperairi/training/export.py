"""Exporting the built-in networks as the graphs that ONNX Runtime runs.

After changing their layers, run `python -m casa_hyperairi.training.export`.
"""

import warnings
from pathlib import Path

import torch

from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN, GRAPHS
from casa_hyperairi.engine.priors.learned.network_file import load_network
from casa_hyperairi.engine.priors.learned.networks import CONTEXT_SIZE, Network

OPSET = 17
"""Every supported release of ONNX Runtime has this version of the operators."""


def export_graph(network: Network, path: Path) -> None:
    """Write `network.forward` with its weights, for one image of any size. This needs `onnx`."""
    shape = 2 * network.stride, 3 * network.stride
    mean, context = torch.zeros(1, 1, *shape), torch.zeros(1, CONTEXT_SIZE)
    others = torch.zeros(1, network.channels - 1, *shape) if network.channels > 1 else None
    images = ["mean"] if others is None else ["mean", "others"]
    # torch's newer exporter needs onnxscript. The tracing one warns that it is the older.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            (mean, others, context),
            path,
            input_names=[*images, "context"],
            output_names=["denoised"],
            dynamic_axes={name: {2: "x", 3: "y"} for name in (*images, "denoised")},
            opset_version=OPSET,
            dynamo=False,
        )


def export_weights(weights: Path) -> None:
    """Write the graph of a stored network beside it."""
    export_graph(load_network(weights), weights.with_suffix(".onnx"))


if __name__ == "__main__":
    for name in GRAPHS:
        export_weights(BUILT_IN / f"{name}.safetensors")
