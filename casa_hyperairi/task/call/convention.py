"""Which of tclean's kinds of product a call names. What is run for it may differ."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from casa_hyperairi.casa.ms.request import MOSAIC_GRIDDERS
from casa_hyperairi.errors import ParameterError

MOST_TERMS = 9
"""tclean names its Taylor terms with one digit."""


@dataclass(frozen=True)
class Convention:
    nterms: int = 0
    """The number of Taylor terms, if deconvolver='mtmfs' was named for a continuum."""
    sky_spectra: bool = False
    """specmode='mvc' or a mosaic was named, so the maps of the band are freed of the primary beam's
    spectrum. Under 'mfs' they hold it."""
    mfs: bool = False
    """specmode='mfs' was named."""
    dropin: bool = False
    """The call is to the drop-in tclean, and is to leave only what tclean would."""
    named: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The parameters as the user gave them."""

    @property
    def cleans(self) -> bool:
        """Whether the call asks for more than a dirty image."""
        return bool(self.named["niter"])


def named_convention(parameters: dict[str, Any], dropin: bool = False) -> Convention:
    """Read the parameters as the user gave them."""
    mfs, mvc = parameters["specmode"] in ("mfs", "cont"), parameters["specmode"] == "mvc"
    of_sky = mvc or parameters["gridder"] in MOSAIC_GRIDDERS
    if parameters["deconvolver"] != "mtmfs" or not (mfs or mvc):
        return Convention(0, of_sky, mfs, dropin, parameters)
    if not 1 <= parameters["nterms"] <= MOST_TERMS:
        raise ParameterError(f"nterms={parameters['nterms']} must be from 1 to {MOST_TERMS}.")
    return Convention(parameters["nterms"], of_sky, mfs, dropin, parameters)
