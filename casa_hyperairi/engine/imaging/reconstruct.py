"""The engine's public call."""

import logging
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.calibration.settings import FEWEST_ANTENNAS, Mode, SelfCal, interval_of
from casa_hyperairi.engine.data.pieces import UNKNOWN, Labels
from casa_hyperairi.engine.diagnosis.checks import diagnose
from casa_hyperairi.engine.imaging.arguments import (
    MOST_THREADS,
    choice,
    numbers,
    optional_count,
    pixel_grid,
    positive,
    real,
    require_shape,
    whole,
)
from casa_hyperairi.engine.imaging.gridding import grid_channels, spectral_axis, weighting_scheme
from casa_hyperairi.engine.imaging.observation import checked_observation
from casa_hyperairi.engine.imaging.reconstruction import Reconstruction, assemble
from casa_hyperairi.engine.priors.build import build_prior, check_prior
from casa_hyperairi.engine.priors.learned.built_in import needs_torch
from casa_hyperairi.engine.priors.settings import Deconvolver, PriorSettings
from casa_hyperairi.engine.revisers.window import takes_insets
from casa_hyperairi.engine.rounds import solve_given
from casa_hyperairi.engine.solver.problem import Given
from casa_hyperairi.engine.solver.safeguards.roster import SAFEGUARDS
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_RUNAWAY = 1e12
"""Pixels of so many times the noise level come from a divergence, not from a sky."""


def reconstruct(
    uvw: ArrayLike,
    frequencies: ArrayLike,
    visibilities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    imsize: int | tuple[int, int],
    cell: float | tuple[float, float],
    nchan: int | None = None,
    continuum: bool = True,
    weighting: str = "natural",
    robust: float = 0.5,
    sigma: float | None = None,
    deconvolver: Deconvolver = "hyperairi",
    denoiser: Callable[[Image, float], Image] | None = None,
    shelf: str | Path | None = None,
    signed: bool | Literal["auto"] = "auto",
    mask: ArrayLike | None = None,
    without: Collection[str] = (),
    niter: int | None = None,
    tolerance: float | None = None,
    accelerate: bool = True,
    noisescale: float = 1.0,
    seed: int = 0,
    device: str = "auto",
    nthreads: int = 0,
    antennas: ArrayLike | None = None,
    times: ArrayLike | None = None,
    baddata: Literal["drop", "keep"] = "drop",
    selfcal: Mode = "none",
    solint: str | float = "auto",
) -> Reconstruction:
    r"""Reconstruct a cube of the sky from visibilities, as `thyperairi` does from an MS.

    Each plane :math:`x` is measured as :math:`y = \Phi x + n`, with

    .. math:: (\Phi x)(u, v, w) = \sum_{l, m} x(l, m)\, e^{2 \pi i (u l + v m + w (n - 1))}

    for :math:`l` to the east and :math:`m` to the north. With the imaging weights :math:`W`, the
    cube is a fixed point of the forward-backward iteration

    .. math:: x \leftarrow D_\sigma(x + \gamma\, \mathrm{Re}\, \Phi^H W (y - \Phi x))

    where the denoiser :math:`D_\sigma` sees each plane with its neighbours in frequency.

    Args:
        uvw: Baselines of shape (rows, 3) in metres, with a MeasurementSet's signs.
        frequencies: Shape (channels,) in Hz, in any order.
        visibilities: Complex, of shape (rows, channels), in Jy. Masked ones are left out.
        weights: Shape (rows, channels), in proportion to 1 / variance; 0 leaves a visibility out.
            By default all are 1.
        imsize: Pixels a side, or (nx, ny). The phase centre is at (nx // 2, ny // 2).
        cell: The side of a pixel in radians, or (dx, dy).
        nchan: Planes to split the band into. None or -1 chooses for a continuum, and otherwise
            takes one for each channel.
        continuum: Whether spectra are smooth, as with `specmode='mvc'`. False suits lines.
        weighting: 'natural', 'uniform', 'briggs' or another of the task's.
        robust: For Briggs's weighting, from -2 (uniform) to 2 (natural).
        sigma: The standard deviation in Jy of the real part of a visibility whose weight is 1.
            By default it is measured in each plane, so the weights' scale does not matter.
        deconvolver: 'hyperairi', 'airi', 'hyperusara' or 'usara'.
        denoiser: A function `f(image, sigma)` that returns an image, in place of the networks.
            Both images have the shape (nx, ny), and they and `sigma` are in Jy/pixel.
        shelf: The task's: other networks than the built-in ones.
        signed: Whether the sky may be negative. 'auto' allows it where the data clearly demand it.
        mask: True where the model may be other than zero, of shape (nx, ny) or (planes, nx, ny).
        without: Names from `SAFEGUARDS` to leave out.
        niter: A cap on iterations. None or -1 runs to convergence, and 0 gives the dirty image.
        tolerance: The relative change of the model that counts as converged. None chooses.
        accelerate: False is the paper's plain iteration, with no momentum or annealing.
        noisescale: A factor on :math:`\sigma`. Above 1 gives a smoother model.
        seed: Of the networks' random flips and turns.
        device: Where the networks run: 'auto', 'cpu', 'cuda' or 'cuda:N'.
        nthreads: 0 takes every core, but calls a `denoiser` from the caller's thread alone.
        antennas: Shape (rows, 2): the numbers of each row's two antennas. Without them a baseline
            is known by its length, and no bad antenna or scan can be found.
        times: Shape (rows,) in seconds. They go with `antennas`.
        baddata: 'drop' leaves out data that no sky can explain, and warns. 'keep' only warns.
        selfcal: 'auto', 'p' or 'ap' solves antenna gains with the sky, and needs `antennas`.
        solint: Seconds over which a gain is constant, or one of the task's words.

    Returns:
        The model, [plane, x, y] in Jy/pixel with x to the west and y to the north, and the other
        images and figures of the run. No argument is changed, and no file is written.

    Raises:
        ParameterError: An array or a parameter cannot be used. It is also a `ValueError`.
        HyperAiriError: The iteration diverges even with short steps.
    """
    grid, nchan = pixel_grid(imsize, cell), optional_count("nchan", nchan, 1)
    sigma = None if sigma is None else positive("sigma", sigma)
    threads = whole("nthreads", nthreads, 0, MOST_THREADS) or _cores()
    solver = _solver_settings(niter, tolerance, accelerate, noisescale, signed, without)
    solver = replace(solver, drops_bad_data=choice("baddata", baddata, ("drop", "keep")) == "drop")
    with _warnings() as warnings:
        prior = _prior_settings(deconvolver, continuum, denoiser, shelf, device, seed)
        observation = checked_observation(uvw, frequencies, visibilities, weights, antennas, times)
        solver = replace(solver, selfcal=_selfcal(selfcal, solint, observation.labels))
        axis = spectral_axis(observation.frequencies, nchan, continuum)
        scheme = weighting_scheme(weighting, robust, axis, observation.weight_unit)
        support = _support(mask, (len(axis.frequencies), *grid.shape))
        insets = takes_insets(prior, solver)
        channels = grid_channels(observation, axis, grid, scheme, sigma, threads, insets)
        live = [channel for channel in channels if not channel.blank]
        planes = [channel.plane for channel in live if channel.plane]
        band = Band(planes, grid.shape, nthreads=threads if denoiser is None else nthreads or 1)
        support = None if support is None else support[[channel.index for channel in live]]
        given = Given(band, lambda part, _: build_prior(part, prior), solver, support=support)
        band, solution = solve_given(given)
        fitted = {term.index: term for term in band.terms}
        if solver.niter != 0:
            for warning in diagnose(band, solution, settings=solver).warnings:
                log.warning("%s", warning)
    # Weights that are divided by their density have lost their unit.
    unit = 1.0 if weighting in ("uniform", "superuniform", "briggsabs") else observation.weight_unit
    return assemble(
        solution, band, [fitted.get(c.index, c) for c in channels], axis, grid, unit, warnings
    )


def _solver_settings(
    niter: Any, tolerance: Any, accelerate: Any, noisescale: Any, signed: Any, without: Any
) -> SolverSettings:
    names = [without] if isinstance(without, str) or not np.iterable(without) else without
    return SolverSettings(
        niter=optional_count("niter", niter, 0),
        tolerance=None if tolerance in (None, -1) else real("tolerance", tolerance, 0),
        accelerate=choice("accelerate", accelerate, (True, False)),
        noisescale=positive("noisescale", noisescale),
        signed=choice("signed", signed, ("auto", True, False)),
        without=frozenset(choice("without", name, SAFEGUARDS) for name in names),
    )


def _selfcal(mode: Any, solint: Any, labels: Labels) -> SelfCal:
    asked = SelfCal(choice("selfcal", mode, get_args(Mode)), interval_of(solint))
    antennas, least = (
        np.union1d(labels["first"], labels["second"]),
        FEWEST_ANTENNAS + (mode == "ap"),
    )
    if mode != "none" and (UNKNOWN in antennas or len(antennas) < least):
        raise ParameterError(
            f"selfcal={mode!r} needs antennas and times, of {least} antennas or more."
        )
    return asked


def _prior_settings(
    deconvolver: Any, continuum: Any, denoiser: Any, shelf: Any, device: Any, seed: Any
) -> PriorSettings:
    learned = "sara" not in choice("deconvolver", deconvolver, get_args(Deconvolver))
    if denoiser is not None and not callable(denoiser):
        raise ParameterError(f"denoiser={denoiser!r} must be a function f(image, sigma).")
    if not isinstance(shelf, str | os.PathLike | None):
        raise ParameterError(f"shelf={shelf!r} must be a name or a path.")
    if (denoiser is not None) + bool(shelf) + (not learned) > 1:
        raise ParameterError(
            "denoiser, shelf and a SARA deconvolver each name a prior. Give only one of them."
        )
    settings = PriorSettings(
        deconvolver=deconvolver,
        continuum=choice("continuum", continuum, (True, False)),
        shelf=Path(shelf) if shelf else None,
        device=str(device) if learned and denoiser is None else "cpu",
        seed=whole("seed", seed, 0),
        denoiser=None if denoiser is None else partial(_finite, denoiser),
    )
    settings = _with_tried_device(settings)
    check_prior(settings)
    return settings


def _finite(denoiser: Callable[[Image, float], Image], image: Image, sigma: float) -> Image:
    """Call a user's denoiser, and blame it for a NaN unless the iteration has run away."""
    sane = np.abs(image).max() < _RUNAWAY * sigma
    result = np.asarray(denoiser(image, float(sigma)))
    if sane and result.dtype.kind == "f" and not np.isfinite(result).all():
        raise ParameterError("denoiser returned NaN or infinite pixels for a finite image.")
    return result


def _with_tried_device(settings: PriorSettings) -> PriorSettings:
    if not needs_torch(settings):
        return settings
    from casa_hyperairi.engine.priors.learned.device import choose_device

    return replace(settings, device=str(choose_device(settings.device)))


def _support(mask: ArrayLike | None, shape: tuple[int, ...]) -> Mask | None:
    if mask is None:
        return None
    support = np.nan_to_num(numbers("mask", mask)) != 0
    meaning, wanted = ("(planes, nx, ny)", shape) if support.ndim > 2 else ("(nx, ny)", shape[1:])
    require_shape("mask", support, wanted, meaning)
    if not support.any():
        raise ParameterError("mask is false everywhere, which leaves the model no pixel.")
    return np.broadcast_to(support, shape)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Collector(logging.Handler):
    def __init__(self, shown_by: logging.Handler | None) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []
        self._shown_by = shown_by

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings.append(record.getMessage())
        if self._shown_by:
            self._shown_by.handle(record)


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Yield the list of the package's warnings, which are still shown as they would have been."""
    logger = logging.getLogger("casa_hyperairi")
    level = logger.level
    collector = _Collector(None if logger.hasHandlers() else logging.lastResort)
    logger.addHandler(collector)
    logger.setLevel(min(logging.WARNING, logger.getEffectiveLevel()))
    try:
        yield collector.warnings
    finally:
        logger.setLevel(level)
        logger.removeHandler(collector)
