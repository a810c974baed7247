"""The headers that ImageWriter writes, as CASA's own tool reads them."""

import math
from contextlib import closing

import numpy as np
import pytest

from casa_hyperairi.casa.images.files import Header, ImageWriter, common_beam, open_image
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.beam import Beam

ARCSEC = math.pi / 648000
CHANNELS = 3


def write(path, majors_by_stokes):
    tool = load_casatools().coordsys().newcoordsys(direction=True, spectral=True, stokes=["I", "V"])
    coordinates = tool.torecord()
    tool.done()
    for stokes, majors in enumerate(majors_by_stokes):
        beams = [Beam(major * ARCSEC, ARCSEC, 0.3) for major in majors]
        header = Header((4, 4, CHANNELS), coordinates, beams=beams, history=["made"], stokes=stokes)
        with closing(ImageWriter(path, header)) as writer:
            for channel in (2, 0, 1):
                writer.put(channel, np.full((4, 4), channel, np.float32), np.eye(4, k=channel) == 0)
            writer.finish()


@pytest.mark.parametrize(
    "majors", [([2], [2]), ([2], [3]), ([2, 3, 4], [5, 6, 7]), ([2, 3, 4], [5])], ids=str
)
def test_each_plane_has_its_beam_and_leaves_no_history(tmp_path, majors):
    write(path := tmp_path / "a.image", majors)
    expected = [np.broadcast_to(row, CHANNELS) for row in majors]
    with closing(load_casatools().image()) as image:
        image.open(str(path), cache=False)
        found = [[image.restoringbeam(c, s)["major"]["value"] for c in range(3)] for s in (0, 1)]
        assert ("beams" not in image.restoringbeam()) == (majors == ([2], [2]))
        assert image.history(False)[1:] == ["made"]
    np.testing.assert_allclose(found, expected)
    with open_image(path, "imagename", "V") as reader:
        found = [reader.beam(channel).major / ARCSEC for channel in range(CHANNELS)]
    np.testing.assert_allclose(found, expected[1])


@pytest.mark.parametrize("held", [1, 32, 1000])
def test_planes_may_come_in_any_order(tmp_path, monkeypatch, held):
    monkeypatch.setattr("casa_hyperairi.casa.images.files._HELD_PIXELS", held)
    write(path := tmp_path / "a.image", ([], []))
    with open_image(path, "imagename", "V") as reader:
        for channel in range(CHANNELS):
            pixels, valid = reader.plane(channel)
            assert (pixels == channel).all()
            np.testing.assert_array_equal(valid, np.eye(4, k=channel) == 0)


def test_the_common_beam_of_a_cross_is_a_circle():
    beam = common_beam([Beam(3 * ARCSEC, ARCSEC, 0), Beam(3 * ARCSEC, ARCSEC, math.pi / 2)])
    assert (beam.major / ARCSEC, beam.minor / ARCSEC) == pytest.approx((3, 3), rel=0.01)
