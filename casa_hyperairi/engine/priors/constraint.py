"""What is known of the sky before any prior: its sign and its support."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Mask


@dataclass(frozen=True)
class Constraint:
    """A convex set of models. Masks are (planes, nx, ny), for this rank's planes."""

    support: Mask | None = None
    """Where the model may be other than zero. None is everywhere."""
    signed: Mask | bool = False
    """Where it may be negative."""

    def may_be_negative(self, k: int) -> Mask | bool:
        """Return the signed pixels of plane `k`: False if it has none, and True if all are."""
        if isinstance(self.signed, bool):
            return self.signed
        plane = self.signed[k]
        return bool(plane.all()) or (plane if plane.any() else False)

    def floor(self, k: int) -> Image | np.float32:
        """Return the least value of each pixel of plane `k`, support aside."""
        return np.where(self.may_be_negative(k), np.float32(-np.inf), np.float32(0))[()]

    def allows(self, k: int, shape: tuple[int, int]) -> Mask:
        """Return the support of plane `k`."""
        return np.broadcast_to(True, shape) if self.support is None else self.support[k]

    def project(self, k: int, image: Image) -> None:
        """Move an image of plane `k` to the nearest one that is allowed."""
        np.maximum(image, self.floor(k), out=image)
        if self.support is not None:
            image *= self.support[k]
