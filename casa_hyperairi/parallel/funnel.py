"""Planes brought to rank 0 one at a time, since a CASA image can have only one writer."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from casa_hyperairi.engine.communicator import Communicator


def funnel(
    comm: Communicator,
    indices: Sequence[int],
    make: Callable[[int], NDArray[Any]],
    write: Callable[[int, NDArray[Any]], None],
) -> None:
    """Call `write(indices[i], make(i))` for every rank's planes. Collective.

    `make` runs on the plane's owner and `write` on rank 0. Ranks make their i-th planes at the
    same time, so planes do not arrive in the order of the band.
    """
    owned: list[list[int]] = comm.gather([int(index) for index in indices])
    for turn in range(max(map(len, owned))):
        mine = make(turn) if turn < len(indices) else None
        for rank, theirs in enumerate(owned):
            if turn < len(theirs) and (plane := comm.fetch(mine, rank)) is not None:
                write(theirs[turn], plane)
