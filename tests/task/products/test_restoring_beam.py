"""The restoring beam of small arrays, whose sidelobes are above psfcutoff, beside tclean's."""

import numpy as np
import pytest
from ms_factory import ARCSEC, Window, make_ms
from task_runs import read, tclean

from casa_hyperairi.engine.image.beam import fit_beam
from casa_hyperairi.engine.image.grid import Grid


@pytest.mark.parametrize(
    ("antennas", "hours", "imsize", "psfcutoff"),
    [(5, 4, (128, 128), 0.35), (7, 0.5, (96, 120), 0.35), (6, 1, (64, 64), 0.5)],
)
def test_tcleans_psf_gives_tcleans_beam(tmp_path, antennas, hours, imsize, psfcutoff):
    band = [Window(0.6e9, 5e7, 24)]  # Each plane samples the PSF differently.
    vis = make_ms(tmp_path / "a.ms", (), band, antennas=antennas, times=3, hours=hours)
    options = {"weighting": "briggs", "robust": 0, "calcres": False, "restoration": False}
    tclean(vis, tmp_path / "a", imsize=list(imsize), psfcutoff=psfcutoff, **options)
    psf, grid = read(tmp_path / "a", "psf"), Grid(imsize, (2 * ARCSEC, 2 * ARCSEC))
    fits = [fit_beam(plane, grid, psfcutoff) for plane in np.moveaxis(psf.pixels, 2, 0)]
    found = np.array([(beam.major, beam.minor, beam.angle) for beam in fits])
    np.testing.assert_allclose(found[:, :2] / ARCSEC, psf.beams[:, :2], rtol=1e-3)
    np.testing.assert_allclose(np.sin(found[:, 2] - np.radians(psf.beams[:, 2])), 0, atol=1e-3)
