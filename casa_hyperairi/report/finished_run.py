"""A finished thyperairi run, as its products and its summary describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.stokes import POLARISED, stokes_axis


@dataclass(frozen=True)
class FinishedRun:
    """Products are opened when asked for, and their planes read one at a time."""

    imagename: str
    summary: Mapping[str, Any]
    stokes: str = ""
    """The plane of the Stokes axis that is described, if not simply the first."""

    @classmethod
    def load(cls, imagename: str | Path) -> "FinishedRun":
        return cls(str(imagename), Product.open(f"{imagename}.model").summary())

    @property
    def stokes_axis(self) -> tuple[str, ...]:
        return stokes_axis(self.summary["parameters"]["stokes"])

    @property
    def is_polarised(self) -> bool:
        """Whether it describes Q, U or V, which have no power law and may be negative."""
        return (self.stokes or self.stokes_axis[0]) in POLARISED

    @property
    def title(self) -> str:
        """What was observed, or else the name of the products."""
        target = self.open("psf").target()
        if target and self.has("weight"):
            return f"the mosaic that includes {target}"
        return target or Path(self.imagename).name

    @property
    def label(self) -> str:
        """Names the Stokes parameter in a heading, unless that is I alone."""
        return (
            "" if self.stokes_axis == ("I",) else f", Stokes {self.stokes or self.stokes_axis[0]}"
        )

    def for_stokes(self, name: str) -> "FinishedRun":
        figures = self.summary.get("by_stokes", {}).get(name, {})
        return FinishedRun(self.imagename, {**self.summary, **figures}, name)

    def further(self) -> list["FinishedRun"]:
        """Return every plane of the Stokes axis but a first that is an intensity."""
        return [self.for_stokes(name) for name in self.stokes_axis[not self.is_polarised :]]

    def has(self, suffix: str) -> bool:
        return Path(f"{self.imagename}.{suffix}").exists()

    def open(self, suffix: str) -> Product:
        return Product.open(f"{self.imagename}.{suffix}", stokes=self.stokes)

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
        brightest = filled[int(np.argmax(abs(self.column("flux")[filled])))]
        is_line = self.summary["parameters"]["specmode"].startswith("cube")
        inner = brightest if is_line and brightest in filled[1:-1] else filled[len(filled) // 2]
        return sorted({filled[0], inner, filled[-1]})
