"""Data that no sky can explain are named and left out, and real signal never is."""

import re

import numpy as np
import pytest
from toy_errors import (
    FIRST,
    FLUX,
    RMS,
    SECOND,
    SKY,
    SLOT,
    UVW,
    image,
    sound,
    through,
    wander,
    warning_with,
)
from toy_tracks import NOISE

from casa_hyperairi.engine.data.flags import Flags
from casa_hyperairi.engine.revisers import bad_data

BAD = "no sky can explain"
LENGTHS = np.linalg.norm(UVW, axis=1)
MIDDLE = np.argsort(LENGTHS)[len(LENGTHS) // 2]


def junk(size):
    return size * NOISE * np.exp(2j * np.pi * np.random.default_rng(5).random(sound().shape))


def rows(chosen):
    return chosen[:, None] & np.ones(4, bool)


FAULTS = {
    "16 wild samples": (np.arange(4 * len(UVW)).reshape(-1, 4) % 499 == 7, 300),
    "antenna 4 from 600 to 900 s": (
        rows(((FIRST == 4) | (SECOND == 4)) & (abs(SLOT - 12.5) < 3)),
        40,
    ),
    f"baseline {FIRST[MIDDLE]}&{SECOND[MIDDLE]} from 0 to 1740 s": (
        rows((FIRST[MIDDLE] == FIRST) & (SECOND[MIDDLE] == SECOND)),
        100,
    ),
    "all antennas from 1200 to 1260 s": (rows((SLOT == 20) | (SLOT == 21)), 30),
    "the channels at 1250000000 Hz": (np.tile(np.arange(4) == 2, (len(UVW), 1)), 15),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_kind_of_fault_is_named_and_leaves_the_image_of_the_rest(name):
    hit, size = FAULTS[name]
    result = image(sound() + hit * junk(size))
    assert f"were left out: {name}." in warning_with(result, BAD)
    assert result.residual_rms[0] < 1.15 * result.rms[0]
    assert result.flux[0] == pytest.approx(FLUX, rel=0.02)


def test_data_that_were_taken_back_are_not_left_out_again(monkeypatch, caplog):
    found, find = [], bad_data.find_bad_data

    def wavering(band, skies):
        found.append(found[0] if found else find(band, skies))
        return found[0] if len(found) % 2 else Flags()

    monkeypatch.setattr(bad_data, "find_bad_data", wavering)
    hit, size = FAULTS["antenna 4 from 600 to 900 s"]
    with caplog.at_level("INFO", "casa_hyperairi"):
        result = image(sound() + hit * junk(size), without="noise_floor")
    assert caplog.text.count("No sky explains") == caplog.text.count("Taking back") == 1
    assert warning_with(result, "not noise-like")


def test_kept_data_are_named_as_the_cause():
    hit, size = FAULTS["16 wild samples"]
    result = image(sound() + hit * junk(size), baddata="keep", without="noise_floor")
    assert "were kept" in warning_with(result, BAD)
    assert "Bad data make up" in warning_with(result, "not noise-like")
    assert result.sumwt == image(sound(), niter=0).sumwt


def test_wild_samples_are_found_without_antenna_numbers():
    hit, size = FAULTS["16 wild samples"]
    result = image(sound() + hit * junk(size), antennas=None, times=None)
    assert "16 wild samples" in warning_with(result, BAD)


def test_sound_data_keep_their_weights_and_need_no_trial():
    result, dirty = image(sound()), image(sound(), niter=0)
    assert result.warnings == [] and result.depth["basis"] == "thermal"
    np.testing.assert_array_equal(result.psf, dirty.psf)


SIGNALS = {
    "a maser": sound([(-10, -12, 3.0)], 0) * (np.arange(4) == 1),
    "a flare": sound([(-10, -12, 3.0)], 0) * (SLOT == 9)[:, None],
    "bright short baselines": 50 * np.exp(-((LENGTHS / LENGTHS.min()) ** 2))[:, None],
    "a source outside": sound([(70, 40, 2.0)], 0),
    "ordinary gain errors": through(np.exp(1j * wander(3, 0.3)), sound(noise=0)) - sound(noise=0),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_what_a_sky_or_a_gain_explains_is_never_dropped(name):
    rescuers = ["outside", "noise_floor", "variation", "faint_flux", "convex_start"]
    result = image(sound() + SIGNALS[name], without=rescuers)
    assert result.residual_rms[0] > 2 * result.rms[0]
    assert not warning_with(result, BAD)


def test_a_residual_names_only_the_cause_that_was_measured():
    flickering = sound() + sound(SKY[:1], 0) * 0.1 * np.sin(SLOT)[:, None]
    own = np.random.default_rng(0).normal(0, 0.1, (12, 12, 2)).view(complex)[FIRST, SECOND]
    for data, words in [
        (through(np.exp(1j * wander(0, 0.2)), sound()), "antennas' gains would explain"),
        (flickering, "varies in time"),
        (sound() * (1 + own), "The cause is not known"),
    ]:
        warning = warning_with(image(data, without="variation"), "not noise-like")
        assert words in warning and "real noise" in warning


def test_a_source_that_varies_is_imaged_at_its_mean():
    result = image(sound() + sound(SKY[:1], 0) * (0.4 * SLOT / SLOT.max() - 0.2)[:, None])
    ends = re.search(r"from (\d+) mJy to (\d+) mJy", warning_with(result, "source varies in time"))
    assert [int(flux) for flux in ends.groups()] == pytest.approx([400, 600], rel=0.02)
    assert result.flux[0] == pytest.approx(FLUX, abs=20 * RMS + 0.01)
    assert result.residual_rms[0] < 2 * result.rms[0]
