"""The learned priors: HyperAIRI's sliding window of three planes, and AIRI's single plane."""

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.parallel.band import Band
from casa_hyperairi.priors import inference
from casa_hyperairi.priors.band_spectra import BandSpectra
from casa_hyperairi.priors.compact import CompactNetwork
from casa_hyperairi.priors.prior import Schedule, State, Step
from casa_hyperairi.priors.shelf import load_shelf
from casa_hyperairi.priors.window import Side, network_inputs
from casa_hyperairi.solver.settings import PriorSettings
from casa_hyperairi.stopwatch import Stopwatch

TUNE = dict(shared=6, single=0, beam=0.0)


class LearnedPrior:
    """Denoises every plane with the network that its dynamic range selects."""

    schedule = Schedule()

    def __init__(self, band: Band, settings: PriorSettings, stopwatch: Stopwatch) -> None:
        self._band, self._settings, self._stopwatch = band, settings, stopwatch
        joint = settings.deconvolver == "hyperairi"
        windowed = joint and (band.size > 1 or settings.shelf is not None)
        self._spectra = BandSpectra(band, settings) if joint and band.size > 1 else None
        self._shelf = load_shelf(settings.shelf, 3 if windowed and not TUNE["single"] else 1)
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
        # Every run of eight iterations goes through all eight flips and turns, in random order.
        rng = np.random.default_rng([self._settings.seed, step.iteration // 8])
        symmetry = int(rng.permutation(8)[step.iteration % 8])

        def denoise(k: int) -> None:
            plane, index = band.planes[k], band.mine.start + k
            level = float(step.noise[index])
            peak = float(step.model[k].max()) or float(plane.dirty.max())
            network = self._shelf.select(level, peak)
            beam = plane.beam_pixels
            if self._spectra and isinstance(network, CompactNetwork):
                level *= _shared_noise(band.size, step.floor)
                beam = beam ** TUNE["beam"] * float(band.beam_pixels.min()) ** (1 - TUNE["beam"])
            with self._stopwatch("denoiser"):
                lower, upper = self._sides(row[k], row[k + 2], index, step.noise)
                inputs = network_inputs(network, lower, noisy[k], upper, level)
                output = inference.denoise(
                    network,
                    inputs,
                    step.headroom,
                    beam,
                    (symmetry + 3 * index) % 8,
                    self._settings.facetsize,
                )
                np.multiply(output, level, out=denoised[k])

        with inference.torch_settings(band.threads_per_plane):
            band.map(denoise, range(len(noisy)))
        return denoised

    def _sides(
        self, below: Image | None, above: Image | None, index: int, noise: Vector
    ) -> tuple[Side | None, Side | None]:
        """Describe the neighbours of plane `index` of the band."""
        lower = upper = None
        if self._spectra and below is not None:
            ratio = float(noise[index - 1] / noise[index])
            lower = Side(below, self._spectra.gain(index - 1), ratio)
        if self._spectra and above is not None:
            ratio = float(noise[index + 1] / noise[index])
            upper = Side(above, 1 / self._spectra.gain(index), ratio)
        return lower, upper

    def state(self) -> State:
        return self._spectra.state() if self._spectra else State()

    def restore(self, state: State) -> None:
        if self._spectra:
            self._spectra.restore(state)


def _shared_noise(planes: int, floor: float) -> float:
    """Return the noise of coupled planes over that of one.

    Thermal noise averages down over planes. What a residual holds beyond it is mostly common to
    them, and does not.
    """
    thermal = floor**-2
    return float(np.sqrt(1 - thermal + thermal / min(planes, TUNE["shared"])))
