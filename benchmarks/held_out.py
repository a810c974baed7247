"""Reconstructions of procedural skies that training never drew. Weights are chosen by these.

    python benchmarks/held_out.py [--shelf FILE] [--planes 4] [--longer 10]

The solver runs with its defaults. With --longer it runs again for that many times the iterations,
with no tether, and the table gives what that changes.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ledger import print_table
from numpy.random import Generator
from scipy import fft

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.image.blur import FULL_REACH, FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.report.scores import snr
from casa_hyperairi.training import skies
from casa_hyperairi.training.coverage import Coverage, random_coverages
from casa_hyperairi.training.disks import disk_scene

SEED, SIZE = 987654, 96
KINDS = ("pixel", "fine", "sparse", "faint", "points", "gains", "signed", "noise", "disks")
WITHOUT = frozenset({"points", "outside", "cores"})
"""Components need visibilities, and these problems have none."""


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--shelf", type=Path)
    options.add_argument("--planes", type=int, default=1)
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options.add_argument("--count", type=int, default=6, help="skies of each kind")
    options.add_argument("--longer", type=int, default=0)
    args = options.parse_args(argv)
    means = {
        kind: np.mean([_measure(kind, n, args) for n in range(args.count)], axis=0).tolist()
        for kind in args.kinds
    }
    header = ["Sky", "SNR at the beam", "SNR", "logSNR", "Flux"]
    header += [f"Change of {name}" for name in header[1:] if args.longer]
    print_table(header, ([kind, *(f"{x:.2f}" for x in row)] for kind, row in means.items()))
    print("The flux of 'noise' is the model's over the noise of one beam.")
    return means


def _measure(kind: str, number: int, args: argparse.Namespace) -> list[float]:
    band, truth = _problem(kind, number, args.planes)
    prior = PriorSettings("hyperairi" if args.planes > 1 else "airi", shelf=args.shelf)
    signed = kind == "signed"
    first = solve(band, build_prior(band, prior), SolverSettings(signed=signed, without=WITHOUT))
    scores = _scores(first.model, truth, band)
    if not args.longer:
        return scores
    niter, without = args.longer * first.iterations, WITHOUT | {"tether"}
    settings = SolverSettings(niter=niter, tolerance=0.0, signed=signed, without=without)
    later = _scores(solve(band, build_prior(band, prior), settings).model, truth, band)
    return [*scores, *np.subtract(later, scores)]


def _scores(model: Cube, truth: Cube, band: Band) -> list[float]:
    if not truth.any():
        return [np.nan, np.nan, np.nan, float(abs(model).sum() / band.rms.sum())]
    width = band.beam_pixels.mean() / FWHM_PER_SIGMA
    smooth = [blur(x, width, mirror=True, reach=FULL_REACH) for x in (model, truth)]
    flux = float(abs(smooth[0]).sum() / abs(smooth[1]).sum())
    return [snr(*smooth), snr(model, truth), snr(np.arcsinh(model), np.arcsinh(truth)), flux]


def _problem(kind: str, number: int, planes: int) -> tuple[Band, Cube]:
    """Return a band in units of the heuristic noise, and its band-limited sky."""
    rng = np.random.default_rng([SEED, KINDS.index(kind), number])
    frequencies = list(np.geomspace(0.8, 1.25, planes))
    coverages = random_coverages(rng, SIZE, frequencies)
    while coverages[0].sparse != (kind == "sparse") or coverages[-1].beam_pixels > 12:
        coverages = random_coverages(rng, SIZE, frequencies)
    rms = float(np.sqrt([coverage.norm for coverage in coverages]).mean() / planes**0.5)
    sky = _sky(rng, kind, coverages[-1].beam_pixels, rms)
    while kind != "noise" and not sky.any():
        sky = _sky(rng, kind, coverages[-1].beam_pixels, rms)
    alpha, _ = skies.random_spectrum(rng, abs(sky) / (abs(sky).max() or 1))
    truth = np.array([sky * f ** (alpha - alpha.mean() - 0.7) for f in frequencies], np.float32)
    observed = [
        _observe(rng, k, 1e9 * frequencies[k], truth[k], coverages[k], kind == "gains")
        for k in range(planes)
    ]
    return Band(observed, (SIZE, SIZE)), truth


def _sky(rng: Generator, kind: str, beam: float, rms: float) -> Image:
    if kind == "noise":
        return np.zeros((SIZE, SIZE), np.float32)
    if kind == "pixel":
        return skies.random_sky(rng, SIZE) * skies.log_uniform(rng, 1e3, 3e4)
    if kind == "faint":
        return skies.faint_cloud(rng, SIZE) * (rng.uniform(1, 3) * rms / (1.13 * beam**2))
    if kind == "points":
        spots = rng.uniform(3, SIZE - 4, (14, 2))
        return sum(skies.point(SIZE, *at)[1] * rms * skies.log_uniform(rng, 3, 40) for at in spots)
    peak = skies.log_uniform(rng, 30, 3000)
    if kind == "disks":
        return disk_scene(rng, SIZE, peak, beam)[1]
    scene = skies.random_scene(rng, SIZE, peak, beam, rms, kind == "sparse")
    return (skies.signed_scene(rng, scene) if kind == "signed" else scene)[1]


def _observe(
    rng: Generator, index: int, frequency: float, sky: Image, coverage: Coverage, gains: bool
) -> Plane:
    def filtered(image: Image, transfer: Image) -> Image:
        spectrum = fft.rfft2(image, (2 * SIZE, 2 * SIZE)) * transfer
        return fft.irfft2(spectrum)[:SIZE, :SIZE] * coverage.norm

    psf = fft.fftshift(fft.irfft2(coverage.transfer)) * coverage.norm
    convolve = PsfConvolution(psf.astype(np.float32), (SIZE, SIZE))
    noise = filtered(rng.standard_normal((2 * SIZE, 2 * SIZE)), coverage.noise_amplitude)
    rms, errors = float(noise.std()), filtered(sky, coverage.gain_error)
    if gains:
        noise += errors * min(0.15, 6 * rms / errors.std())
    dirty = (convolve(sky) + noise).astype(np.float32)

    def residual(model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
        return dirty - convolve(model)

    operator = NormalOperator(convolve, residual, coverage.norm)
    return Plane(index, frequency, dirty, operator, 1.0, rms, coverage.beam_pixels)


if __name__ == "__main__":
    main()
