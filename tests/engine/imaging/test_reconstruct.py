"""Arrays in, arrays out."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from toy_tracks import CELL, FREQUENCIES, NOISE, SIZE, observed, tracks

from casa_hyperairi import ParameterError, engine
from casa_hyperairi.engine import reconstruct

ROOT = Path(__file__).parents[3]
UVW = tracks()[0]
POINT, ALPHA = (SIZE // 2 - 5, SIZE // 2 + 3), -1.0
VISIBILITIES = observed(UVW, [(5, 3, 1.0)], ALPHA)
DATA = {"uvw": UVW, "frequencies": FREQUENCIES, "visibilities": VISIBILITIES}
DATA |= {"imsize": SIZE, "cell": CELL, "nthreads": 1}
ONES = np.ones(VISIBILITIES.shape)


def soft(image, sigma):
    return np.sign(image) * np.maximum(abs(image) - sigma, 0)


def run(**changes):
    return reconstruct(**DATA | {"denoiser": soft, "niter": 10} | changes)


def with_entry(array, value):
    changed = np.array(array)
    changed[7, 1] = value
    return changed


@pytest.fixture(scope="module")
def short():
    return run()


WITHOUT_CASA = """
import sys
sys.modules.update(dict.fromkeys(["casatools", "casatasks", "casaconfig", "casadata", "mpi4py"]))
import casa_hyperairi.engine
assert not {"torch", "numba", "scipy", "ducc0", "matplotlib", "astropy"} & set(sys.modules)
from casa_hyperairi.engine import *
assert not {"torch", "numba", "matplotlib"} & set(sys.modules)
"""


def test_the_manuals_examples_run_without_casa_and_write_nothing(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/engine.md").read_text(), re.DOTALL)
    ending = "assert not result.warnings, result.warnings"
    command = [sys.executable, "-c", "\n".join([WITHOUT_CASA, *blocks, ending])]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len(blocks) == 3 and not list(tmp_path.iterdir())


def test_every_public_name_exists():
    assert all(getattr(engine, name) and name in dir(engine) for name in engine.__all__)
    assert not hasattr(engine, "other")


def test_a_point_to_the_north_east_has_its_place_flux_and_spectrum():
    result = run(niter=None, imsize=(SIZE, SIZE + 1))
    flux = (FREQUENCIES / FREQUENCIES[1]) ** ALPHA
    assert np.unravel_index(result.model[1].argmax(), (SIZE, SIZE + 1)) == POINT
    assert result.flux == pytest.approx(flux, rel=0.05)
    assert result.image[:, *POINT] == pytest.approx(flux, rel=0.02)
    assert result.alpha[POINT] == pytest.approx(ALPHA, abs=0.05)
    assert np.isnan(result.alpha[0, 0])
    assert result.rms == pytest.approx(NOISE / np.sqrt(len(UVW)), rel=0.08)
    assert result.summary["flux"] == result.flux.tolist()


def test_a_bright_point_between_pixels_is_a_component_and_is_restored_exactly():
    result = run(visibilities=observed(UVW, [(5.4, 2.7, 50.0)], ALPHA), niter=None)
    place = np.array([SIZE // 2 - 5.4, SIZE // 2 + 2.7])
    brightest = result.component_fluxes[1].argmax()
    assert result.component_positions[brightest] == pytest.approx(place, abs=0.01)
    assert result.component_fluxes[1, brightest] == pytest.approx(50, rel=0.01)
    assert result.flux[1] == pytest.approx(50, rel=0.01)
    assert result.image[1, *POINT] == pytest.approx(result.dirty[1, *POINT], rel=0.02)
    assert result.alpha[POINT] == pytest.approx(ALPHA, abs=0.01)


@pytest.mark.parametrize("scale", [1e-45, 3.7, 1e60])
def test_the_scale_of_the_weights_does_not_matter(scale):
    weights = np.random.default_rng(0).uniform(0.5, 2, ONES.shape)
    first, second = (run(weights=weights * s, weighting="briggs") for s in (1, scale))
    np.testing.assert_array_equal(first.model, second.model)
    assert second.sumwt == pytest.approx(first.sumwt * scale, rel=1e-6, abs=0)


def test_falling_frequencies_and_quantities_give_the_same_cube(short):
    turned = {"frequencies": FREQUENCIES[::-1] / 1e9 * units.GHz, "cell": CELL * units.rad}
    result = run(**turned, visibilities=VISIBILITIES[:, ::-1])
    np.testing.assert_array_equal(result.model, short.model)


def test_flags_are_weights_of_zero_or_a_mask_and_the_arrays_are_not_changed():
    weights, spoiled = with_entry(ONES, 0), with_entry(VISIBILITIES, np.nan)
    first = run(visibilities=spoiled, weights=weights)
    second = run(visibilities=np.ma.masked_invalid(spoiled), weights=ONES)
    np.testing.assert_array_equal(first.model, second.model)
    assert first.sumwt.tolist() == [len(UVW), len(UVW) - 1, len(UVW)]
    assert ONES.all() and np.isnan(spoiled[7, 1])


def test_a_plane_without_data_is_empty_and_named():
    result = run(weights=ONES * [1, 0, 1], mask=np.ones((3, SIZE, SIZE)))
    assert result.model.any(axis=(1, 2)).tolist() == [True, False, True]
    assert np.isnan(result.flux[1]) and result.sumwt[1] == 0
    assert any("planes [1]" in warning for warning in result.warnings)


def test_no_iteration_gives_the_dirty_image_with_the_stated_noise():
    result = run(niter=0, nchan=1, sigma=2.0, weights=4 * ONES)
    np.testing.assert_array_equal(result.image, result.dirty)
    assert result.alpha is None and not result.model.any()
    assert result.rms == pytest.approx([1 / np.sqrt(ONES.size)])


def test_lines_get_a_plane_for_each_channel():
    narrow = {"frequencies": 1e9 + np.array([0, 1e3, 2e3]), "niter": 0}
    assert [len(run(**narrow, continuum=c).model) for c in (True, False)] == [1, 3]


def test_the_denoiser_is_given_janskys_and_its_result_is_the_model():
    calls = []

    def constant(image, sigma):
        calls.append((image, sigma))
        return np.full(image.shape, 0.25)

    bare = {"accelerate": False, "signed": False, "without": engine.SAFEGUARDS}
    result = run(denoiser=constant, deconvolver="airi", niter=1, **bare)
    assert (result.model == 0.25).all()
    assert [sigma for _, sigma in calls] == pytest.approx(result.noise)
    step = calls[0][0][POINT] / result.dirty[0][POINT]
    np.testing.assert_allclose(calls[0][0], step * result.dirty[0], atol=1e-6)


def test_the_sign_and_the_mask_bind_the_model():
    mask = np.zeros((SIZE, SIZE), bool)
    mask[: SIZE // 2] = True
    negative = run(visibilities=-VISIBILITIES, signed=np.True_, mask=mask, niter=None)
    assert negative.flux[1] == pytest.approx(-1, abs=0.03)
    assert not negative.model[:, ~mask].any()
    refused = run(visibilities=-VISIBILITIES, signed=False)
    assert refused.model.min() == 0 and refused.warnings


def test_a_safeguard_can_be_left_out():
    def wild(image, sigma):
        return 1.5 * image

    with pytest.raises(RuntimeError, match="diverged"):
        run(denoiser=wild, niter=400, accelerate=False, nchan=1)
    unguarded = run(denoiser=wild, niter=30, accelerate=False, nchan=1, without="divergence")
    assert unguarded.iterations == 30 and "diverged" not in str(unguarded.warnings)


def test_sparse_random_points_ask_for_sigma():
    uvw = np.random.default_rng(0).uniform(-3000, 3000, (40, 3))
    sparse = {"uvw": uvw, "visibilities": observed(uvw, [(5, 3, 1.0)]), "niter": 0}
    assert "Give sigma" in run(**sparse).warnings[0]
    assert not run(**sparse, sigma=NOISE).warnings


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("uvw", UVW.T, "Transpose"),
        ("uvw", UVW[:, :2], r"\(rows, 3\)"),
        ("uvw", UVW[:0], "at least one row"),
        ("uvw", UVW[1:], "rows of uvw"),
        ("uvw", with_entry(UVW, np.nan), r"first is \[7\]"),
        ("uvw", 0 * UVW, "u = v = 0"),
        ("uvw", [[1, 2, 3], [1, 2]], "cannot be read"),
        ("uvw", UVW * units.s, "cannot be read"),
        ("frequencies", FREQUENCIES / 1e9, "in Hz"),
        ("frequencies", -FREQUENCIES, "above 0"),
        ("frequencies", FREQUENCIES[None], r"\(channels,\)"),
        ("visibilities", VISIBILITIES.T, "Transpose"),
        ("visibilities", VISIBILITIES[..., None], "shape"),
        ("visibilities", with_entry(VISIBILITIES, np.inf), r"first is \[7, 1\]"),
        ("visibilities", 0 * VISIBILITIES, "exactly 0"),
        ("visibilities", None, "complex numbers"),
        ("weights", ONES[:, 0], "shape"),
        ("weights", with_entry(ONES, -1), "negative"),
        ("weights", with_entry(ONES, np.nan), "NaN"),
        ("weights", 0 * ONES, "nothing to image"),
        ("weights", 1j * ONES, "real numbers"),
        ("imsize", 32.5, "whole number"),
        ("imsize", (32, 32, 3), "one number or two"),
        ("cell", 1.0, "radians"),
        ("cell", 0, "above 0"),
        ("cell", "1arcsec", "real numbers"),
        ("cell", 1e-2, "too coarse"),
        ("nchan", 0, "at least 1"),
        ("niter", -2, "at least 0"),
        ("weighting", "robust", "'briggs'"),
        ("robust", 3, "between -2 and 2"),
        ("sigma", np.nan, "finite"),
        ("deconvolver", "clean", "'hyperairi'"),
        ("deconvolver", "usara", "only one"),
        ("shelf", "nonexpansive", "only one"),
        ("denoiser", "bm3d", "function"),
        ("denoiser", lambda image, sigma: image[1:], "shape"),
        ("denoiser", lambda image, sigma: np.nan * image, "NaN"),
        ("signed", "yes", "'auto'"),
        ("without", ["seatbelt"], "'divergence'"),
        ("mask", np.ones((3, 3)), "shape"),
        ("mask", np.zeros((SIZE, SIZE)), "false everywhere"),
    ],
)
def test_bad_arguments_are_named(name, value, words):
    with pytest.raises(ParameterError, match=words) as caught:
        run(**{name: value})
    assert name in str(caught.value)
