"""deconvolver='mtmfs' and the meaning of the spectral index, beside tclean's."""

import contextlib
import shutil

import numpy as np
import pytest
from ms_factory import Source, edit_column, make_ms, read_column
from task_runs import casatasks, read, run, tclean

from casa_hyperairi import ParameterError

PIXEL = (10, 16)
WIDE = {"imsize": 48, "cell": "60arcsec", "deconvolver": "mtmfs", "weighting": "briggs"}
WIDE |= {"robust": 0.0, "pbcor": True}
MODES = {"mfs": {"specmode": "mfs"}, "mvc": {"specmode": "mvc", "nchan": 4}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("taylor")


@pytest.fixture(scope="module")
def vis(folder):
    """A source of 1 Jy with a flat spectrum, seen through the primary beam near half power."""
    vis = make_ms(folder / "a.ms", [Source(1, 840, -480)], noise=0.01, extent=200)
    run(vis, folder / "beam", niter=0, imsize=48, cell="60arcsec", gridder="standard")
    edit_column(vis, "DATA", lambda data: data * read(folder / "beam", "pb").pixels[PIXEL][:, None])
    return vis


@pytest.fixture(scope="module", params=MODES)
def pair(request, vis, folder):
    ours, theirs = (folder / f"{name}-{request.param}" for name in ("ours", "theirs"))
    run(vis, ours, **WIDE | MODES[request.param], gridder="wgridder")
    tclean(vis, theirs, **WIDE | MODES[request.param], niter=100, gain=0.3, cycleniter=10)
    return ours, theirs, request.param


def suffixes(name):
    found = {path.name.partition(".")[2] for path in name.parent.glob(f"{name.name}.*")}
    return found - {"gridwt"}


def test_every_product_of_tclean_is_written(pair):
    ours, theirs, _ = pair
    assert suffixes(theirs) <= suffixes(ours)
    for suffix in (suffix for suffix in suffixes(theirs) if ".tt" in suffix):
        mine, oracle = read(ours, suffix), read(theirs, suffix)
        assert (mine.pixels.shape, mine.unit) == (oracle.pixels.shape, oracle.unit), suffix
        np.testing.assert_allclose(mine.beams, oracle.beams, rtol=0.01, err_msg=suffix)


def test_alpha_is_the_sky_s_under_mvc_and_holds_the_beam_under_mfs(pair):
    ours, theirs, specmode = pair
    alpha, oracle = (read(name, "alpha").pixels[PIXEL] for name in (ours, theirs))
    assert alpha == pytest.approx(oracle, abs=0.15)
    assert alpha == pytest.approx({"mvc": 0, "mfs": -1.5}[specmode], abs=0.15)
    assert read(ours, "alpha.pbcor").pixels[PIXEL] == pytest.approx(0, abs=0.1)
    for suffix in ("image.tt0", "image.tt1", "pb.tt0", "image.tt0.pbcor"):
        mine, oracle = (read(name, suffix).pixels[PIXEL] for name in (ours, theirs))
        assert mine == pytest.approx(oracle, abs=0.04), suffix


@pytest.mark.parametrize("pair", ["mfs"], indirect=True)
def test_ft_and_widebandpbcor_take_the_terms(pair, vis, tmp_path):
    ours, copy = pair[0], shutil.copytree(vis, tmp_path / "copy.ms")
    terms = [f"{ours}.model.tt{term}" for term in (0, 1)]
    casatasks().ft(str(copy), model=terms, nterms=2, reffreq="1.3GHz", usescratch=True)
    data, model = (np.abs(read_column(copy, c)).mean((0, 2)) for c in ("DATA", "MODEL_DATA"))
    np.testing.assert_allclose(model, data, atol=0.03)
    for suffix in ("image.tt0", "image.tt1", "residual.tt0", "residual.tt1"):
        shutil.copytree(f"{ours}.{suffix}", tmp_path / f"b.{suffix}")
    band = {"spwlist": [0] * 4, "chanlist": [0, 1, 2, 3], "weightlist": [1] * 4}
    with contextlib.chdir(tmp_path):
        casatasks().widebandpbcor("copy.ms", "b", threshold="0.1Jy", reffreq="", pbmin=0.2, **band)
    assert read(tmp_path / "b", "pbcor.image.tt0").pixels[PIXEL] == pytest.approx(1, abs=0.06)
    assert read(tmp_path / "b", "pbcor.image.alpha").pixels[PIXEL] == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("nterms", [1, 3])
def test_dirty_terms_are_tclean_s(vis, tmp_path, nterms):
    options = WIDE | {"specmode": "mfs", "nterms": nterms, "niter": 0, "reffreq": "1.25GHz"}
    run(vis, tmp_path / "a", **options)
    tclean(vis, tmp_path / "b", **options)
    for suffix in suffixes(tmp_path / "b") - {"alpha.error"}:
        mine, oracle = read(tmp_path / "a", suffix), read(tmp_path / "b", suffix)
        where = PIXEL if suffix in ("alpha", "beta") else mine.valid & oracle.valid
        scale = 1 if suffix in ("alpha", "beta") else np.abs(oracle.pixels).max()
        # tclean's primary beam is up to 2% off a smooth curve, which counts most at its edge.
        allowed = 0.07 if suffix.endswith("pbcor") else 0.025
        assert np.abs(mine.pixels - oracle.pixels)[where].max() <= allowed * scale, suffix
        spectral = [image.coordinates["spectral2"]["wcs"] for image in (mine, oracle)]
        assert spectral[0]["cdelt"] == pytest.approx(spectral[1]["cdelt"])


def test_one_plane_gives_a_flat_spectrum_and_says_so(vis, tmp_path):
    summary = run(vis, tmp_path / "a", **WIDE, specmode="mfs", spw="0:1", niter=0)
    assert any("only 1 of the 2 Taylor terms" in warning for warning in summary["warnings"])
    assert read(tmp_path / "a", "image.tt0").pixels[PIXEL] > 0.5
    assert not read(tmp_path / "a", "image.tt1").pixels.any()
    assert not read(tmp_path / "a", "alpha").valid.any()


def test_no_terms_are_refused(vis, tmp_path):
    with pytest.raises(ParameterError, match="nterms=0"):
        run(vis, tmp_path / "a", **WIDE, specmode="mfs", nterms=0)
