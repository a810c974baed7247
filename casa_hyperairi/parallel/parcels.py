"""Sending each rank its own lists and dictionaries of arrays."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.parallel.layout import share

Item = TypeVar("Item")


def deliver(comm: Communicator, parcels: Mapping[int, Any]) -> dict[int, Any]:
    """Send each parcel to the rank that it is keyed by. Return mine, by sender. Collective.

    A parcel is what JSON can hold, and arrays. Tuples arrive as lists.
    """
    packed = {rank: _packed(parcel) for rank, parcel in parcels.items() if rank != comm.rank}
    sizes = comm.gather([len(packed.get(rank, ())) for rank in range(comm.size)])
    mine = {rank: theirs[comm.rank] for rank, theirs in enumerate(sizes)}
    # Two ranks exchange arrays of one length.
    lengths = {rank: max(size, sizes[comm.rank][rank]) for rank, size in mine.items()}
    outgoing: dict[int, NDArray[Any]] = {
        rank: np.frombuffer(packed.get(rank, b"").ljust(length), np.uint8)
        for rank, length in lengths.items()
        if length
    }
    arrived = {rank: _unpacked(x) for rank, x in comm.exchange(outgoing).items() if mine[rank]}
    return arrived | ({comm.rank: parcels[comm.rank]} if comm.rank in parcels else {})


def shared_out(comm: Communicator, work: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """Return on every rank the parcel `work(item)` of each item, made by one rank. Collective."""
    mine = [work(items[n]) for n in share(len(items), comm)]
    arrived = deliver(comm, dict.fromkeys(range(comm.size), mine))
    return [parcel for rank in sorted(arrived) for parcel in arrived[rank]]


def _packed(parcel: Any) -> bytes:
    """Return the length of a JSON text, that text, and the bytes of the arrays that it names."""
    arrays = []

    def named(array: NDArray[Any]) -> dict[str, Any]:
        arrays.append(array.tobytes())
        return {"dtype": dtype_to_descr(array.dtype), "shape": array.shape}

    text = json.dumps(parcel, default=named).encode()
    return b"".join([len(text).to_bytes(8), text, *arrays])


def _unpacked(packed: NDArray[Any]) -> Any:
    place = 8 + int.from_bytes(packed[:8].tobytes())

    def found(entry: dict[str, Any]) -> Any:
        nonlocal place
        if entry.keys() != {"dtype", "shape"}:
            return entry
        dtype = descr_to_dtype(entry["dtype"])
        first, place = place, place + dtype.itemsize * math.prod(entry["shape"])
        return packed[first:place].copy().view(dtype).reshape(entry["shape"])

    return json.loads(packed[8:place].tobytes(), object_hook=found)
