"""Checkpoints survive kills and full disks, and refuse to resume another run."""

import itertools
import json
import os
import resource
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from toy_band import toy_band

from casa_hyperairi.engine.priors.prior import State
from casa_hyperairi.engine.solver import checkpoint as module
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.errors import DataError

FINGERPRINT = {"robust": 0.5, "data": {"rows": 7, "sumwt": [1.0, float("nan")]}, "imsize": (3, 4)}


@pytest.fixture(scope="module")
def band():
    return toy_band((0, 2, 3))


@pytest.fixture
def checkpoint(tmp_path, band):
    return Checkpoint(tmp_path / "it's é.checkpoint", FINGERPRINT, band)


def state(number):
    rng = np.random.default_rng(number)
    planes = {"model": rng.random((3, 24, 21), np.float32), "count": np.arange(3) + number}
    return State(planes, {"lit": rng.random(5) > 0.5}, {"number": number, "list": [0.1, None]})


def holds(checkpoint, number):
    stored, expected = checkpoint.load(), state(number)
    arrays = stored.planes | stored.shared
    return stored.scalars == expected.scalars and all(
        np.array_equal(arrays[name], array) and arrays[name].dtype == array.dtype
        for name, array in (expected.planes | expected.shared).items()
    )


def test_the_latest_state_comes_back_and_older_ones_go(checkpoint):
    assert checkpoint.load() is None and not checkpoint.path.exists()
    for number in range(3):
        checkpoint.save(state(number))
        assert holds(checkpoint, number)
        assert len(list(checkpoint.path.rglob("*.npz"))) == 4
    checkpoint.discard()
    assert checkpoint.load() is None and not checkpoint.path.exists()


def save_and_die(checkpoint, saved, line):
    """Save in a child process that dies, without clean-up, at the given line of the save."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    lines = itertools.count()

    def trace(frame, event, argument):
        if frame.f_code.co_filename != module.__file__:
            return None
        if next(lines) == line:
            os._exit(9)
        return trace

    try:
        sys.settrace(trace)
        checkpoint.save(saved)
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_moment_leaves_the_old_state_or_the_new(checkpoint):
    kept, seen = 0, set()
    checkpoint.save(state(kept))
    for line in itertools.count(1, 3):
        code = save_and_die(checkpoint, state(line), line)
        kept = line if holds(checkpoint, line) else kept
        assert holds(checkpoint, kept)
        seen.add((code, kept == line))
        if code != 9:
            break
    assert seen == {(9, False), (9, True), (0, True)}


@pytest.mark.parametrize("room", [0, 1000, 5000])
def test_a_refused_write_keeps_the_earlier_state(checkpoint, room):
    checkpoint.save(state(1))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(DataError, match="cannot be written"):
            checkpoint.save(replace(state(2), scalars={"history": "x" * 6000}))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert holds(checkpoint, 1)
    assert len(list(checkpoint.path.iterdir())) == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"robust": 0.0}, "robust was 0.5 and is now 0.0"),
        ({"data": {"rows": 8, "sumwt": [1.0, float("nan")]}}, "data rows was 7 and is now 8"),
        ({"mask": "m"}, "mask was None and is now 'm'"),
    ],
)
def test_other_settings_are_named(checkpoint, band, change, words):
    checkpoint.save(state(1))
    other = Checkpoint(checkpoint.path, FINGERPRINT | change, band)
    assert other.mismatch().endswith(f": {words}.")
    with pytest.raises(DataError, match="restart=False"):
        other.load()


def test_other_planes_are_noticed_but_rounding_is_not(checkpoint, band):
    checkpoint.save(state(1))
    assert "planes" in Checkpoint(checkpoint.path, FINGERPRINT, toy_band((0, 1, 3))).mismatch()
    assert holds(Checkpoint(checkpoint.path, FINGERPRINT | {"robust": 0.5 + 1e-9}, band), 1)


def test_another_format_version_is_refused(checkpoint):
    checkpoint.save(state(1))
    path = checkpoint.path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    with pytest.raises(DataError, match="format version 99"):
        checkpoint.load()


@pytest.mark.parametrize("name", ["manifest.json", "a/plane-2.npz", "a/shared.npz"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:190] + b[191:]])
def test_damage_is_reported_and_can_be_saved_over(checkpoint, name, damage):
    checkpoint.save(state(1))
    path = checkpoint.path / name
    path.write_bytes(damage(path.read_bytes()) + b"?")
    with pytest.raises(DataError, match="damaged"):
        checkpoint.load()
    checkpoint.save(state(2))
    assert holds(checkpoint, 2)


def test_pickled_arrays_are_not_loaded(checkpoint):
    checkpoint.save(state(1))
    np.savez(checkpoint.path / "a/shared.npz", objects=np.array([{}]))
    with pytest.raises(DataError, match="damaged"):
        checkpoint.load()


def test_saves_fall_due_by_the_clock(tmp_path, band, monkeypatch):
    now = 0.0
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now))
    checkpoint = Checkpoint(tmp_path, {}, band, interval=60)
    assert not checkpoint.due()
    now = 61.0
    assert checkpoint.due()
    checkpoint.save(state(1))
    assert not checkpoint.due()
