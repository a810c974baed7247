"""tclean's dictionary, its masks, and values that its scripts give."""

import json

import numpy as np
import pytest
from ms_factory import add_column, edit_column, make_ms, read_column
from task_runs import BRIGHT, FAINT, read, run, tclean

from casa_hyperairi import ParameterError

AUTO = {"specmode": "mfs", "usemask": "auto-multithresh", "sidelobethreshold": 1.5}
WIDE = {"specmode": "mfs", "cell": "60arcsec"}


@pytest.fixture(scope="module")
def compact_ms(tmp_path_factory):
    return make_ms(tmp_path_factory.mktemp("compact") / "a.ms", noise=0.01, extent=200)


def minor(summary, channel=0):
    return summary["summaryminor"][0][channel][0]


def test_the_dictionary_has_tclean_s_structure_and_true_values(small_ms, tmp_path):
    options = {"niter": 12, "fullsummary": True, "mask": "box[[0pix, 0pix], [24pix, 39pix]]"}
    ours, theirs = (
        run(small_ms, tmp_path / "a", **options),
        tclean(small_ms, tmp_path / "b", **options),
    )
    assert set(theirs) <= set(ours)
    assert ours["summaryminor"][0].keys() == theirs["summaryminor"][0].keys()
    assert minor(ours).keys() == minor(theirs).keys()
    for key in ("stopcode", "stopDescription", "niter", "iterdone"):
        assert ours[key] == (12 if key == "iterdone" else theirs[key])
    assert ours["maxpsfsidelobe"] == pytest.approx(theirs["maxpsfsidelobe"], abs=0.03)
    assert ours["nmajordone"] == len(ours["summarymajor"]) == ours["major_cycles"] + 1
    assert ours["summarymajor"][-1] == 12
    residual, model, mask = (read(tmp_path / "a", s).pixels for s in ("residual", "model", "mask"))
    for channel in range(4):
        entry, oracle = minor(ours, channel), minor(theirs, channel)
        assert entry["peakRes"] == pytest.approx([np.abs(residual * mask)[..., channel].max()])
        assert entry["peakResNM"] == pytest.approx([np.abs(residual[..., channel]).max()])
        assert entry["modelFlux"] == pytest.approx([model[..., channel].sum()], rel=1e-5)
        assert entry["startPeakRes"][0] == pytest.approx(oracle["startPeakRes"][0], rel=0.01)
        assert entry["masksum"][0] == oracle["masksum"][0]
    assert json.loads(json.dumps(ours))["stopcode"] == 1


@pytest.mark.parametrize("options", [{"niter": 0}, {"niter": 9, "threshold": "9Jy"}], ids=str)
def test_a_run_that_does_nothing_stops_as_tclean_does(small_ms, tmp_path, options):
    ours, theirs = (
        run(small_ms, tmp_path / "a", **options),
        tclean(small_ms, tmp_path / "b", **options),
    )
    for key in ("stopcode", "stopDescription", "iterdone", "nmajordone"):
        assert ours[key] == theirs[key]


def test_the_automatic_mask_outlines_the_emission(small_ms, tmp_path):
    run(small_ms, tmp_path / "a", **AUTO)
    tclean(small_ms, tmp_path / "b", **AUTO, niter=300, nsigma=3.0, gain=0.3)
    mine, oracle = (read(tmp_path / name, "mask").pixels[..., 0] > 0 for name in "ab")
    assert mine[BRIGHT]
    assert mine[FAINT]
    assert (mine & oracle).sum() > 0.6 * (mine | oracle).sum()
    assert mine.mean() < 0.5


def test_pure_noise_has_an_empty_mask_and_says_that_nothing_was_detected(tmp_path):
    vis = make_ms(tmp_path / "a.ms", sources=[], noise=0.05)
    summary = run(vis, tmp_path / "a", **AUTO)
    assert not read(tmp_path / "a", "mask").pixels.any()
    assert (summary["stopcode"], summary["stopDescription"]) == (7, "zero mask")
    assert any("Nothing was detected" in warning for warning in summary["warnings"])


def test_usemask_pb_has_tclean_s_default_and_an_empty_mask_stops_the_run(compact_ms, tmp_path):
    run(compact_ms, tmp_path / "a", **WIDE, niter=0, usemask="pb", pblimit=0.1)
    tclean(compact_ms, tmp_path / "b", **WIDE, niter=1, usemask="pb", pblimit=0.1)
    mine, oracle = (read(tmp_path / name, "mask").pixels for name in "ab")
    assert (mine != oracle).mean() < 5e-3 < 1 - oracle.mean()
    run(compact_ms, tmp_path / "empty", **WIDE, niter=0, pbmask=1.0)
    options = WIDE | {"niter": 9, "mask": f"{tmp_path}/empty.mask"}
    ours, theirs = (task(compact_ms, tmp_path / task.__name__, **options) for task in (run, tclean))
    assert ours["stopcode"] == theirs["stopcode"] == 7
    assert ours["stop_reason"] == "zero mask"
    assert any("no pixel" in warning for warning in ours["warnings"])
    assert read(tmp_path / "run", "image").pixels.max() > 1


@pytest.mark.parametrize("pblimit", [-1, 1.5])
def test_any_pblimit_masks_what_tclean_s_does(compact_ms, tmp_path, pblimit):
    options = WIDE | {"niter": 0, "pblimit": pblimit, "pbcor": True}
    summary = run(compact_ms, tmp_path / "a", **options, interactive=True)
    tclean(compact_ms, tmp_path / "b", **options)
    for suffix in ("image", "residual", "pb", "image.pbcor"):
        assert (read(tmp_path / "a", suffix).valid == read(tmp_path / "b", suffix).valid).all()
    assert [sum(word in w for w in summary["warnings"]) for word in ("pblimit", "viewer")] == [1, 1]


def test_the_spellings_of_datacolumn(tmp_path):
    vis = make_ms(tmp_path / "a.ms", antennas=6, times=4)
    add_column(vis, "CORRECTED_DATA", "DATA", lambda data: 2 * data)
    options = {"specmode": "mfs", "niter": 0, "restoration": False}
    for name in ("observed", "CORRECTED_DATA"):
        ours, theirs = (
            task(vis, tmp_path / f"{task.__name__}-{name}", datacolumn=name, **options)
            for task in (run, tclean)
        )
        assert minor(ours)["peakRes"] == pytest.approx(minor(theirs)["peakRes"], rel=0.01)
    with pytest.raises(ParameterError, match="datacolumn"):
        run(vis, tmp_path / "c", datacolumn="model", **options)


def test_thin_planes_that_widen_a_common_beam_are_named(tmp_path):
    vis = make_ms(tmp_path / "a.ms")
    options = {"niter": 0, "restoringbeam": "common"}
    assert not any("common" in w for w in run(vis, tmp_path / "a", **options)["warnings"])
    long = np.hypot(*read_column(vis, "UVW")[:2]) > 700
    edit_column(vis, "FLAG", lambda flags: flags | np.outer(np.arange(4) == 2, long))
    warnings = run(vis, tmp_path / "b", **options)["warnings"]
    assert any(warning.startswith("Planes [2] ") for warning in warnings)
