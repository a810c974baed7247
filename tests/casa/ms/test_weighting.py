"""Every weighting, side by side with tclean."""

import numpy as np
import pytest
from ms_factory import edit_column, make_ms
from ms_imaging import assert_like_tclean, dirty_of, layout_of

from casa_hyperairi.errors import ParameterError

CUBE = {"specmode": "cube"}


@pytest.fixture(scope="module")
def uneven_ms(tmp_path_factory):
    path = make_ms(tmp_path_factory.mktemp("uneven") / "uneven.ms", noise=0.05)
    edit_column(path, "WEIGHT", lambda w: w * np.random.default_rng(0).uniform(0.3, 3, w.shape))
    return path


@pytest.mark.parametrize(
    "parameters",
    [
        {"weighting": "natural"},
        {"weighting": "uniform"},
        {"weighting": "briggs", "robust": -0.5, "npixels": 21},
        {"weighting": "briggsabs", "robust": 0.5, "noise": "20Jy"},
        {"weighting": "radial", "uvtaper": ["20arcsec", "10arcsec", "30deg"], "psfcutoff": 0.6},
        CUBE | {"weighting": "uniform", "npixels": 2},
        CUBE | {"weighting": "superuniform"},
        CUBE | {"weighting": "briggs", "robust": 0.0, "uvtaper": ["8klambda", "4klambda", "30deg"]},
        CUBE | {"weighting": "briggs", "robust": 0.0, "perchanweightdensity": False, "nchan": 3},
        CUBE | {"weighting": "briggsabs", "robust": 0.5, "noise": "20Jy"},
        CUBE | {"weighting": "briggsbwtaper"},
    ],
    ids=lambda parameters: " ".join(map(str, parameters.values())),
)
def test_dirty_image_psf_beam_and_sumwt_are_tcleans(uneven_ms, parameters):
    assert_like_tclean(uneven_ms, **parameters)


def test_planes_of_mvc_are_weighted_as_those_of_a_cube(uneven_ms):
    cube, mvc = (dirty_of(uneven_ms, specmode=mode, weighting="briggs") for mode in ("cube", "mvc"))
    np.testing.assert_allclose(mvc.psf, cube.psf, atol=1e-5)
    np.testing.assert_allclose(mvc.sumwt, cube.sumwt, rtol=1e-6)


def test_a_taper_without_a_unit_is_in_wavelengths(uneven_ms):
    bare, named = (layout_of(uneven_ms, uvtaper=[size]).scheme for size in ("5000", "5klambda"))
    assert bare.taper == named.taper


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"weighting": "robust"}, "weighting='robust' is not supported"),
        ({"weighting": "briggs", "robust": 3}, "robust=3 must be between"),
        ({"npixels": -1}, "npixels=-1"),
        ({"weighting": "briggsabs", "noise": "1km"}, "noise='1km'"),
        ({"weighting": "briggsabs", "noise": 0, "robust": 0}, "robust or noise"),
        ({"weighting": "briggsbwtaper"}, "needs several planes"),
        ({"uvtaper": ["1000m"]}, "uvtaper: '1000m'"),
        ({"uvtaper": ["-3arcsec"]}, "uvtaper='-3arcsec' must be above zero"),
        ({"uvtaper": ["0.01lambda"]}, "Check uvtaper"),
        ({"psfcutoff": 1.0}, "psfcutoff=1.0"),
    ],
)
def test_bad_weighting_is_named(uneven_ms, parameters, message):
    with pytest.raises(ParameterError, match=message):
        dirty_of(uneven_ms, **parameters)
