"""A wideband VLA observation of a known sky, after the recipe of Tang et al."""

import json
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa import simulator
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation import instrument
from casa_hyperairi.simulation.skies import make_sky
from casa_hyperairi.simulation.sky import TrueSky, log_ratios

_VLA_LATITUDE = 34.08
"""Degrees."""
_SUPERRESOLUTION = 1.5
"""The cell is this many times finer than the longest baseline needs at the top frequency."""
_RECORDS = ("truth.fits", "alpha.fits", "case.json")
_BANDLIMITED = "bandlimited.fits"

Draw: TypeAlias = Callable[[float, np.random.Generator], TrueSky]
"""From the natural beam's FWHM in pixels to a sky, in units of the noise of the band's image."""


def _option(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Simulation:
    """What to observe, and how. The fields are the options of `casa-hyperairi simulate`."""

    sky: str = _option("galaxy", "galaxy, points, empty, or a FITS image")
    size: int = _option(256, "pixels a side")
    nchan: int = _option(8, "channels, each of which is one plane of the true sky")
    bottom_ghz: float = _option(1.0, "frequency of the first channel")
    top_ghz: float = _option(1.7, "frequency of the last channel")
    field_deg: float = _option(
        0.0, "if set, scale the band until the image is this wide, which makes w strong"
    )
    dynamic_range: float = _option(1e4, "true peak over the image noise with Briggs 0")
    alpha: float = _option(-0.7, "flux-weighted spectral index, with S ~ nu**alpha")
    configs: str = _option("ac", "VLA configurations, one letter and one MeasurementSet each")
    dec: float = _option(30.0, "declination in degrees")
    hours: float = _option(6.0, "length of each track, centred on transit")
    integration: float = _option(60.0, "seconds a row")
    gain_error: float = _option(0.0, "rms of antenna gain errors, in amplitude and in radians")
    seed: int = _option(0, "seed of the sky, the gains and the noise")
    noise_seed: int = _option(0, "another number draws other gains and noise for the same sky")
    oversample: int = _option(
        3, "draw on pixels this many times finer, with points anywhere; 1 puts all on the pixels"
    )
    antennas: int = _option(simulator.ANTENNAS, "how many of the VLA's antennas observe")

    def __post_init__(self) -> None:
        for name, (holds, wanted) in self._rules().items():
            value = getattr(self, name)
            if not holds or (isinstance(value, float) and not math.isfinite(value)):
                raise ParameterError(f"{name}={value!r} cannot be simulated: it must be {wanted}.")

    def _rules(self) -> dict[str, tuple[bool, str]]:
        letters = set(self.configs.lower())
        return {
            "size": (self.size >= 16, "at least 16"),
            "nchan": (self.nchan >= 1, "at least 1"),
            "bottom_ghz": (self.bottom_ghz > 0, "positive"),
            "top_ghz": (self.top_ghz > self.bottom_ghz, "above bottom_ghz"),
            "field_deg": (0 <= self.field_deg <= 60, "between 0 and 60"),
            "dynamic_range": (self.dynamic_range > 1, "above 1"),
            "alpha": (abs(self.alpha) <= 10, "between -10 and 10"),
            "configs": (
                0 < len(letters) == len(self.configs) and letters <= set("abcd"),
                "some of the letters a, b, c and d, once each",
            ),
            "dec": (_VLA_LATITUDE - 90 < self.dec <= 90, "visible from the VLA: -55 to 90"),
            "hours": (
                0 < self.hours <= _hours_up(self.dec),
                f"positive, and at most the {_hours_up(self.dec):.1f} for which the field is up",
            ),
            "integration": (0 < self.integration <= 3600 * self.hours, "within the track"),
            "gain_error": (0 <= self.gain_error <= 1, "between 0 and 1"),
            "seed": (self.seed >= 0, "at least 0"),
            "noise_seed": (self.noise_seed >= 0, "at least 0"),
            "oversample": (self.oversample in range(1, 10, 2), "1, 3, 5, 7 or 9"),
            "antennas": (3 <= self.antennas <= simulator.ANTENNAS, "between 3 and 27"),
        }


def simulate(folder: str | Path, simulation: Simulation, draw: Draw | None = None) -> Case:
    """Write the MeasurementSets, the true sky and case.json into `folder`.

    `draw` takes the place of the simulation's `sky`, `alpha` and `dynamic_range`.
    An earlier case there is replaced once the new one is whole. Nothing else is overwritten.
    """
    folder = Path(folder).resolve()
    names = tuple(f"{letter.upper()}.ms" for letter in simulation.configs)
    files = _files(names, simulation.oversample)
    earlier = _check_free(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".simulating-", dir=folder) as scratch:
            case = _simulate(Path(scratch), names, simulation, draw)
            if _BANDLIMITED in earlier:
                (folder / _BANDLIMITED).unlink(missing_ok=True)
            for name in files:
                shutil.rmtree(folder / name, ignore_errors=True)
                Path(scratch, name).replace(folder / name)
    except OSError as error:
        raise DataError(f"The case cannot be written into {folder}: {error}") from error
    return replace(case, folder=folder)


def _files(names: tuple[str, ...], oversample: int) -> tuple[str, ...]:
    return (*names, *[_BANDLIMITED] * (oversample > 1), *_RECORDS)


def _simulate(folder: Path, names: tuple[str, ...], wanted: Simulation, draw: Draw | None) -> Case:
    track_options = wanted.nchan, wanted.dec, wanted.hours, wanted.integration, wanted.antennas
    tracks = [
        simulator.observe(folder / name, letter, *track_options)
        for name, letter in zip(names, wanted.configs.lower(), strict=True)
    ]
    uvw = np.concatenate([track.uvw for track in tracks])
    frequencies, width, cell_arcsec = _band_and_cell(uvw, wanted)
    grid = Grid((wanted.size,) * 2, (math.radians(cell_arcsec / 3600),) * 2)
    sky, dynamic_range, tau = _sky_and_noise(wanted, draw, uvw, frequencies, grid)
    signal = instrument.visibilities(sky, uvw, frequencies, grid, dynamic_range)
    gain_rng, noise_rng = np.random.default_rng([wanted.seed, wanted.noise_seed]).spawn(2)
    ends = np.cumsum([len(track.uvw) for track in tracks])[:-1]
    for name, track, part in zip(names, tracks, np.split(signal, ends), strict=True):
        part *= instrument.gains(track, wanted.gain_error, gain_rng)[:, None]
        simulator.record(
            folder / name, part.astype(np.complex64).__getitem__, frequencies, width, tau, noise_rng
        )
    figures = tuple(frequencies.tolist()), dynamic_range, tau, len(uvw), wanted.oversample
    case = Case(folder, names, wanted.size, cell_arcsec, *figures)
    _write_truth(case, sky, wanted.dec, width)
    case.save()
    return case


def _sky_and_noise(
    wanted: Simulation, draw: Draw | None, uvw: Vector, frequencies: Vector, grid: Grid
) -> tuple[TrueSky, float, float]:
    """Return a sky whose brightest pixel holds 1 Jy, its dynamic range, and the noise `tau`."""
    rng, middle = np.random.default_rng(wanted.seed), frequencies[len(frequencies) // 2]
    image_noise = instrument.image_noise(uvw, middle, grid)
    if draw is None:
        depth = wanted.dynamic_range
        sky = make_sky(wanted.sky, wanted.size, depth, wanted.alpha, rng, wanted.oversample)
        return sky.scaled(1 / sky.peak(frequencies)), depth, 1 / (depth * image_noise)
    sky = draw(instrument.natural_beam(uvw, middle, grid), rng)
    sigma = 1 / sky.peak(frequencies)
    tau = sigma * math.sqrt(2 * len(uvw) * len(frequencies))
    return sky.scaled(sigma), 1 / (tau * image_noise), tau


def _band_and_cell(uvw: NDArray[np.float64], wanted: Simulation) -> tuple[Vector, float, float]:
    """Return the frequencies and channel width in Hz, and the cell in arcseconds."""
    frequencies = 1e9 * np.linspace(wanted.bottom_ghz, wanted.top_ghz, wanted.nchan)
    width = 1e9 * (wanted.top_ghz - wanted.bottom_ghz) / max(1, wanted.nchan - 1)
    longest = np.hypot(uvw[:, 0], uvw[:, 1]).max() * frequencies[-1] / LIGHT_SPEED
    cell_deg = math.degrees(0.5 / (_SUPERRESOLUTION * longest))
    scale = cell_deg * wanted.size / wanted.field_deg if wanted.field_deg else 1.0
    if cell_deg / scale * wanted.size > 60.001:
        raise ParameterError(
            f"size={wanted.size} spans over 60 degrees at these frequencies. Raise them, lower "
            "size, or choose a larger configuration."
        )
    return frequencies * scale, width * scale, float(f"{3600 * cell_deg / scale:.4g}")


def _write_truth(case: Case, sky: TrueSky, declination: float, width: float) -> None:
    cell, centre = case.cell_arcsec / 3600, case.imsize // 2 + 1
    axes = [
        ("RA---SIN", simulator.RIGHT_ASCENSION, -cell, centre, "deg"),
        ("DEC--SIN", declination, cell, centre, "deg"),
        ("FREQ", case.freqs[0], width, 1, "Hz"),
    ]
    logs = log_ratios(np.array(case.freqs))
    makers = {
        "truth.fits": lambda: np.array([sky.plane(log) for log in logs]),
        _BANDLIMITED: lambda: np.array([sky.bandlimited_plane(log) for log in logs]),
        "alpha.fits": sky.index,
    }
    for name in makers.keys() & _files((), case.oversample):
        pixels = makers[name]()
        unit = "Jy/pixel" if pixels.ndim == 3 else ""
        header = fits.Header({"BUNIT": unit, "RADESYS": "FK5", "EQUINOX": 2000.0})
        for number, axis in enumerate(axes[: pixels.ndim], 1):
            for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX", "CUNIT"), axis, strict=True):
                header[f"{key}{number}"] = value
        if pixels.ndim == 3:
            header["SPECSYS"] = "LSRK"
        fits.writeto(case.folder / name, np.ascontiguousarray(pixels.swapaxes(-1, -2)), header)


def _check_free(folder: Path, files: tuple[str, ...]) -> set[str]:
    """Return the files of an earlier case, and raise if any other would be replaced."""
    earlier: set[str] = set()
    if (record := folder / "case.json").exists():
        case = Case.load(folder)
        # Cases from other simulators can be scored too, and name no version.
        if "version" in json.loads(record.read_text()):
            earlier = set(_files(case.vis, case.oversample))
    for name in files:
        if (folder / name).exists() and name not in earlier:
            raise DataError(
                f"{folder / name} exists and is no part of a simulated case. Choose another folder."
            )
    return earlier


def _hours_up(declination: float) -> float:
    if not abs(declination) <= 90:
        return 0.0
    cosine = -math.tan(math.radians(_VLA_LATITUDE)) * math.tan(math.radians(declination))
    return 24 / math.pi * math.acos(min(1, max(-1, cosine)))
