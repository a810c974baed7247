"""`compact.CompactNetwork.forward` as an ONNX graph, made from its weights without torch."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.engine.priors.learned.graph_writer import GraphWriter

Weights: TypeAlias = Mapping[str, NDArray[Any]]


def compact_graph(weights: Weights) -> bytes:
    """Return a model of `mean`, `others` (if it takes three channels) and `context`."""
    graph = _Graph(weights)
    node, channels = graph.node, weights["levels.weight"].shape[1] // 4
    mean = graph.input("mean", "batch", 1, "x", "y")
    levels = node("Mul", node("Log", node("Add", node("Abs", mean), 1.0)), node("Sign", mean))
    if channels > 1:
        others = graph.input("others", "batch", channels - 1, "x", "y")
        levels = node("Concat", levels, others, axis=1)
    unfolded = weights["levels.weight"].reshape(-1, channels, 2, 2)
    levels = node("Conv", levels, unfolded, weights["levels.bias"], strides=[2, 2])
    gain, offsets = graph.told()
    features = node("Add", node("Add", levels, graph.contrast(mean)), offsets)

    fine = graph.residual("encode_fine", features)
    middle = graph.residual("encode_middle", graph.layer("to_middle", fine))
    coarse = graph.residual("encode_coarse", graph.layer("to_coarse", middle))
    middle = graph.residual("decode_middle", graph.joined("from_coarse", coarse, middle))
    fine = graph.residual("decode_fine", graph.joined("from_middle", middle, fine))

    correction = node("Mul", graph.layer("head", fine), gain)
    local = node("ReduceMean", correction, axes=[1])
    for shape in ((1, 1, 5, 1), (1, 1, 1, 5)):
        local = node("Conv", local, np.full(shape, 1 / 5), auto_pad="SAME_UPPER")
    correction = node("Sub", correction, node("Relu", local))
    return graph.model(node("Add", mean, node("DepthToSpace", correction, blocksize=2, mode="CRD")))


class _Graph(GraphWriter):
    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self._weights = weights

    def layer(self, name: str, features: str) -> str:
        weight, bias = self._of(name)
        size = weight.shape[-1]
        stride, pad = 1 + (size == 2), int(size == 3)
        return self.node("Conv", features, weight, bias, strides=[stride] * 2, pads=[pad] * 4)

    def residual(self, name: str, features: str) -> str:
        inner = self.node("Relu", self.layer(f"{name}.first", features))
        return self.node("Add", self.layer(f"{name}.second", inner), features)

    def joined(self, name: str, coarse: str, fine: str) -> str:
        options = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        twice = np.array([1.0, 1, 2, 2])
        enlarged = self.node("Resize", self.layer(name, coarse), "", twice, **options)
        return self.node("Add", enlarged, fine)

    def contrast(self, image: str) -> str:
        filters, coupling = self._weights["contrast.filters"], self._weights["contrast.coupling"]
        filters = filters - filters.mean(axis=(2, 3), keepdims=True)
        padded = self.node("Pad", image, np.array([0, 0, 2, 2] * 2), mode="edge")
        response = self.node("Conv", padded, filters, strides=[2, 2])
        squares = self.node("Mul", response, response)
        energy = self.node("Conv", squares, coupling**2, np.ones(len(coupling)))
        return self.node("Div", response, self.node("Sqrt", energy))

    def told(self) -> tuple[str, str]:
        """Return what the context makes: the correction's gain, and the features' offsets."""
        (first, bias), (last, offset) = self._of("context.0"), self._of("context.2")
        context = self.input("context", 1, first.shape[1], 1, 1)
        hidden = self.node("Conv", context, first[..., None, None], bias)
        hidden = self.node("Mul", hidden, self.node("Sigmoid", hidden))
        gain, offsets = (
            self.node("Conv", hidden, last[rows, :, None, None], offset[rows])
            for rows in (np.s_[:1], np.s_[1:])
        )
        return self.node("Exp", gain), offsets

    def _of(self, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
