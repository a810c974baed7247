"""A caller's arrays of visibilities, checked, and with those that cannot be used left out."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.neighbours import SAME_LENGTH
from casa_hyperairi.engine.data.pieces import UNKNOWN, Labels, labelled
from casa_hyperairi.engine.imaging.arguments import numbers, require_shape
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_TO_FLAG = "Give them a weight of 0 to leave them out."


@dataclass(frozen=True)
class ObservedArrays:
    """Rows with something to image, in channels of rising frequency. No array is the caller's."""

    uvw: Vector
    """(rows, 3) in metres."""
    frequencies: Vector
    """(channels,) in Hz."""
    data: NDArray[np.complex64]
    """(rows, channels) in Jy, and 0 where the weight is."""
    weight: NDArray[np.float32]
    """(rows, channels) in units of `weight_unit`."""
    weight_unit: float
    """The largest weight given. Dividing by it makes the result independent of their scale."""
    labels: Labels


def checked_observation(
    uvw: ArrayLike,
    frequencies: ArrayLike,
    visibilities: ArrayLike,
    weights: ArrayLike | None,
    antennas: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> ObservedArrays:
    """Return the observation, or raise an error that says what is wrong with an array."""
    metres, hertz = _checked_uvw(uvw), _checked_frequencies(frequencies)
    data = numbers("visibilities", visibilities, "Jy", kinds="iufc")
    require_shape("visibilities", data, (len(metres), len(hertz)), "(rows of uvw, frequencies)")
    weight = _checked_weights(weights, data.shape)
    for given in (visibilities, weights):
        if isinstance(given, np.ma.MaskedArray):
            weight[np.ma.getmaskarray(given)] = 0
    _refuse("weights", ~((weight >= 0) & (weight < np.inf)), "negative, NaN or infinite")
    _refuse("visibilities", (weight > 0) & ~np.isfinite(data), "NaN or infinite")
    _refuse("uvw", weight.any(axis=1) & ~np.isfinite(metres).all(axis=1), "NaN or infinite")
    _drop_blanks(metres, data, weight)
    if data.dtype.kind != "c":
        log.warning("The visibilities are real, so the image is symmetric about its centre.")
    unit = float(weight.max())
    kept = np.ix_(np.flatnonzero(weight.any(axis=1)), np.argsort(hertz, kind="stable"))
    relative = (weight[kept] / unit).astype(np.float32)
    usable = np.where(relative > 0, data[kept], 0).astype(np.complex64)
    rows = kept[0][:, 0]
    labels = _labels(metres, rows, antennas, times)
    return ObservedArrays(metres[rows], hertz[kept[1][0]], usable, relative, unit, labels)


def _labels(
    uvw: Vector, rows: NDArray[np.intp], antennas: ArrayLike | None, times: ArrayLike | None
) -> Labels:
    """Return those of some `rows`. Without antennas, a baseline is known by its length in space."""
    if (antennas is None) != (times is None):
        raise ParameterError("antennas and times go together. Give both, or neither.")
    if antennas is None:
        lengths = np.log(np.linalg.norm(uvw[rows], axis=1))
        return labelled(0.0, (lengths - lengths.min()) // SAME_LENGTH, UNKNOWN)
    pairs, seconds = numbers("antennas", antennas, kinds="iu"), numbers("times", times, "s")
    require_shape("antennas", pairs, (len(uvw), 2), "(rows of uvw, 2)")
    require_shape("times", seconds, (len(uvw),), "(rows of uvw,)")
    if not ((pairs[rows] >= 0) & (pairs[rows] < UNKNOWN)).all():
        raise ParameterError(f"antennas must be numbers from 0 to {UNKNOWN - 1}.")
    if not np.isfinite(seconds[rows]).all():
        raise ParameterError("times must all be finite, in seconds.")
    return labelled(seconds[rows], *pairs[rows].T)


def _checked_uvw(uvw: ArrayLike) -> Vector:
    metres = numbers("uvw", uvw, "m").astype(np.float64)
    if metres.ndim != 2 or metres.shape[1] != 3 or not len(metres):
        hint = " Transpose it." if metres.ndim == 2 and len(metres) == 3 else ""
        raise ParameterError(
            f"uvw has the shape {metres.shape}, and must be (rows, 3) with at least one row.{hint}"
        )
    return metres


def _checked_frequencies(frequencies: ArrayLike) -> Vector:
    hertz = np.atleast_1d(numbers("frequencies", frequencies, "Hz")).astype(np.float64)
    if hertz.ndim != 1 or not len(hertz):
        raise ParameterError(
            f"frequencies has the shape {hertz.shape}, and must be (channels,) with at least one."
        )
    if not ((hertz > 0) & (hertz < np.inf)).all():
        raise ParameterError("frequencies must all be finite and above 0, in Hz.")
    return hertz


def _checked_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Vector:
    if weights is None:
        return np.ones(shape)
    weight = numbers("weights", weights).astype(np.float64)
    require_shape("weights", weight, shape, "that of visibilities")
    return weight


def _refuse(name: str, bad: Any, fault: str) -> None:
    if bad.any():
        first = ", ".join(map(str, np.unravel_index(bad.argmax(), bad.shape)))
        raise ParameterError(
            f"{name} is {fault} in {np.count_nonzero(bad):,} place(s), of which the first is "
            f"[{first}]. {_TO_FLAG}"
        )


def _drop_blanks(uvw: Vector, data: NDArray[Any], weight: Vector) -> None:
    """Leave out what the task does: exact zeros, and autocorrelations."""
    if not weight.any():
        raise ParameterError("weights are all 0 or masked, so there is nothing to image.")
    blank = (weight > 0) & ((data == 0) | ~uvw[:, :2].any(axis=1, keepdims=True))
    weight[blank] = 0
    if not weight.any():
        raise ParameterError(
            "All the visibilities are exactly 0, or have u = v = 0 in uvw, so there is nothing "
            "to image."
        )
    if blank.any():
        log.warning("Dropped %d visibilities that are exactly 0 or have u = v = 0.", blank.sum())
