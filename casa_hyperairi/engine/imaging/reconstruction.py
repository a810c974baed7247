"""What `reconstruct` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.diagnosis.depth import depth_summary
from casa_hyperairi.engine.image.figures import plane_figures
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.imaging.gridding import Axis
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.spectra.maps import spectral_maps
from casa_hyperairi.engine.spectra.points import with_components
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer

_FIGURES = ["iterations", "major_cycles", "stop_reason", "reffreq", "frequencies", "flux", "noise"]
_FIGURES += ["rms", "residual_rms", "residual_peak", "sumwt", "beams", "warnings", "depth"]
_FIGURES += ["safeguards"]


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    r"""The images and figures of one run.

    Cubes have the shape (planes, nx, ny), in order of rising frequency, with x to the west and y
    to the north. Maps have the shape (nx, ny), and are None if only one plane has data. They are
    the fit to the model of

    .. math:: S(\nu) = I\, (\nu / \nu_0)^{\alpha + \beta \ln(\nu / \nu_0)}

    A plane without data has images of zero, a `sumwt` of 0, and NaN for its other figures.
    """

    model: Cube
    """The whole sky in Jy/pixel, with the components inside the image spread over a few pixels."""
    residual: Cube
    """The dirty image of the visibilities less the model's, in Jy/beam."""
    image: Cube
    """The restored image: the model seen through the fitted beam plus the residual, in Jy/beam."""
    dirty: Cube
    """Jy/beam."""
    psf: Cube
    """With a peak of 1."""
    intensity: Image | None
    """I, the sky at `reffreq` in Jy/pixel."""
    alpha: Image | None
    """The spectral index, and NaN where the sky is too faint to have one."""
    alpha_error: Image | None
    beta: Image | None
    """The spectral curvature."""
    component_positions: Vector
    """(n, 2): x and y in pixels of the points that were fitted freely. Some may lie outside."""
    component_fluxes: Vector
    """(planes, n) in Jy."""
    reffreq: float
    """The middle of the band, in Hz."""
    frequencies: Vector
    """(planes,) in Hz."""
    flux: Vector
    """(planes,): the model's, in Jy."""
    noise: Vector
    """(planes,): the final noise level of the prior, in Jy/pixel."""
    rms: Vector
    """(planes,): the residual rms that the visibilities' noise explains, in Jy/beam."""
    residual_rms: Vector
    residual_peak: Vector
    sumwt: Vector
    beams: Vector
    """(planes, 3): the fitted major and minor FWHM in arcseconds, and the angle in degrees."""
    iterations: int
    major_cycles: int
    stop_reason: str
    history: tuple[Progress, ...]
    """The state after each iteration."""
    warnings: list[str]
    depth: dict[str, Any] | None = None
    """The `level` of the prior over the thermal one in each plane, and the `reason` for it."""
    safeguards: tuple[str, ...] = ()
    """Those that changed something."""
    gains: Gains | None = None
    """What self-calibration divided the data by, if it changed them."""

    @property
    def summary(self) -> dict[str, Any]:
        """The figures as plain Python values, under the keys of the task's dictionary."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in _FIGURES}

    def __repr__(self) -> str:
        return (
            f"<Reconstruction of {' x '.join(map(str, self.model.shape))} pixels: "
            f"{self.stop_reason} after {self.iterations} iterations, "
            f"{len(self.warnings)} warning(s)>"
        )


def assemble(
    solution: Solution,
    band: Band,
    channels: Sequence[Interferometer],
    axis: Axis,
    grid: Grid,
    weight_unit: float,
    warnings: list[str],
) -> Reconstruction:
    """Spread the solution for the planes of `band` over all `channels`, and restore it."""
    live, exact = (
        [plane.index for plane in band.planes],
        SkyCube(solution.model, solution.components),
    )
    model, residual, image = np.zeros((3, len(channels), *grid.shape), np.float32)
    noise, rows = np.zeros(len(channels)), []
    model[live], residual[live], noise[live] = solution.whole(), solution.residual, solution.noise
    fluxes = np.zeros((len(channels), len(solution.components)))
    fluxes[live] = solution.components.flux
    for k, channel in enumerate(channels):
        if beam := channel.beam:
            image[k] = restore_sky(exact.plane(live.index(k)), residual[k], beam, beam, grid.cell)
        sumwt = channel.sumwt * weight_unit
        rows.append(plane_figures(model[k], residual[k], beam, sumwt, noise[k], channel.rms))
    return Reconstruction(
        model=model,
        residual=residual,
        image=image,
        dirty=np.array([channel.dirty for channel in channels]),
        psf=np.array([channel.psf for channel in channels]),
        **_maps(band, solution, axis.middle),
        component_positions=solution.components.positions,
        component_fluxes=fluxes,
        reffreq=axis.middle,
        frequencies=axis.frequencies,
        **{name: np.array([row[name] for row in rows]) for name in rows[0]},
        iterations=solution.iterations,
        major_cycles=solution.major_cycles,
        stop_reason=solution.stop_reason,
        history=solution.history,
        warnings=warnings,
        depth=depth_summary(solution.validation),
        safeguards=solution.acted,
        gains=solution.correction if isinstance(solution.correction, Gains) else None,
    )


def _maps(band: Band, solution: Solution, reffreq: float) -> dict[str, Any]:
    names = ("alpha", "alpha_error", "beta")
    if band.size < 2:
        return dict.fromkeys(("intensity", *names))
    of_pixels = spectral_maps(band, solution.model, solution.noise, reffreq)
    maps, _ = with_components(of_pixels, band, solution.components, reffreq)
    known = {name: np.where(maps.valid, getattr(maps, name), np.nan) for name in names}
    return {"intensity": maps.intensity} | known
