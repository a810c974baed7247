"""tclean's Taylor products, read back for a call that grids nothing."""

from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.engine.image.beam import fit_beam
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.dropin_call import stored_terms
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.earlier.stored_models import earlier_sky
from casa_hyperairi.task.products.workspace import Workspace
from casa_hyperairi.task.results.result import BandImages, ChannelResult, Result
from casa_hyperairi.task.run.dirty import describe_only
from casa_hyperairi.task.run.job import Job


def reads_terms(workspace: Workspace, settings: Settings) -> bool:
    """Tell whether a call of the drop-in works on stored Taylor products. Predicting needs none."""
    convention, output = settings.convention, settings.output
    needed = workspace.product("residual.tt0").exists() or not output.savemodel
    return bool(convention.dropin and convention.nterms and not settings.grids and needed)


def stored_result(job: Job) -> Result:
    """Return the terms on disk as the result of a run."""
    sky, nterms = earlier_sky(job), job.settings.convention.nterms
    zeros = np.zeros(job.layout.grid.shape, np.float32)
    terms = [image.plane() for image in sky.images] if sky else []
    band = _band(job, terms + [Sky(zeros)] * (nterms - len(terms)))
    if sky:
        return replace(describe_only(job, sky), band=band)
    return Result([ChannelResult(k, zeros) for k in job.channels], band=band, model_is_stored=True)


def _band(job: Job, terms: list[Sky]) -> BandImages:
    psf, grid = _read(job, "psf", 2 * len(terms) - 1), job.layout.grid
    with open_image(job.product("psf.tt0"), "imagename", job.layout.stokes) as image:
        beam = image.beam() or fit_beam(psf[0], grid, job.settings.output.psfcutoff)
    with open_image(job.product("sumwt.tt0"), "calcpsf=False", job.layout.stokes) as image:
        sumwt = float(image.plane()[0][0, 0])
    positions, components = terms[0].points.positions, None
    if all(np.array_equal(term.points.positions, positions) for term in terms):
        flux = np.array([term.points.flux for term in terms])
        components = Components(positions, flux, terms[0].signed)
    return BandImages(
        model=np.array([term.whole() for term in terms]),
        components=components,
        residual=_read(job, "residual", len(terms)),
        psf=psf,
        sumwt=sumwt * psf[(slice(None), *grid.reference_pixel)].astype(float),
        gain=_read(job, "pb", 1)[0],
        beam=beam,
    )


def _read(job: Job, kind: str, count: int) -> Cube:
    if len(paths := stored_terms(job, kind, count)) < count:
        raise ParameterError(
            f"calcres=False with calcpsf=False needs {job.product(f'{kind}.tt{len(paths)}')} from "
            "an earlier run. Set them True."
        )
    planes = []
    for path in paths:
        with open_image(path, "imagename", job.layout.stokes) as image:
            planes.append(image.plane()[0])
    return np.array(planes)
