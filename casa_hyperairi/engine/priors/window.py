"""From a plane and its two neighbours to what a network takes."""

from collections.abc import Sequence

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.compact import CompactNetwork
from casa_hyperairi.engine.priors.denoiser import Side as Side
from casa_hyperairi.engine.priors.network_file import Network
from casa_hyperairi.engine.priors.spectral_correction import CONTINUUM_LIMIT, pull


def network_inputs(
    network: Network,
    centre: Image,
    neighbours: Sequence[Side | None],
    level: float,
    limit: float = CONTINUUM_LIMIT,
) -> Cube:
    """Return the window's spectrally corrected mean, then the network's other images, over `level`.

    `neighbours` are the planes below and above. At an end of the band the plane itself stands in.
    """
    below, above = sides = [side or Side(centre, 1.0, 1.0) for side in neighbours]
    if network.channels == 1:
        images = [centre]
    elif isinstance(network, CompactNetwork):
        pulls = [pull(centre, *side, limit * level) for side in sides]
        images = [sum(pulls, centre), *pulls]
    else:
        mean = np.asarray((below.image * below.gain + centre + above.image * above.gain) / 3)
        images = [mean, below.image, centre, above.image]
    inputs = np.stack(images, dtype=np.float32)
    inputs /= level
    return inputs
