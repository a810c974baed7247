"""Each warning fires on its own fault, and none on a sound result."""

import re

import numpy as np
import pytest
from ms_factory import REFERENCE_HZ, SOURCES, Source, make_ms

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.engine.diagnosis.checks import diagnose
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.settings import parse_settings

KINDS = {
    "residual": "not noise-like",
    "flux": "no baseline measures",
    "outside": "lies outside the field",
    "cell": "cell is too coarse",
}


def kinds(warnings):
    return {kind for kind, words in KINDS.items() if any(words in text for text in warnings)}


def diagnosis_of(vis, sources, imsize=64, cell=2, floor=0.0, residual_scale=1.0, **parameters):
    """Diagnose the model that holds `sources`, on top of a `floor` in Jy/pixel."""
    arguments = {"vis": str(vis), "imagename": "none", "imsize": imsize, "cell": f"{cell}arcsec"}
    layout = survey(parse_settings(checked_parameters(arguments | parameters)).request)
    with read_planes(layout, list(layout.rising)) as reading:
        band = Band(reading.planes, layout.grid.shape)
        model = band.zeros() + np.float32(floor)
        for source in sources:
            x = imsize // 2 - round(source.east_arcsec / cell)
            y = imsize // 2 + round(source.north_arcsec / cell)
            model[:, x, y] += source.flux * (band.frequencies / REFERENCE_HZ) ** source.alpha
        residual = [
            plane.operator.exact_residual(m, 1) for plane, m in zip(band.planes, model, strict=True)
        ]
        solution = Solution(
            model,
            residual_scale * np.array(residual),
            band.noise,
            1,
            1,
            "",
            (),
            Components.none(band.size),
        )
        return diagnose(band, solution)


def test_the_true_sky_raises_no_warning_and_has_the_datas_amplitudes(small_ms):
    diagnosis = diagnosis_of(small_ms, SOURCES)
    assert diagnosis.warnings == ()
    curves = diagnosis.amplitudes
    assert curves.binned_data == pytest.approx(curves.binned_model, abs=0.12)


def test_a_real_run_on_sound_data_raises_no_warning(summary):
    assert kinds(summary["warnings"]) == set()


def test_a_source_left_in_the_residual(small_ms):
    assert kinds(diagnosis_of(small_ms, SOURCES[:1]).warnings) == {"residual"}


def test_a_lone_peak_that_hardly_raises_the_rms(tmp_path):
    vis = make_ms(tmp_path / "faint.ms", [Source(0.005)], noise=0.05, antennas=24, times=24)
    assert "peaks at" in diagnosis_of(vis, [], weighting="briggs").warnings[0]


def test_a_residual_below_the_noise(small_ms):
    (warning,) = diagnosis_of(small_ms, SOURCES, residual_scale=0.2).warnings
    assert "fitted noise" in warning


def test_a_floor_that_the_baselines_cannot_see(small_ms):
    warnings = diagnosis_of(small_ms, SOURCES, floor=2 / 64**2, uvrange=">1000m").warnings
    (flux,) = re.findall(r"no baseline measures: about ([\d.]+) Jy", " ".join(warnings))
    assert float(flux) == pytest.approx(2, rel=0.25)


def cloud(imsize, x, y, sigma):
    offsets = np.arange(imsize) - imsize // 2
    shape = np.exp(-np.add.outer((offsets - x) ** 2, (offsets - y) ** 2) / (2 * sigma**2))
    return shape / shape.sum()


@pytest.mark.parametrize("imsize", [64, 80, 128])
def test_a_halo_with_holes_and_an_edge_is_found_in_an_image_of_any_size(small_ms, imsize):
    halo = cloud(imsize, 0, 0, 12)
    halo[halo < 0.15 * halo.max()] = 0
    for x, y in [(5, 4), (-6, -5), (-7, 8), (7, -8)]:
        halo[cloud(imsize, x, y, 1.5) > 0.01] = 0
    floor = 4 * halo / halo.sum()
    warnings = diagnosis_of(small_ms, SOURCES, imsize, floor=floor, uvrange=">1000m").warnings
    (flux,) = re.findall(r"no baseline measures: about ([\d.]+) Jy", " ".join(warnings))
    assert 2 < float(flux) < 4


def test_clouds_that_the_short_baselines_see_are_measured(small_ms):
    crowd = sum(cloud(128, x, y, 1.2) for x, y in np.random.default_rng(0).uniform(-55, 55, (8, 2)))
    one = diagnosis_of(small_ms, [], floor=4 * cloud(64, 0, 0, 8))
    many = diagnosis_of(small_ms, [], 128, floor=crowd, uvrange=">1000m")
    assert "flux" not in kinds(one.warnings + many.warnings)


def test_points_that_never_add_in_phase_are_measured_all_the_same(tmp_path):
    offsets = 2.0 * np.random.default_rng(0).integers(-28, 28, (20, 2))
    sources = [Source(1.0, east, north) for east, north in offsets]
    vis = make_ms(tmp_path / "crowd.ms", sources, noise=0.05)
    assert "flux" not in kinds(diagnosis_of(vis, sources, uvrange=">1000m").warnings)


@pytest.mark.parametrize(("east", "north"), [(100, -40), (-600, 300)])
def test_a_source_outside_the_field_is_found_where_it_is(tmp_path, east, north):
    vis = make_ms(tmp_path / "far.ms", [*SOURCES, Source(2.0, east, north)], noise=0.05, times=36)
    (warning,) = (text for text in diagnosis_of(vis, SOURCES).warnings if KINDS["outside"] in text)
    sizes = {"arcsec": 1, "arcmin": 60, "east": 1, "north": 1, "west": -1, "south": -1}
    offsets = re.findall(r"([\d.]+) (arcsec|arcmin) (\w+)", warning)
    found = [float(number) * sizes[unit] * sizes[way] for number, unit, way in offsets]
    assert found == pytest.approx([east, north], rel=0.05)
    assert 1 < float(re.search(r"([\d.]+) Jy", warning)[1]) < 2.1


def test_a_coarse_cell(small_ms):
    assert "cell" in kinds(diagnosis_of(small_ms, [], imsize=32, cell=6).warnings)


def test_warnings_reach_the_log_without_a_report(small_ms, tmp_path, casa_logfile):
    parameters = {"imsize": 32, "cell": "6arcsec", "niter": 2, "nchan": 1}
    summary = thyperairi(vis=str(small_ms), imagename=str(tmp_path / "out"), **parameters)
    (warning,) = (text for text in summary["warnings"] if KINDS["cell"] in text)
    assert re.search(rf"WARN.*{re.escape(warning)}", casa_logfile.read_text())
