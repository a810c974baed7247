"""Planes as the solver gets them: exact, and the same however they are read."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ms_factory import Source, Window, make_ms, set_cells
from ms_imaging import channels_of, layout_of

from casa_hyperairi.casa.ms import planes
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.engine.data import visibilities
from casa_hyperairi.errors import HyperAiriError

WIDE = {"imsize": [64, 48], "cell": "400arcsec", "gridder": "wgridder", "specmode": "mvc"}


@pytest.fixture(scope="module")
def wide_ms(tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "wide.ms"
    windows = [Window(1.2e8, 1e7, 3), Window(1.3e8, 1e7, 3)]
    make_ms(path, [Source(2.0, 400 * 25, 400 * -15)], windows, noise=1e-3, extent=300.0)
    set_cells(path, "FLAG", (0, 1, slice(None, None, 7)), True)
    return path


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(visibilities, "batch_size", lambda grid: 100)


def point(flux=2.0):
    model = np.zeros((64, 48), np.float32)
    model[32 - 25, 24 - 15] = flux
    return model


def summary(channels):
    images = [(c.dirty, c.psf, c.residual(point(1.0), 3)) for c in channels]
    numbers = [(c.sumwt, c.beam, c.digest, c.plane.operator.norm, c.plane.noise) for c in channels]
    return np.array(images).tobytes(), numbers, [c.plane.frequency for c in channels]


def test_the_true_sky_leaves_noise_where_the_convolution_does_not(wide_ms):
    for channel in channels_of(wide_ms, solve=True, weighting="briggs", **WIDE):
        plane = channel.plane
        assert plane.operator.exact_residual(point(), 1).std() == pytest.approx(plane.rms, rel=0.25)
        assert (plane.dirty - plane.operator.apply(point())).std() > 100 * plane.rms


def test_without_w_the_convolution_is_the_operator(small_ms):
    plane = channels_of(small_ms, solve=True, imsize=[33, 40], weighting="briggs")[0].plane
    model = np.random.default_rng(0).random((33, 40), np.float32) ** 20
    expected = plane.dirty - plane.operator.exact_residual(model, 1)
    np.testing.assert_allclose(plane.operator.apply(model), expected, atol=2e-4 * expected.max())


def test_threads_and_streaming_change_no_bit(wide_ms, small_batches, tmp_path):
    layout = layout_of(wide_ms, weighting="briggs", **WIDE)
    expected = summary(read_planes(layout, range(4)).channels)
    with read_planes(layout, range(4), nthreads=9, memory=20000, scratch=tmp_path) as reading:
        assert reading.store.spilled > 20000
        assert summary(reading.channels) == expected
    assert not list(tmp_path.iterdir())


def test_batches_add_up_to_the_whole(wide_ms, request):
    whole = channels_of(wide_ms, weighting="uniform", **WIDE)[1]
    request.getfixturevalue("small_batches")
    batched = channels_of(wide_ms, weighting="uniform", **WIDE)[1]
    np.testing.assert_allclose(batched.dirty, whole.dirty, atol=1e-5)
    assert batched.rms == pytest.approx(whole.rms)


def test_a_scratch_folder_that_fails_is_named(small_ms, tmp_path):
    with pytest.raises(HyperAiriError, match=r"scratch file in .*gone"):
        read_planes(layout_of(small_ms), [0], memory=0, scratch=tmp_path / "gone")


class TurnTaking:
    """Ranks as threads, of which one runs at a time, since casatools is not made for threads."""

    def __init__(self, rank, size, shared):
        self.rank, self.size = rank, size
        self._turn, self._barrier, self._values = shared

    def _everyones(self, value):
        self._values[self.rank] = value
        self._turn.release()
        self._barrier.wait(60)
        values = list(self._values)
        self._barrier.wait(60)
        self._turn.acquire()
        return values

    def sum(self, array):
        return sum(self._everyones(array))

    def gather(self, value):
        return self._everyones(json.loads(json.dumps(value)))


@pytest.mark.parametrize("per_plane", [True, False])
def test_a_share_of_the_planes_is_the_same_to_the_bit(wide_ms, per_plane):
    layout = layout_of(wide_ms, weighting="briggs", perchanweightdensity=per_plane, **WIDE)
    shares = [[0], [1, 2], [3], []]
    shared = (threading.Lock(), threading.Barrier(4), [None] * 4)

    def read(rank):
        with shared[0]:
            return read_planes(layout, shares[rank], TurnTaking(rank, 4, shared)).channels

    with ThreadPoolExecutor(4) as pool:
        channels = [channel for share in pool.map(read, range(4)) for channel in share]
    assert summary(channels) == summary(read_planes(layout, range(4)).channels)


def test_a_sample_has_the_shortest_baselines_and_the_models_values(wide_ms):
    channel = channels_of(wide_ms, **WIDE)[0]
    few, every = (channel.sample(point(), count) for count in (50, 10**6))
    assert 200 < len(few.data) < 300 < len(every.data)
    assert np.array_equal(np.sort(few.length)[:200], np.sort(every.length)[:200])
    misfit = np.abs(every.data - every.model) ** 2 * every.weight / 2
    assert misfit.mean() == pytest.approx(1, rel=0.15)


def test_other_settings_or_data_are_told_apart(small_ms, tmp_path):
    path = shutil.copytree(small_ms, tmp_path / "moved.ms")
    fingerprint = json.loads(json.dumps(layout_of(small_ms).fingerprint))
    assert layout_of(path).fingerprint == fingerprint
    for change in (
        {"cell": 1.9},
        {"antenna": "!3"},
        {"robust": 1},
        {"phasecenter": "180deg 41deg"},
    ):
        assert layout_of(path, **change).fingerprint != fingerprint
    set_cells(path, "DATA", (0, 2, 100), 3.0)
    ours, theirs = (channels_of(p, specmode="mvc") for p in (small_ms, path))
    assert [a.digest == b.digest for a, b in zip(ours, theirs, strict=True)] == [1, 1, 0, 1]


def test_memory_grows_with_pixels_and_planes(small_ms):
    small, large = (layout_of(small_ms, specmode="mvc", imsize=side) for side in (2048, 4096))
    assert list(small.visibilities) == [540] * 4
    assert planes.memory_needed(small, []) == 0
    assert planes.memory_needed(small, [0]) < planes.memory_needed(small, range(4))
    assert planes.memory_needed(large, [0]) == pytest.approx(
        4 * planes.memory_needed(small, [0]), rel=0.01
    )
