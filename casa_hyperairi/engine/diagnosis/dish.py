"""What a run has to say of a single dish, or of the lack of one."""

from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.diagnosis.amplitudes import BRIGHT, Amplitudes, amplitudes, broad_flux
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.dish.scale import FluxScale
from casa_hyperairi.engine.terms.dish.term import DishTerm
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.units import flux_text

_SURE = 3.0
"""Standard errors."""
_NOTABLE = 0.05
"""The share by which flux scales, or a start's flux and the model's, must differ to matter."""
_PASSED = 0.1
"""The dish's amplitudes are shown at spacings of which its beam passes this much."""
_SHOWN = 2000
"""Visibilities, which are enough to fill the plot's bins."""


@dataclass(frozen=True)
class DishFit:
    """Means over the planes that have a map, on the image's pixels, in Jy per beam of the dish."""

    data: Image
    """Less what the beam brings in from sky that the model does not cover."""
    residual: Image


def dish_fit(band: Band, solution: Solution) -> DishFit | None:
    """Collective."""
    if not (count := band.gather(bool(plane.dish) for plane in band.planes).sum()):
        return None
    models = solution.whole()

    def left(k: int, share: float) -> Image:
        if (dish := band.planes[k].dish) is None:
            return np.zeros(band.shape, np.float32)
        cells_in_beam = 1 / dish.cells.filtered(_impulse(dish), dish.beam).max()
        return dish.cells.spread(dish.left(share * models[k]) * cells_in_beam / count)

    return DishFit(band.total(lambda k: left(k, 0)), band.total(lambda k: left(k, 1)))


def _impulse(dish: DishTerm) -> Image:
    return np.pad(np.ones((1, 1), np.float32), [(0, side - 1) for side in dish.cells.shape])


def with_dish(
    curves: Amplitudes, dish: DishTerm, term: Interferometer, sample: Sample
) -> Amplitudes:
    """Add the amplitudes that the array would measure of the dish's sky at the dish's spacings."""
    sample = sample.only(np.arange(len(sample.data))[:: max(1, len(sample.data) // _SHOWN)])
    longest = np.hypot(*dish.cells.waves)[abs(dish.beam) > _PASSED].max()
    longest /= dish.cells.step[0] * term.grid.cell[0]
    lengths = longest * np.random.default_rng(0).uniform(0.1, 1, len(sample.data))
    short = replace(sample, uvw=sample.uvw * (lengths / sample.length)[:, None])
    seen = amplitudes(term.predicted(short, Sky(dish.as_model())))
    return replace(curves, dish_baseline=seen.binned_baseline, dish_data=seen.binned_model)


def scale_warning(scale: FluxScale | None, asked: float | None) -> str:
    """`asked` is the user's factor."""
    if scale is None:
        return ""
    if not (scale.usable and scale.fitted and scale.error):
        rough = f" They suggest {scale.fitted:.2f} +- {scale.error:.2f}." if scale.fitted else ""
        return (
            "The spacings of the dish and the array do not overlap enough to compare their flux "
            f"scales, so the dish's is taken as it is.{rough} Give sdfactor if you know it."
        ) * (asked is None)
    if abs(scale.fitted - (asked or 1)) < max(_SURE * scale.error, _NOTABLE):
        return ""
    fate = "That was applied." if asked is None else f"sdfactor={asked:g} was applied instead."
    return (
        "The flux scales of the dish and the array differ: where both measure the same spacings, "
        f"the map must be multiplied by {scale.fitted:.3f} +- {scale.error:.3f}. {fate}"
    )


def lost_start_warning(start: Image, model: Image, term: Interferometer, sample: Sample) -> str:
    """Say if a model lacks flux of its start that is too smooth for any baseline to hold."""
    total = float(start.sum(dtype=float))
    lost = min(total - model.sum(dtype=float), broad_flux(sample, start, term.grid))
    if lost <= max(_NOTABLE * abs(total), BRIGHT * term.rms):
        return ""
    return (
        f"The broad flux of startmodel was lost: {flux_text(lost)} of its {flux_text(total)}. A "
        "start is forgotten where no baseline holds it. Give a single dish's map as sdimage."
    )
