"""What the solver is given for one Stokes parameter, and how Q and U go to it as one band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.polarised.prior import interleaved
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.task.run.job import Job


@dataclass(frozen=True)
class StokesPart:
    """`channels` and `support` are all of mine; `band` has those that are `live`."""

    job: Job
    channels: list[Interferometer]
    support: Mask | None
    band: Band

    @property
    def live(self) -> Mask:
        """Which channels hold data."""
        return np.array([not channel.blank for channel in self.channels], bool)

    @property
    def live_channels(self) -> list[Interferometer]:
        return [channel for channel in self.channels if not channel.blank]

    def fitted(self, band: Band) -> "StokesPart":
        """Return it with the data terms that the solver ended with."""
        terms = {term.index: term for term in band.terms}
        return replace(self, channels=[terms.get(c.index, c) for c in self.channels], band=band)


def joined_band(parts: Sequence[StokesPart]) -> tuple[Band, list[Interferometer], Mask | None]:
    """Return the parts' planes in turn, with their channels and support. Collective."""
    first = parts[0].band
    planes = interleaved([part.band.planes for part in parts])
    band = first if len(parts) == 1 else Band(planes, first.shape, first.comm, first.nthreads)
    rows = zip(*(part.live_channels for part in parts), strict=True)
    supports = [part.support[part.live] for part in parts if part.support is not None]
    return band, [c for row in rows for c in row], _in_turn(supports) if supports else None


def joined_start(parts: Sequence[StokesPart], starts: Sequence[SkyCube | None]) -> SkyCube | None:
    """Return the parts' starting models for the planes of `joined_band`."""
    skies = [sky.select(part.live) for part, sky in zip(parts, starts, strict=True) if sky]
    if len(skies) < 2:
        return skies[0] if skies else None
    first = skies[0].components
    if all(np.array_equal(sky.components.positions, first.positions) for sky in skies):
        flux = _in_turn([sky.components.flux for sky in skies])
        return SkyCube(_in_turn([sky.pixels for sky in skies]), replace(first, flux=flux))
    whole = _in_turn([sky.components.deposited(sky.pixels) for sky in skies])
    return SkyCube(whole, Components.none(len(whole)))


def part_of_band(band: Band, planes: slice) -> Band:
    """Collective."""
    own = [replace(plane, index=plane.index // planes.step) for plane in band.planes[planes]]
    return Band(own, band.shape, band.comm, band.nthreads)


def part_of_sky(sky: SkyCube, planes: slice) -> SkyCube:
    return SkyCube(sky.pixels[planes], replace(sky.components, flux=sky.components.flux[planes]))


def part_of_solution(solution: Solution, planes: slice) -> Solution:
    flags, found = solution.flags.of_part(planes.start, planes.step), solution.validation
    found = found and replace(found, level=found.level[planes])
    solution = replace(solution, flags=flags, validation=found)
    sky = part_of_sky(SkyCube(solution.model, solution.components), planes)
    arrays = {"residual": solution.residual[planes], "noise": solution.noise[planes]}
    return replace(solution, model=sky.pixels, components=sky.components, **arrays)  # type: ignore[arg-type]


def _in_turn(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if len(arrays) == 1:
        return arrays[0]
    return np.stack(arrays, axis=1).reshape(len(arrays) * len(arrays[0]), *arrays[0].shape[1:])


def split(
    parts: list[StokesPart], band: Band, solution: Solution
) -> list[tuple[StokesPart, Solution]]:
    """Return each part with the data that were fitted, and its own planes of the solution."""
    slices = [slice(k, None, len(parts)) for k in range(len(parts))]
    return [
        (part.fitted(part_of_band(band, planes)), part_of_solution(solution, planes))
        for part, planes in zip(parts, slices, strict=True)
    ]
