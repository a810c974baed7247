"""The two kinds of output channel, which have one interface."""

from typing import TypeAlias

from casa_hyperairi.engine.terms.channel import Channel
from casa_hyperairi.engine.terms.mosaic.channel import MosaicChannel

AnyChannel: TypeAlias = Channel | MosaicChannel
