"""The learned priors: HyperAIRI's sliding window of three planes, and AIRI's single plane."""

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.priors import inference
from casa_hyperairi.engine.priors.band_spectra import BandSpectra
from casa_hyperairi.engine.priors.compact import CompactNetwork
from casa_hyperairi.engine.priors.prior import Schedule, State, Step
from casa_hyperairi.engine.priors.schedule import ANNEALING_DEGREE, last_headroom
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.priors.shelf import load_shelf
from casa_hyperairi.engine.priors.spectral_correction import CONTINUUM_LIMIT, LINE_LIMIT
from casa_hyperairi.engine.priors.window import Side, network_inputs
from casa_hyperairi.stopwatch import Stopwatch

MOST_SHARED = 6
"""The most planes over which the denoiser counts on noise to average down."""


class LearnedPrior:
    """Denoises every plane with the network that its dynamic range selects."""

    def __init__(self, band: Band, settings: PriorSettings, stopwatch: Stopwatch) -> None:
        self._band, self._settings, self._stopwatch = band, settings, stopwatch
        joint = settings.deconvolver == "hyperairi"
        self.schedule = Schedule(
            last_headroom=last_headroom(ANNEALING_DEGREE),
            least_settling=20,
            most_settling=100,
            tolerance=2e-3,
            tether=0.3,
            checked_by="band" if joint and settings.continuum else "plane",
        )
        self._spectra = BandSpectra(band, settings) if joint and band.size > 1 else None
        # A lone plane has no neighbours, and of the built-in networks AIRI's is trained for that.
        windowed = joint and (band.size > 1 or settings.shelf is not None)
        self._shelf = load_shelf(settings.shelf, 3 if windowed else 1)
        device = inference.choose_device(settings.device)
        for network in self._shelf.networks:
            inference.prepare(network, device)

    def __call__(self, noisy: Cube, step: Step) -> Cube:
        band, denoised = self._band, self._band.zeros()
        below = above = None
        if self._spectra:
            with self._stopwatch("spectra"):
                self._spectra.update(noisy, step)
            below, above = band.borders(noisy)
        row = [below, *noisy, above]

        def fill(k: int) -> None:
            with self._stopwatch("denoiser"):
                sides = self._sides(row[k], row[k + 2], band.mine.start + k, step.noise)
                denoised[k] = self._denoise(k, noisy[k], sides, step)

        with inference.torch_settings(band.threads_per_plane):
            band.map(fill, range(len(noisy)))
        return denoised

    def _denoise(self, k: int, centre: Image, sides: list[Side | None], step: Step) -> Image:
        band, settings = self._band, self._settings
        plane, index = band.planes[k], band.mine.start + k
        level, beam = float(step.noise[index]), plane.beam_pixels
        network = self._shelf.select(level, float(step.model[k].max()) or float(plane.dirty.max()))
        if self._spectra and settings.continuum and isinstance(network, CompactNetwork):
            level *= _shared_noise(band.size, step.floor)
            beam = float(band.beam_pixels.min())
        limit = CONTINUUM_LIMIT if settings.continuum else LINE_LIMIT
        inputs = network_inputs(network, centre, sides, level, limit)
        symmetry = _symmetry(settings.seed, step.iteration, index)
        output = inference.denoise(
            network, inputs, step.headroom, beam, symmetry, settings.facetsize
        )
        return output * level

    def _sides(
        self, below: Image | None, above: Image | None, index: int, noise: Vector
    ) -> list[Side | None]:
        """Describe the neighbours of plane `index` of the band."""
        lower = upper = None
        if self._spectra and below is not None:
            ratio = float(noise[index - 1] / noise[index])
            lower = Side(below, self._spectra.gain(index - 1), ratio)
        if self._spectra and above is not None:
            ratio = float(noise[index + 1] / noise[index])
            upper = Side(above, np.reciprocal(self._spectra.gain(index)), ratio)
        return [lower, upper]

    def state(self) -> State:
        return self._spectra.state() if self._spectra else State()

    def restore(self, state: State) -> None:
        if self._spectra:
            self._spectra.restore(state)


def _symmetry(seed: int, iteration: int, plane: int) -> int:
    """Draw a flip and turn. Eight iterations use all eight, and neighbours use different ones."""
    order = np.random.default_rng([seed, iteration // 8]).permutation(8)
    return (int(order[iteration % 8]) + 3 * plane) % 8


def _shared_noise(planes: int, floor: float) -> float:
    """Return the noise of coupled planes over that of one.

    Thermal noise averages down over planes. What a residual holds beyond it is mostly common to
    them, and does not.
    """
    thermal = floor**-2
    return float(np.sqrt(1 - thermal + thermal / min(planes, MOST_SHARED)))
