"""Q, U and V at a frequency between planes. They follow no power law."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.sky import Sky, SkyCube
from casa_hyperairi.engine.spectra.maps import SpectralMaps
from casa_hyperairi.engine.terms.band import Band


def between_planes(band: Band, values: NDArray[Any], frequency: float) -> NDArray[np.float32]:
    """Interpolate linearly along the first axis, my planes; hold the ends. Collective."""
    place = np.interp(frequency, band.frequencies, np.arange(band.size))
    shares = (1 - np.abs(np.arange(band.size) - place)).clip(0)[band.mine]
    total = np.zeros(values.shape[1:], np.float32)
    for k in np.flatnonzero(shares):
        total += float(shares[k]) * values[k].astype(np.float32)
    return band.comm.sum(total) if total.size else total


def interpolated_maps(band: Band, model: SkyCube, frequency: float) -> tuple[SpectralMaps, Sky]:
    """Return maps without a spectral index, and their intensity in its exact form. Collective."""
    components = model.components
    flux = between_planes(band, components.flux, frequency).astype(float)
    pixels = between_planes(band, model.pixels, frequency)
    sky, none = Sky(pixels, Points(components.positions, flux), components.signed), 0 * pixels
    return SpectralMaps(sky.whole(), none, none, none, np.zeros(band.shape, bool)), sky
