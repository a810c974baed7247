"""Components in the products: what .model carries, and what is made from it."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from ms_factory import REFERENCE_HZ, Source, make_ms, read_column, set_cells
from task_runs import casatasks, read, run

from casa_hyperairi.casa.models.carried_components import carry
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.task.run import solving

SOURCES = (Source(10.0, 12.9, -7.3, -0.7), Source(3.0, -150.5, 31.0, 1.0))
"""Between the pixels, and outside the image."""
POSITIONS = np.array([[24 - s.east_arcsec / 2, 20 + s.north_arcsec / 2] for s in SOURCES])
FREQUENCIES = np.array([1.0e9, 1.2e9, 1.4e9, 1.6e9])
FLUXES = np.array([s.flux * (FREQUENCIES / REFERENCE_HZ) ** s.alpha for s in SOURCES]).T
RINGS = np.array([True, False])
BAND = {"specmode": "mvc", "gridder": "wgridder", "reffreq": "1.3GHz"}
PREDICT = {"niter": 0, "calcres": False, "calcpsf": False, "savemodel": "modelcolumn"}


def run_with_the_true_sky(vis, name, **options):
    """Run the task, with the solver's answer replaced by one that is known."""
    solve = solving.solve_given

    def exactly(*arguments):
        band, solution = solve(*arguments)
        components = Components(POSITIONS, FLUXES[[plane.index for plane in band.planes]], RINGS)
        nothing = np.zeros_like(solution.model)
        return band, replace(solution, model=nothing, residual=nothing, components=components)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solving, "solve_given", exactly)
        return run(vis, name, niter=1, **BAND | options)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("components")
    vis = make_ms(folder / "a.ms", SOURCES, noise=1e-5, times=6)
    run_with_the_true_sky(vis, folder / "a", savemodel="modelcolumn")
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made, tmp_path / "copy")


def misfit(vis, where=np.s_[:]):
    return np.abs(read_column(vis, "MODEL_DATA") - read_column(vis, "DATA"))[where].max()


def beam_at_the_source(beam):
    major, minor, angle = beam
    x, y = (np.indices((48, 40)) - POSITIONS[0][:, None, None]) * 2
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along, across = (-x * sin + y * cos) / major, (x * cos + y * sin) / minor
    return np.exp(-4 * np.log(2) * (along**2 + across**2))


def test_model_holds_the_flux_and_image_the_exact_beam(made):
    model, image = read(made / "a", "model").pixels, read(made / "a", "image")
    np.testing.assert_allclose(model.sum((0, 1)), FLUXES[:, 0], rtol=1e-5)
    for k, beam in enumerate(image.beams):
        expected = FLUXES[k, 0] * beam_at_the_source(beam)
        np.testing.assert_allclose(image.pixels[:, :, k], expected, atol=2e-5)
    tt0 = read(made / "a", "image.tt0")
    expected = 10 * beam_at_the_source(tt0.beams[0])
    np.testing.assert_allclose(tt0.pixels[:, :, 0], expected, atol=2e-3)


def test_alpha_is_the_point_s_own_and_does_not_ring(made):
    alpha = read(made / "a", "alpha")
    assert np.argwhere(alpha.valid[:, :, 0]).tolist() == [[17, 16], [17, 17], [18, 16], [18, 17]]
    np.testing.assert_allclose(alpha.pixels[alpha.valid], -0.7, atol=1e-3)


def test_savemodel_is_exact_and_has_the_source_outside(made):
    assert misfit(made / "a.ms") < 1e-4


def test_a_copied_model_keeps_its_components_on_any_pixels(folder):
    vis, copy = folder / "a.ms", shutil.copytree(folder / "a.model", folder / "copy.model")
    set_cells(vis, "MODEL_DATA", np.s_[:], 0)
    run(vis, folder / "copy", imsize=20, cell="3arcsec", **BAND | PREDICT)
    assert misfit(vis) < 1e-4
    elsewhere = {"phasecenter": "J2000 180.002deg 40.001deg", "cell": "1.7arcsec"}
    moved = run(vis, folder / "b", niter=0, startmodel=copy, **BAND | elsewhere)
    again = run(vis, folder / "b", niter=0, **BAND | elsewhere)
    assert max(moved["residual_peak"] + again["residual_peak"]) < 1e-4


def test_the_solver_s_own_components_reach_the_products_and_a_restart(folder):
    vis = make_ms(folder / "noisy.ms", SOURCES[:1], noise=0.02, times=6)
    options = BAND | {"savemodel": "modelcolumn"}
    first = run(vis, folder / "b", niter=40, **options)
    listed = load_casatools().componentlist()
    listed.open(first["products"]["cl"], nomodify=True)
    flux, error = listed.getfluxvalue(0)[0], listed.getfluxerror(0)[0]
    listed.close(False)
    assert first["rms"][0] / 2 < error < 2 * first["rms"][0]
    assert flux == pytest.approx(10, abs=0.01)
    assert np.std((read_column(vis, "MODEL_DATA") - read_column(vis, "DATA")).real) < 0.021
    shutil.rmtree(folder / "b.checkpoint")
    again = run(vis, folder / "b", niter=1, calcres=False, **options)
    assert max(np.divide(again["residual_rms"], again["rms"])) < 1.5


def test_restoring_again_is_exact(folder):
    neither = {"niter": 0, "calcres": False, "calcpsf": False}
    summary = run(folder / "a.ms", folder / "a", restoringbeam="20arcsec", **BAND | neither)
    expected = FLUXES[0, 0] * beam_at_the_source((20, 20, 0))
    np.testing.assert_allclose(read(folder / "a", "image").pixels[:, :, 0], expected, atol=2e-5)
    assert "cl" in summary["products"]


def test_an_edited_model_gets_no_stale_components(folder):
    image = load_casatools().image()
    image.open(str(folder / "a.model"))
    pixels = np.zeros(image.shape())
    pixels[24, 20] = 2
    image.putchunk(pixels)
    image.done()
    summary = run(folder / "a.ms", folder / "a", **BAND | PREDICT)
    np.testing.assert_allclose(read_column(folder / "a.ms", "MODEL_DATA"), 2, atol=1e-4)
    assert "has been edited" in str(summary["warnings"])


def test_components_of_a_later_format_are_refused(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("casa_hyperairi.casa.models.carried_components.FORMAT_VERSION", 2)
        carry(folder / "a.model", "I", Components(POSITIONS, FLUXES))
    with pytest.raises(RuntimeError, match="later casa-hyperairi"):
        run(folder / "a.ms", folder / "a", **BAND | PREDICT)


def test_a_flagged_plane_gets_the_components_too(folder):
    set_cells(folder / "a.ms", "FLAG", np.s_[:, 2], True)
    run_with_the_true_sky(folder / "a.ms", folder / "b", savemodel="modelcolumn")
    assert misfit(folder / "a.ms") < 2e-3


@pytest.mark.parametrize("specmode", ["mfs", "mvc"])
def test_taylor_terms_carry_the_components(folder, specmode):
    vis, taylor = folder / "a.ms", {"deconvolver": "mtmfs", "nterms": 3, "specmode": specmode}
    run_with_the_true_sky(vis, folder / "b", **taylor)
    tt1 = read(folder / "b", "image.tt1")
    shape = beam_at_the_source(tt1.beams[0])
    slope = np.polyfit(FREQUENCIES / REFERENCE_HZ - 1, FLUXES[:, 0], 2)[1]
    np.testing.assert_allclose(tt1.pixels[:, :, 0], slope * shape, atol=3e-3)
    terms = [folder / f"b.model.tt{order}" for order in range(3)]
    summary = run(vis, folder / "c", niter=0, startmodel=terms, **BAND)
    assert max(summary["residual_peak"]) < 0.05


@pytest.mark.parametrize("specmode", ["mvc", "cube"])
def test_ft_and_cl_read_the_component_list(folder, specmode):
    vis, name = folder / "a.ms", folder / ("a" if specmode == "mvc" else "b")
    if specmode == "cube":
        run(vis, name, niter=0, startmodel=folder / "a.model", gridder="wgridder")
    set_cells(vis, "MODEL_DATA", np.s_[:], 0)
    casatasks().ft(str(vis), complist=f"{name}.cl", usescratch=True)
    assert misfit(vis) < 2e-3
    listed = load_casatools().componentlist()
    listed.open(f"{name}.cl", nomodify=True)
    first, second = (listed.getcomponent(k) for k in range(listed.length()))
    listed.close(False)
    assert (first["label"], second["label"]) == ("1", "2 (outside the image)")
    if specmode == "mvc":
        assert first["flux"]["value"][0] == pytest.approx(10, rel=1e-4)
        np.testing.assert_allclose(first["spectrum"]["coeffs"], [-0.7, 0], atol=1e-3)


def test_single_hands_have_a_component_list_too(folder):
    summary = run_with_the_true_sky(folder / "a.ms", folder / "b", stokes="RRLL")
    listed = load_casatools().componentlist()
    listed.open(summary["products"]["cl"], nomodify=True)
    flux = listed.getfluxvalue(0)[0]
    listed.close(False)
    assert flux == pytest.approx(10, rel=1e-4)
