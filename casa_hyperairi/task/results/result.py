"""What a run found, ready to be written."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.data.flags import Flags
from casa_hyperairi.engine.diagnosis.checks import Diagnosis
from casa_hyperairi.engine.diagnosis.dish import DishFit
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.components import Components, Points
from casa_hyperairi.engine.image.sky import NO_POINTS, Sky
from casa_hyperairi.engine.solver.outcome import Correction, Progress, Validation
from casa_hyperairi.engine.spectra.maps import SpectralMaps
from casa_hyperairi.engine.spectra.taylor import inverse_hessian
from casa_hyperairi.engine.terms.dish.scale import FluxScale


@dataclass
class ChannelResult:
    """One channel of the cubes. Those that the run does not make are None on every channel."""

    index: int
    model: Image
    """The whole sky inside the image, with the deposit of `points`."""
    sumwt: float = math.nan
    """0 for a wholly flagged channel, whose images are zeros."""
    beam: Beam | None = None
    psf: Image | None = None
    residual: Image | None = None
    mask: Mask | None = None
    errors: Cube | None = None
    """Those of the draws, in Jy/pixel."""
    noise: float = math.nan
    """The final noise level of the prior, in Jy/pixel."""
    rms: float = math.nan
    """The residual rms that the measured noise explains, in Jy/beam."""
    points: Points = NO_POINTS
    """The components. They are at the same positions in every channel."""
    signed: Mask | bool = True
    """Which kernel deposited each."""

    @classmethod
    def of(cls, index: int, sky: Sky) -> "ChannelResult":
        return cls(index, sky.whole(), points=sky.points, signed=sky.signed)

    @property
    def sky(self) -> Sky:
        """The model in its exact form."""
        return Sky.from_whole(self.model, self.points, self.signed)

    @sky.setter
    def sky(self, sky: Sky) -> None:
        self.model, self.points, self.signed = sky.whole(), sky.points, sky.signed


@dataclass(frozen=True)
class BandImages:
    """The whole band in n Taylor terms, which are the first axis of each array."""

    model: Cube
    """n coefficients of the powers of x = frequency / reffreq - 1, in Jy/pixel."""
    residual: Cube | None
    """The weighted means of the first n powers of x times the planes."""
    psf: Cube
    """Likewise, for 2 n - 1 powers."""
    sumwt: Vector
    """The sums of the weights times those powers."""
    gain: Image
    """The primary beam that the terms hold."""
    beam: Beam
    components: Components | None = None
    """Those that are deposited in `model`, with their n coefficients."""

    def term(self, order: int) -> Sky:
        """Return a term of the model in its exact form."""
        if self.components is None:
            return Sky(self.model[order])
        points = self.components.plane(order)
        return Sky.from_whole(self.model[order], points, self.components.signed)

    @property
    def measured(self) -> int:
        """How many of the terms the planes can tell apart. The others are zero."""
        return int(np.count_nonzero(inverse_hessian(self.sumwt / self.sumwt[0]).diagonal()))


@dataclass(frozen=True)
class Result:
    """Only `channels` differs between ranks."""

    channels: list[ChannelResult]
    stop_reason: str = "niter"
    iterations: int = 0
    major_cycles: int = 0
    history: tuple[Progress, ...] = ()
    maps: SpectralMaps | None = None
    intensity: Sky | None = None
    """That of `maps`, in its exact form."""
    band_residual: Image | None = None
    """The residual at the reference frequency."""
    band: BandImages | None = None
    """If the call asks for tclean's images of the whole band."""
    start: list[ChannelResult] | None = None
    """With fullsummary, the channels before the first iteration."""
    diagnosis: Diagnosis | None = None
    model_is_stored: bool = False
    """The model is the earlier run's."""
    validation: Validation | None = None
    safeguards: tuple[str, ...] = ()
    """Those that changed something."""
    flags: Flags = field(default_factory=Flags)
    """The data that were left out, by the index of their channel."""
    reach: float = 1.0
    """That of the averaging, on which the numbers of flagged samples depend."""
    correction: Correction | None = None
    uncorrected: tuple[Image, Image] | None = None
    """With gains: the band's mean restored image without them and with them."""
    dish_scale: FluxScale | None = None
    dish_fit: DishFit | None = None
    """For the report."""
    sharpness: float | None = None
    """With draws: the width of the finest beam that they support, over that of the fitted one."""
    outlined: bool = False
    """The channels' masks are automatic ones already."""

    @property
    def gains(self) -> Gains | None:
        return self.correction if isinstance(self.correction, Gains) else None

    def without_channels(self) -> "Result":
        """Return it as a rank that owns no channel has it."""
        return replace(self, channels=[], start=self.start and [])
