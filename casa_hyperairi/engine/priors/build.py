"""From settings to a prior. torch and the wavelets are imported only when they are needed."""

from casa_hyperairi.engine.priors.learned.built_in import BuiltInDenoiser, needs_torch
from casa_hyperairi.engine.priors.learned.denoiser import FunctionDenoiser
from casa_hyperairi.engine.priors.learned.prior import LearnedPrior
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.stopwatch import Stopwatch

SMALLEST_FACET = 16
"""Pixels. A smaller facet would be nearly all halo."""


def check_prior(settings: PriorSettings) -> None:
    """Raise now what `build_prior` would raise after the data are read."""
    if settings.facetsize is not None and settings.facetsize < SMALLEST_FACET:
        raise ParameterError(
            f"facetsize={settings.facetsize} is too small. "
            f"Give at least {SMALLEST_FACET} pixels, or 0 to have it chosen."
        )
    if settings.deconvolver in ("hyperusara", "usara"):
        return
    if settings.device not in ("auto", "cpu"):
        from casa_hyperairi.engine.priors.learned.device import choose_device

        choose_device(settings.device)
    if settings.shelf is not None:
        from casa_hyperairi.engine.priors.learned.shelf import load_shelf

        load_shelf(settings.shelf, 3 if settings.deconvolver == "hyperairi" else 1)


def build_prior(band: Band, settings: PriorSettings, stopwatch: Stopwatch | None = None) -> Prior:
    """Return the prior of `settings.deconvolver`. Collective."""
    if settings.deconvolver in ("hyperusara", "usara"):
        from casa_hyperairi.engine.priors.sara.prior import SaraPrior

        return SaraPrior(band, settings.deconvolver == "hyperusara", stopwatch)
    stopwatch = stopwatch or Stopwatch()
    if settings.denoiser is not None:
        return LearnedPrior(band, settings, FunctionDenoiser(settings.denoiser), stopwatch)
    # A lone plane has no neighbours, and of the built-in networks AIRI's is trained for that.
    windowed = settings.deconvolver == "hyperairi" and (band.size > 1 or settings.shelf is not None)
    if needs_torch(settings):
        return _on_torch(band, settings, stopwatch, windowed)
    denoiser, signed = (
        BuiltInDenoiser(name, band.threads_per_plane, settings.facetsize)
        for name in ("hyperairi" if windowed else "airi", "signed")
    )
    return LearnedPrior(band, settings, denoiser, stopwatch, signed=signed)


def _on_torch(band: Band, settings: PriorSettings, stopwatch: Stopwatch, windowed: bool) -> Prior:
    from casa_hyperairi.engine.priors.learned.device import torch_settings
    from casa_hyperairi.engine.priors.learned.shelf import ShelfDenoiser, load_shelf, signed_shelf

    shelf = load_shelf(settings.shelf, 3 if windowed else 1)
    denoiser = ShelfDenoiser(shelf, settings)
    signed = None if settings.shelf else ShelfDenoiser(signed_shelf(), settings)
    return LearnedPrior(
        band,
        settings,
        denoiser,
        stopwatch,
        torch_settings,
        signed=signed,
        steady=shelf.nonexpansive,
    )
