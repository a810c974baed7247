import base64
import io
import math

import matplotlib
import numpy as np
import pytest
from ms_factory import edit_column, make_ms
from pages import Page
from PIL import Image

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import restore
from casa_hyperairi.report.panels import Scale, SkyFigure
from casa_hyperairi.units import flux_text


def test_the_report_holds_every_picture_and_needs_no_other_file(summary):
    page = Page(f"{summary['imagename']}.report.html")
    assert len(page.sources) == 7
    for source in page.sources:
        png = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert np.asarray(Image.open(io.BytesIO(png)).convert("L")).std() > 10
    for words in ("Channel 2", "Spectral index", "Is it real?", "weighting = 'briggs'"):
        assert words in page.text
    assert flux_text(summary["flux"][1]) in page.text


def test_a_field_name_with_html_stays_text(summary, field_name):
    page = Page(f"{summary['imagename']}.report.html")
    assert field_name in page.text
    assert "script" not in page.tags


def test_a_dirty_cube_with_a_flagged_channel_and_the_users_style_left_alone(tmp_path):
    vis = make_ms(tmp_path / "flagged.ms", noise=0.05)
    edit_column(vis, "FLAG", lambda flag: flag | (np.arange(4) > 0)[:, None])
    parameters = {"imsize": [33, 20], "cell": ["2arcsec", "3arcsec"], "specmode": "cubedata"}
    with matplotlib.rc_context({"text.usetex": True}):
        thyperairi(
            vis=str(vis), imagename=str(tmp_path / "<b>"), niter=0, report=True, **parameters
        )
        assert matplotlib.rcParams["text.usetex"]
    page = Page(tmp_path / "<b>.report.html")
    assert page.text.count("no data") == 3
    assert "did not iterate" in page.text
    assert "<b>: 33" in page.text


def test_panels_have_east_to_the_left_and_the_beam_as_it_restores(summary):
    product = Product.open(summary["products"]["model"])
    cell, point = product.grid.cell, np.zeros(product.grid.shape, np.float32)
    beam, point[24, 24] = Beam(16 * cell[0], 4 * cell[0], math.radians(30)), 1
    image = restore(point, np.zeros_like(point), beam, beam, cell)
    sky = SkyFigure(product, columns=1)
    sky.add("", image, Scale.linear(0, 1, ""), beam)
    axes = sky.figure.axes[0]
    left, right = (axes.wcs.pixel_to_world_values(x, 24)[0] for x in (0, 47))
    assert left > right
    (ellipse,) = axes.patches
    outline = (ellipse.get_transform() - axes.transData).transform([[0, 0], [0, 1], [1, 0]])
    x, y = np.rint(outline[1:] - outline[0] + 24).astype(int).T
    assert axes.images[0].get_array().data[y, x] == pytest.approx(0.5, abs=0.15)


def test_a_colour_bar_has_an_arrow_where_the_map_goes_beyond_it():
    alpha = np.linspace(-0.9, -0.6, 100).reshape(10, 10)
    assert Scale.linear(-1, 0, "alpha").exceeded_by(alpha) == "neither"
    alpha[0, :2] = 0.5, np.nan
    assert Scale.linear(-1, 0, "alpha").exceeded_by(alpha) == "max"
    assert Scale.spanning(alpha, "alpha").exceeded_by(alpha) == "both"
