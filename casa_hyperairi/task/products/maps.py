"""The maps of the spectral fit, and the primary beam taken out of all maps."""

import math

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.task.earlier.normtype import held_gain
from casa_hyperairi.task.products.beams import PlaneBeams
from casa_hyperairi.task.products.store import ProductStore, divide
from casa_hyperairi.task.results.band_images import WEAKEST_GAIN, band_gain
from casa_hyperairi.task.results.result import Result


def write_maps(store: ProductStore, result: Result, beams: PlaneBeams) -> None:
    """Write the power law that was fitted to the model, if one was."""
    job, maps, residual = store.job, result.maps, result.band_residual
    if maps is None or residual is None:
        return
    shown = _gain(store) > job.settings.output.pblimit
    known = maps.valid
    if job.settings.convention.sky_spectra:
        known = known & shown & (_beam_spectrum(store)[1] > WEAKEST_GAIN)
    spectral = {"alpha": maps.alpha, "alpha.error": maps.alpha_error, "beta": maps.beta}
    for suffix, pixels in spectral.items():
        store.write_map(suffix, pixels, known & np.isfinite(pixels))
    if result.band is not None:
        return  # The first Taylor terms have these names.
    intensity = result.intensity or Sky(maps.intensity)
    store.write_model_map("model.tt0", intensity)
    if job.settings.output.restoration:
        nearest = _reference_channel(store)
        pair = beams.fitted[nearest], beams.restoring[nearest]
        sky = store.overlap.at(job.layout.axis.reffreq, intensity)
        image = restore_sky(sky, residual, *pair, job.layout.grid.cell)
        store.write_map("image.tt0", image, shown, pair[1])


def write_corrected_maps(store: ProductStore) -> None:
    """Take the primary beam out of the maps, be they this run's or the earlier one's."""
    job, limit = store.job, abs(store.job.settings.output.pblimit)
    if not job.settings.convention.nterms and (image := store.read_map("image.tt0")):
        gain = _gain(store) if image.of_sky else job.primary_beam.at(job.layout.axis.reffreq)
        valid: Mask = image.valid & (gain > limit)
        corrected = divide(image.pixels, held_gain(job.layout, gain), valid)
        store.write_map("image.tt0.pbcor", corrected, valid, image.beam)
    if np.count_nonzero(store.summary["sumwt"]) > 1 and (alpha := store.read_map("alpha")):
        slope, weakest = _beam_spectrum(store)
        corrected = alpha.pixels if alpha.of_sky else alpha.pixels - slope
        store.write_map("alpha.pbcor", corrected, alpha.valid & (weakest > limit))


def _gain(store: ProductStore) -> Image:
    return band_gain(store.job, np.array(store.summary["sumwt"]))


def _beam_spectrum(store: ProductStore) -> tuple[Image, Image]:
    axis = store.job.layout.axis
    frequencies = axis.frequencies[np.array(store.summary["sumwt"]) != 0]
    return store.job.primary_beam.spectral_index(frequencies, axis.reffreq)


def _reference_channel(store: ProductStore) -> int:
    axis, blank = store.job.layout.axis, np.array(store.summary["sumwt"]) == 0
    return int(np.where(blank, math.inf, np.abs(axis.frequencies - axis.reffreq)).argmin())
