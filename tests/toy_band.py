"""A small deconvolution problem with unequal planes, which needs no MeasurementSet."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.engine.priors.prior import Schedule, State
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.parallel.layout import share

STORED = Path(__file__).with_name("stored")
"""What earlier releases wrote."""
SHAPE = (24, 21)
RMS = 0.02


def toy_sky(index, shape=SHAPE):
    x, y = np.indices(shape)
    sky = 0.3 * np.exp(-((x - 9) ** 2 + (y - 12) ** 2) / 14) * (1 + 0.1 * index) ** -1.0
    sky[17, 5] += 1 + 0.05 * index
    return sky.astype(np.float32)


def toy_plane(index, shape=SHAPE, scale=1.0):
    rng = np.random.default_rng(index)
    uv = rng.normal(0, 0.12 * (1 + 0.1 * index), (400, 2))
    x, y = (np.exp(2j * np.pi * uv[:, k, None] * np.arange(-n, n)) for k, n in enumerate(shape))
    convolve = PsfConvolution(((x.T @ y).real / len(uv)).astype(np.float32), shape)
    errors = RMS * (rng.standard_normal(len(uv)) + 1j * rng.standard_normal(len(uv)))
    noise = ((x.T * errors) @ y).real[: shape[0], : shape[1]] / np.sqrt(len(uv))
    dirty = (scale * (convolve(toy_sky(index, shape)) + noise)).astype(np.float32)
    top = rng.random(shape, np.float32)
    for _ in range(40):
        top = convolve(top / np.linalg.norm(top))
    norm = 1.02 * float(np.linalg.norm(top))
    plane = Plane(
        index=index,
        frequency=1e9 * (1 + 0.1 * index),
        dirty=dirty,
        operator=NormalOperator(convolve, None, norm),
        noise=scale * RMS / norm**0.5,
        rms=scale * RMS,
        beam_pixels=3.0,
    )
    return with_data(plane, dirty)


def with_data(plane, dirty, exact=None):
    """Return the plane with another dirty image, and perhaps another exact operator."""

    def residual(model, nthreads=1, points=None):
        whole = model.copy()
        if points:
            points.deposit(whole)
        return dirty - (exact or plane.operator.apply)(whole)

    return replace(plane, dirty=dirty, operator=replace(plane.operator, exact_residual=residual))


class StandIn:
    """A prior whose answer is known."""

    def __init__(self, denoise, **schedule):
        self._denoise, self.schedule = denoise, Schedule(**schedule)

    def __call__(self, noisy, context):
        return np.array(self._denoise(noisy, context), np.float32)

    def state(self):
        return State()

    def restore(self, state):
        pass


def toy_band(indices=(0, 1, 3, 4, 5), comm=None, shape=SHAPE, scale=1.0, nthreads=1):
    comm = comm or Serial()
    planes = [toy_plane(indices[k], shape, scale) for k in share(len(indices), comm)]
    return Band(planes, shape, comm, nthreads)
