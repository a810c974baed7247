"""The warnings of a spectral index that is wrong by more than its error says."""

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import ARCSEC, LIGHT_SPEED, Source, Window, edit_column, make_ms, read_column
from task_runs import FIELD, read, run

FLAT = Source(0.2, 56.0, -40.0)
PIXEL = (20, 28)
WIDE = {"imsize": 96, "specmode": "mvc", "gridder": "wgridder", "weighting": "briggs", "robust": 0}


def said(summary, words):
    return [warning for warning in summary["warnings"] if words in warning]


def turns_in_a_channel(uvw):
    return (uvw[0] * FLAT.east_arcsec + uvw[1] * FLAT.north_arcsec) * ARCSEC * 1.2e8 / LIGHT_SPEED


@pytest.mark.parametrize("smeared", [True, False])
def test_smearing_is_named_only_where_it_has_changed_alpha(tmp_path, smeared):
    vis = make_ms(tmp_path / "a.ms", [FLAT], [Window(1e9, 1.2e8)], 0.002, 14, 48, extent=9000)
    if smeared:
        loss = np.sinc(turns_in_a_channel(read_column(vis, "UVW")))
        edit_column(vis, "DATA", lambda data: data * loss)
    summary = run(vis, tmp_path / "a", **WIDE)
    alpha = read(tmp_path / "a", "alpha").pixels[PIXEL].item()
    assert abs(alpha) > 0.3 if smeared else abs(alpha) < 0.05
    assert len(said(summary, "smearing")) == smeared
    assert not said(summary, "too narrow")
    if smeared:
        call = FIELD | WIDE | {"vis": "a.ms", "imagename": "b", "parallel": True, "nthreads": 1}
        script = f"from casa_hyperairi import thyperairi; thyperairi(**{call})"
        assert said(summary, "smearing")[0] in start(mpich(2), "-c", script, cwd=tmp_path).stdout


def test_a_true_change_of_alpha_is_not_blamed_on_wide_channels(tmp_path):
    pair = [FLAT, Source(0.2, 52.0, -46.0, -1.5)]
    vis = make_ms(tmp_path / "a.ms", pair, [Window(1e9, 1.2e8)], 0.002, 14, 48, extent=9000)
    assert not said(run(vis, tmp_path / "a", **WIDE), "smearing")


def test_long_integrations_are_named_too(tmp_path):
    vis = make_ms(tmp_path / "a.ms", [FLAT], [Window(1e9, 1.2e8)], 0.002, 14, 12, extent=9000)
    edit_column(vis / "SPECTRAL_WINDOW", "CHAN_WIDTH", lambda widths: widths / 100)
    (u, v, w), dec = read_column(vis, "UVW"), np.radians(40)
    moved = 7.292e-5 * 1800 * np.array([w * np.cos(dec) - v * np.sin(dec), u * np.sin(dec)])
    loss = np.sinc(np.outer(Window(1e9, 1.2e8).frequencies / 1.2e8, turns_in_a_channel(moved)))
    edit_column(vis, "DATA", lambda data: data * loss)
    # By default the model stops short of the smeared baselines, and its index is right.
    assert said(run(vis, tmp_path / "a", **WIDE, without=["noise_floor", "bad_data"]), "smearing")


def test_the_quoted_shift_is_what_a_misscaled_window_does(tmp_path):
    point, windows = Source(1.0, 12.0, -8.0), [Window(hz, 1e6, 1) for hz in (1.40e9, 1.42e9)]
    vis = make_ms(tmp_path / "a.ms", [point], windows, noise=0.002)
    second = read_column(vis, "DATA_DESC_ID") == 1
    edit_column(vis, "DATA", lambda data: data * (1 + 0.01 * second))
    summary = run(vis, tmp_path / "a", specmode="mvc", nchan=2, niter=60)
    (warning,) = said(summary, "too narrow")
    assert "move alpha by 0.7" in warning
    assert read(tmp_path / "a", "alpha").pixels[18, 16].item() == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(("specmode", "warns"), [("mvc", True), ("cube", False)])
def test_one_narrow_window_warns_unless_it_is_a_line_cube(tmp_path, specmode, warns):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(1.4e9, 1.5e7, 3)], noise=0.002)
    assert len(said(run(vis, tmp_path / "a", specmode=specmode, niter=30), "too narrow")) == warns
