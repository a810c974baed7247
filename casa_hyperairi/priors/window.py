"""From a plane and its two neighbours to what a network takes."""

from typing import NamedTuple

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.priors.compact import CompactNetwork
from casa_hyperairi.priors.network_file import Network
from casa_hyperairi.priors.spectral_correction import pull, window_mean


class Side(NamedTuple):
    """A neighbouring plane."""

    image: Image
    gain: Image | float
    """The factor that takes it to the centre's frequency."""
    noise_ratio: float
    """Its noise over the centre's."""


def network_inputs(
    network: Network, below: Side | None, centre: Image, above: Side | None, level: float
) -> Cube:
    """Return the window's spectrally corrected mean, then the network's other images, over `level`.

    At an end of the band the plane stands in for its missing neighbour.
    """
    sides = [side or Side(centre, 1.0, 1.0) for side in (below, above)]
    if isinstance(network, CompactNetwork):
        pulls = (
            [pull(centre, *side) for side in sides]
            if network.channels == 3 or below or above
            else []
        )
        images = [window_mean(centre, pulls, level), *pulls][: network.channels]
    elif network.channels == 3:
        mean = sum((side.image * side.gain for side in sides), centre) / 3
        images = [mean, sides[0].image, centre, sides[1].image]
    else:
        images = [centre]
    inputs = np.stack(images, dtype=np.float32)
    inputs /= level
    return inputs
