"""A finished thyperairi run, as its products and its summary describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.products import Product


@dataclass(frozen=True)
class FinishedRun:
    """Products are opened when asked for, and their planes read one at a time."""

    imagename: str
    summary: Mapping[str, Any]

    @classmethod
    def load(cls, imagename: str | Path) -> "FinishedRun":
        return cls(str(imagename), Product.open(f"{imagename}.model").summary())

    def has(self, suffix: str) -> bool:
        return Path(f"{self.imagename}.{suffix}").exists()

    def open(self, suffix: str) -> Product:
        return Product.open(f"{self.imagename}.{suffix}")

    def column(self, name: str) -> Vector:
        """Return one of the summary's lists by channel, with NaN for channels without data."""
        return np.array(self.summary[name], np.float64)

    @property
    def filled(self) -> list[int]:
        """The channels that hold data."""
        return np.flatnonzero(self.column("sumwt")).tolist()

    @property
    def noise(self) -> float:
        """The prior's mean noise level in Jy/pixel, or NaN if the run did not iterate."""
        return float(self.column("noise")[self.filled].mean())

    @property
    def shown(self) -> list[int]:
        """The channels to draw: the first, the last, and the brightest or else the middle one."""
        filled = self.filled
        brightest = filled[int(np.argmax(self.column("flux")[filled]))]
        is_line = self.summary["parameters"]["specmode"].startswith("cube")
        inner = brightest if is_line and brightest in filled[1:-1] else filled[len(filled) // 2]
        return sorted({filled[0], inner, filled[-1]})
