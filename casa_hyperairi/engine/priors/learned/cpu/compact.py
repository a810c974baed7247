"""`networks.CompactNetwork` and `OddNetwork` for inference, in the same words."""

from pathlib import Path

import numpy as np
from safetensors.numpy import load_file
from scipy import ndimage, special

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.cpu.layers import Layer, Threads


class Compact:
    """Calls may come from several threads at once, and each uses `threads` threads."""

    def __init__(self, path: Path, threads: int) -> None:
        self._stored = stored = load_file(path)
        filters, coupling = stored["contrast.filters"], stored["contrast.coupling"]
        self.channels, shared = stored["levels.weight"].shape[1] // 4, Threads(threads)
        stored["levels.weight"] = stored["levels.weight"].reshape(-1, self.channels, 2, 2)
        zero_mean, ones = (
            filters - filters.mean(axis=(2, 3), keepdims=True),
            np.ones(len(filters), "f"),
        )
        self._filters = Layer(zero_mean, 0 * ones, shared, stride=2)
        self._coupling = Layer(coupling**2, ones, shared)
        self._layers = {
            (layer := name.removesuffix(".weight")): Layer(
                weight, stored[f"{layer}.bias"], shared, stride=1 + (weight.shape[-1] == 2)
            )
            for name, weight in stored.items()
            if name.endswith(".weight") and weight.ndim == 4
        }

    def __call__(self, images: Cube, context: Image) -> Image:
        """Denoise the first of `images`, in noise units. The others are the two pulls."""
        mean, layers, conditioning = images[0], self._layers, self._conditioning(context)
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
        denoised = mean.copy()
        for place, part in enumerate(correction):
            denoised[place // 2 :: 2, place % 2 :: 2] += part
        return denoised

    def _conditioning(self, context: Image) -> Image:
        stored = self._stored
        hidden = stored["context.0.weight"] @ context + stored["context.0.bias"]
        hidden *= special.expit(hidden)
        return np.asarray(stored["context.2.weight"] @ hidden + stored["context.2.bias"])

    def _contrast(self, image: Image) -> Cube:
        response = self._filters(np.pad(image, 2, "edge")[..., None])
        power = self._coupling(response * response)
        response /= np.sqrt(power, out=power)
        return response

    def _residual(self, name: str, features: Cube) -> Cube:
        hidden = self._layers[f"{name}.first"](features, rectified=True)
        return self._layers[f"{name}.second"](hidden, onto=features)


class Odd(Compact):
    def __call__(self, images: Cube, context: Image) -> Image:
        above, below = (Compact.__call__(self, x.clip(0), context) for x in (images, -images))
        return above.clip(0) - below.clip(0)


def _enlarged_onto(features: Cube, smaller: Cube) -> Cube:
    rows = features.reshape(len(smaller), 2, -1)
    rows += smaller.repeat(2, axis=1).reshape(len(smaller), 1, -1)
    return features
