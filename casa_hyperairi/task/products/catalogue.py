"""The components of a run, as .model carries them and as a CASA component list."""

import logging

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import Direction
from casa_hyperairi.casa.images.regridding import direction_of
from casa_hyperairi.casa.models.carried_components import carry
from casa_hyperairi.casa.models.component_list import Entry
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.spectra.points import fit_points
from casa_hyperairi.task.products.store import ProductStore
from casa_hyperairi.task.products.workspace import COMPONENT_LIST

log = logging.getLogger(__name__)


def write_components(store: ProductStore, components: Components) -> None:
    """Record the components of every channel, if this run has written .model."""
    job = store.job
    if not components.flux.any() or not (model := job.workspace.path("model")).exists():
        return
    carry(model, job.layout.stokes, components)
    if not job.layout.stokes_index and job.layout.stokes not in POLARISED:
        store.write_list(_entries(store, components))
        log.info("%d component(s) are listed in %s.", len(components), job.product(COMPONENT_LIST))


def _entries(store: ProductStore, components: Components) -> list[Entry]:
    """Return the components, brightest first."""
    job, axis = store.job, store.job.layout.axis
    live = [channel for channel in job.layout.rising if store.summary["sumwt"][channel] != 0]
    frequencies, fluxes = axis.frequencies[live], components.flux[live]
    rms = np.array(store.summary["rms"])[live]
    if not (rms > 0).all():  # Nothing was read, so the errors follow from the misfit alone.
        rms = np.full(len(live), 1e-6 * np.abs(fluxes).max())
    smooth = job.settings.prior.continuum and len(live) > 1
    fit = fit_points(frequencies, fluxes, rms, axis.reffreq) if smooth else None
    within = inside(components.positions, job.layout.grid.shape)
    entries: list[Entry] = []
    for k in np.argsort(-np.abs(fluxes).max(axis=0), kind="stable"):
        label = f"{len(entries) + 1}{'' if within[k] else ' (outside the image)'}"
        place = label, direction_of(job.coordinates, components.positions[k].tolist())
        if fit is not None:
            flux, index = (fit.flux[k], fit.flux_error[k]), (fit.alpha[k], fit.beta[k])
            entries.append(Entry(*place, *flux, axis.reffreq, index, fit.alpha_error[k]))
        elif fluxes[:, k].any():
            entries.append(_tabulated(*place, frequencies, fluxes[:, k], rms))
    return entries


def _tabulated(
    label: str, direction: Direction, frequencies: Vector, fluxes: Vector, rms: Vector
) -> Entry:
    """CASA scales a table by the flux at one frequency, so that is where the flux is greatest."""
    peak = int(np.abs(fluxes).argmax())
    table = (frequencies, fluxes) if len(fluxes) > 1 else None
    figures = fluxes[peak], rms[peak], frequencies[peak]
    return Entry(label, direction, *figures, table=table)
