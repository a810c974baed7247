"""The spectra of components, which are fitted to their own fluxes and not to pixels."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.components import Components, Points
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.spectra.fit import AT_BOUND, MOST_CURVED, STEEPEST
from casa_hyperairi.engine.spectra.maps import LARGEST_ERROR, SpectralMaps
from casa_hyperairi.engine.terms.band import Band

_STEPS = 25
"""Of Gauss-Newton. Each moves alpha by at most 1, so this leaves room to reach either bound."""
_PRIOR = np.array([0.0, 10.0**-2, 0.5**-2])
"""1 / variance of the flux, of alpha and of beta, before the data are seen."""
_FINEST = 1e-6
"""No flux is known better than this share of itself."""


@dataclass(frozen=True)
class PointSpectra:
    """S = flux (nu / reffreq)**(alpha + beta log(nu / reffreq)), with an entry for each point."""

    flux: Vector
    flux_error: Vector
    alpha: Vector
    alpha_error: Vector
    beta: Vector


def fit_points(frequencies: Vector, fluxes: Vector, rms: Vector, reffreq: float) -> PointSpectra:
    """Fit `fluxes` (planes, points), whose errors are each plane's `rms`, by least squares.

    The errors grow with the misfit, where that is more than the noise explains.
    """
    scale = np.maximum(np.abs(fluxes).max(axis=0), rms.min())
    values, weights = (fluxes / scale).T, np.maximum(rms / scale[:, None], _FINEST) ** -2
    centre = np.average(np.log(frequencies), weights=rms**-2)
    powers = np.vander(np.log(frequencies) - centre, 3, increasing=True)
    fitted = np.zeros((len(scale), 3))
    for _ in range(_STEPS):
        shape = np.exp(fitted[:, 1:] @ powers[:, 1:].T)
        fitted[:, 0] = (weights * shape * values).sum(axis=1) / (weights * shape**2).sum(axis=1)
        model = fitted[:, :1] * shape
        slopes = np.stack([shape, model * powers[:, 1], model * powers[:, 2]], axis=1)
        hessian = np.einsum("nip,np,njp->nij", slopes, weights, slopes) + np.diag(_PRIOR)
        pull = np.einsum("nip,np->ni", slopes, weights * (values - model)) - _PRIOR * fitted
        fitted += np.linalg.solve(hessian, pull[..., None])[..., 0].clip(-1, 1)
        fitted[:, 1:] = fitted[:, 1:].clip([-STEEPEST, -MOST_CURVED], [STEEPEST, MOST_CURVED])
    misfit = (weights * (values - model) ** 2).sum(axis=1) / max(1, len(frequencies) - 3)
    covariance = np.linalg.inv(hessian) * np.maximum(misfit, 1)[:, None, None]
    return _at(float(np.log(reffreq) - centre), fitted, covariance, scale)


def _at(offset: float, fitted: Vector, covariance: Vector, scale: Vector) -> PointSpectra:
    """Move a fit from the centre of the band by `offset` in log frequency."""
    level, alpha, beta = fitted.T
    factor = scale * np.exp(alpha * offset + beta * offset**2)
    of_flux = factor[:, None] * np.column_stack([0 * level + 1, level * offset, level * offset**2])
    of_alpha = np.broadcast_to([0, 1, 2 * offset], fitted.shape)
    flux_error, alpha_error = (
        np.sqrt(np.einsum("ni,nij,nj->n", slope, covariance, slope))
        for slope in (of_flux, of_alpha)
    )
    return PointSpectra(level * factor, flux_error, alpha + 2 * beta * offset, alpha_error, beta)


def with_components(
    maps: SpectralMaps, band: Band, components: Components, reffreq: float
) -> tuple[SpectralMaps, Sky]:
    """Add components to the maps of the pixels. Return those, and the exact intensity. Collective.

    The four pixels round a component take its spectrum, by its share of their flux.
    """
    if not len(components):
        return maps, Sky(maps.intensity)
    fluxes = np.array([row for rows in band.comm.gather(components.flux.tolist()) for row in rows])
    found = fit_points(band.frequencies, fluxes, band.rms, reffreq)
    measured = (found.alpha_error < LARGEST_ERROR) & (abs(found.alpha) < AT_BOUND)

    def spread(values: Vector | float) -> Image:
        image = np.zeros(maps.intensity.shape, np.float32)
        Points(components.positions, abs(found.flux) * measured * values).deposit(image, False)
        return image

    point_flux = spread(1.0)
    lit, own = point_flux > 0, np.abs(maps.intensity) * maps.valid

    def blend(pixels: Image, values: Vector) -> Image:
        total = own * np.nan_to_num(pixels) + spread(values)
        return np.asarray(np.divide(total, own + point_flux, out=pixels.copy(), where=lit))

    sky = Sky(maps.intensity, Points(components.positions, found.flux), components.signed)
    alpha, beta = blend(maps.alpha, found.alpha), blend(maps.beta, found.beta)
    error = blend(maps.alpha_error, found.alpha_error)
    return SpectralMaps(sky.whole(), alpha, error, beta, maps.valid | lit), sky
