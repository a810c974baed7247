"""The search for emission, where much of an image is not of the sky."""

import numpy as np
from scipy import ndimage

from casa_hyperairi.engine.solver.search.detector import Detector, broad_noise

X, Y = np.indices((800, 800)) - 400


def test_the_blank_round_a_mosaic_does_not_make_its_noise_pass_for_emission():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(X.shape), 1.5)
    image = (noise / noise.std() * (np.hypot(X, Y) < 280)).astype(np.float32)
    shares = broad_noise(np.exp(-(X**2 + Y**2) / 9)[328:473, 328:473])
    detect = Detector(beam=5.0, sidelobes=0.0, annealing=False)
    assert detect(image, shares, signed=False).mean() < 0.005
    image[380:420, 380:420] += 1.2
    assert detect(image, shares, signed=False)[49:51, 49:51].all()
