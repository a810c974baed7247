"""`networks.CompactNetwork` and `OddNetwork` for inference, in the same words."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file
from scipy import ndimage, special

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.cpu.layers import Layer, Threads


class Compact:
    """Calls may come from several threads at once, and each uses `threads` threads."""

    def __init__(self, path: Path, threads: int) -> None:
        (self._stored, layers), shared = _loaded(path), Threads(threads)
        self._layers = {name: partial(layer, shared) for name, layer in layers.items()}
        self.channels: int = self._stored["levels.weight"].shape[1]

    def __call__(self, images: Cube, context: Image) -> Image:
        """Denoise the first of `images`, in noise units. The others are the two pulls."""
        images, conditioning = np.ascontiguousarray(images), self._conditioning(context)
        mean, layers = images[0], self._layers
        levels = np.stack([np.copysign(np.log(abs(mean) + 1), mean), *images[1:]], axis=2)
        features = layers["levels"](levels, onto=self._contrast(mean))
        features += conditioning[1:]

        fine = self._residual("encode_fine", features)
        middle = self._residual("encode_middle", layers["to_middle"](fine))
        coarse = self._residual("encode_coarse", layers["to_coarse"](middle))
        middle = self._residual(
            "decode_middle", _enlarged_onto(middle, layers["from_coarse"](coarse))
        )
        fine = self._residual("decode_fine", _enlarged_onto(fine, layers["from_middle"](middle)))

        correction = np.moveaxis(layers["head"](fine), 2, 0)[:4].copy() * np.exp(conditioning[0])
        correction -= ndimage.uniform_filter(correction.mean(axis=0), 5, mode="constant").clip(0)
        denoised: Image = mean.copy()
        for place, part in enumerate(correction):
            denoised[place // 2 :: 2, place % 2 :: 2] += part
        return denoised

    def _conditioning(self, context: Image) -> Image:
        stored = self._stored
        hidden = stored["context.0.weight"] @ context + stored["context.0.bias"]
        hidden *= special.expit(hidden)
        return np.asarray(stored["context.2.weight"] @ hidden + stored["context.2.bias"])

    def _contrast(self, image: Image) -> Cube:
        response = self._layers["filters"](np.pad(image, 2, "edge")[..., None])
        power = self._layers["coupling"](response * response)
        response /= np.sqrt(power, out=power)
        return response

    def _residual(self, name: str, features: Cube) -> Cube:
        hidden = self._layers[f"{name}.first"](features, rectified=True)
        return self._layers[f"{name}.second"](hidden, onto=features)


class Odd(Compact):
    """Of one plane."""

    def __call__(self, images: Cube, context: Image) -> Image:
        above, below = (Compact.__call__(self, x.clip(0), context) for x in (images, -images))
        return np.asarray(above.clip(0) - below.clip(0))


@cache
def _loaded(path: Path) -> tuple[dict[str, NDArray[Any]], dict[str, Layer]]:
    """Return the stored weights, and the convolutions that they make."""
    stored = load_file(path)
    filters, ones = stored["contrast.filters"], np.ones(len(stored["contrast.filters"]), np.float32)
    stored["levels.weight"] = stored["levels.weight"].reshape(len(filters), -1, 2, 2)
    layers = {
        "filters": Layer(filters - filters.mean(axis=(2, 3), keepdims=True), 0 * ones, stride=2),
        "coupling": Layer(stored["contrast.coupling"] ** 2, ones),
    }
    for name in (key.removesuffix(".bias") for key in stored if key.endswith(".bias")):
        if (weight := stored[f"{name}.weight"]).ndim == 4:
            layers[name] = Layer(weight, stored[f"{name}.bias"], 2 if weight.shape[2] == 2 else 1)
    return stored, layers


def _enlarged_onto(features: Cube, smaller: Cube) -> Cube:
    rows = features.reshape(len(smaller), 2, -1)
    rows += smaller.repeat(2, axis=1).reshape(len(smaller), 1, -1)
    return features
