"""The communicator over mpi4py, which sends only buffers and never waits for a rank that failed.

Every operation begins with a roll call in which each rank says what it is about to do. A rank that
has raised, or is exiting, answers the next roll call with that fact. So all ranks learn of it at
the same point, no message is left half sent, and the communicator can be used again.
"""

import json
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image
from casa_hyperairi.encoding import encode
from casa_hyperairi.engine.communicator import Communicator, Scalar
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.parallel.messages import describe_error, rebuild_error

MESSAGE_BYTES = 2**30
"""Longer arrays go in pieces, because MPI counts in 32 bits."""
CARD_BYTES = 240
"""What a rank says at a roll call goes in one message if it is no longer than this."""

EAGER_SECONDS = 5e-5
SLOWEST_BYTES_PER_SECOND = 1e9
"""A rank polls without sleeping for EAGER_SECONDS, and as long as its data take at this rate."""
LONGEST_NAP = 0.01
"""Seconds. A rank polls without pause for `EAGER_SECONDS`, and then yields its core."""

CARD = np.dtype([("operation", "<i8"), ("length", "<i8"), ("text", "u1", CARD_BYTES)])


class Operation(IntEnum):
    GATHER = 1
    SUM = 2
    EXCHANGE = 3
    FETCH = 4
    FINISH = 5
    FAIL = 6
    EXIT = 7


class RankFailed(BaseException):
    """Unwinds this rank because of an error on another. No `except Exception` may stop it."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(str(error))
        self.error = error


class MpiCommunicator:
    """A private copy of COMM_WORLD, for one thread at a time. Making one is collective."""

    def __init__(self) -> None:
        self.sent: Counter[str] = Counter()
        """Bytes that this rank has handed to MPI, by operation."""
        self._departed: int | None = None
        self._failure: RankFailed | None = None
        self._interrupted = self._talking = False
        self._comm, request = MPI.COMM_WORLD.Idup()
        self._wait([request])
        self.rank: int = self._comm.Get_rank()
        self.size: int = self._comm.Get_size()

    def gather(self, value: Any) -> list[Any]:
        with self._operation(Operation.GATHER, value) as values:
            return values

    def sum(self, array: NDArray[Scalar]) -> NDArray[Scalar]:
        total = np.require(array, requirements=["C", "W"])
        reduction = MPI.LOR if total.dtype == np.bool_ else MPI.SUM
        with self._operation(Operation.SUM, _form(total)) as forms:
            if any(form != forms[0] for form in forms):
                self._fail_together(HyperAiriError(f"Ranks tried to add unlike arrays: {forms}."))
            for piece in _pieces(total):
                self._wait([self._comm.Iallreduce(MPI.IN_PLACE, piece, reduction)], piece.nbytes)
            self.sent["sum"] += total.nbytes
        return total

    def exchange(self, borders: dict[int, Image]) -> dict[int, Image]:
        outgoing = {rank: np.ascontiguousarray(image) for rank, image in borders.items()}
        incoming = {rank: np.empty_like(image) for rank, image in outgoing.items()}
        offer = {str(rank): _form(image) for rank, image in outgoing.items()}
        with self._operation(Operation.EXCHANGE, offer) as offers:
            for rank, theirs in enumerate(offers):
                if any(offers[int(to)].get(str(rank)) != form for to, form in theirs.items()):
                    self._fail_together(HyperAiriError(f"Ranks offered unlike borders: {offers}."))
            self._transfer("exchange", outgoing, incoming)
        return incoming

    def fetch(self, array: NDArray[Any] | None, source: int) -> NDArray[Any] | None:
        if source == 0:
            return array if self.rank == 0 else None
        mine = np.require(array, requirements="C") if self.rank == source else None
        form = self.gather(None if mine is None else _form(mine))[source]
        # The buffer is made between two roll calls, where running out of memory is a plain error.
        plane = np.empty(*form) if self.rank == 0 else None
        with self._operation(Operation.FETCH, None):
            outgoing = {} if mine is None else {0: mine}
            self._transfer("fetch", outgoing, {} if plane is None else {source: plane})
        return plane

    def run(self, work: Callable[[Communicator], Any]) -> Any:
        """Return rank 0's `work(self)` on every rank, or raise everywhere what any rank raised."""
        self._failure, self._interrupted = None, False
        try:
            result = work(self)
            with self._operation(Operation.FINISH, result if self.rank == 0 else None) as results:
                return results[0]
        except RankFailed as failure:
            error = failure.error
        except BaseException as own:
            self._announce(own)
            raise
        raise error

    def close(self) -> None:
        """Wait for the other ranks to exit too. Any that is in a call, or begins one, raises."""
        if self._departed is None and not MPI.Is_finalized():
            self._roll_call(Operation.EXIT, None)

    def _announce(self, error: BaseException) -> None:
        """Tell the other ranks of `error`, which they then raise from their next operation."""
        if self._talking:
            traceback.print_exception(error)
            self._abort()
        if self._failure is None and self._departed is None:
            self._roll_call(Operation.FAIL, describe_error(error, self.rank))

    @contextmanager
    def _operation(self, operation: Operation, value: Any) -> Iterator[list[Any]]:
        """Give every rank's `value` to the body, once all are known to have come to it."""
        if self._failure:
            raise self._failure
        if self._departed is None:
            operations, values = self._roll_call(operation, value)
        if self._departed is not None:
            self._fail_together(
                HyperAiriError(
                    f"Rank {self._departed} has left the script. With parallel=True under mpiexec, "
                    "every rank must make the same calls."
                )
            )
        if Operation.FAIL in operations:
            self._fail_together(rebuild_error(values[operations.index(Operation.FAIL)]))
        if len(set(operations)) > 1:
            names = [Operation(code).name for code in operations]
            self._fail_together(HyperAiriError(f"The ranks are out of step, at {names}."))
        self._talking = True
        yield values
        self._talking = False
        if self._interrupted:
            self._interrupted = False
            interrupt = KeyboardInterrupt()
            raise RankFailed(interrupt) if operation == Operation.FINISH else interrupt

    def _fail_together(self, error: BaseException) -> NoReturn:
        """Raise an error that every rank has found at this point, so that none need be told."""
        self._talking, self._failure = False, RankFailed(error)
        raise self._failure

    def _roll_call(self, operation: Operation, value: Any) -> tuple[list[int], list[Any]]:
        text = np.frombuffer(encode(value), np.uint8)
        cards = np.zeros(self.size, CARD)
        cards["operation"][self.rank], cards["length"][self.rank] = operation, len(text)
        cards["text"][self.rank, : len(text)] = text[:CARD_BYTES]
        self._talking = True
        self._wait([self._comm.Iallgather(MPI.IN_PLACE, cards.view(np.uint8))])
        self.sent["roll call"] += CARD.itemsize
        lengths = cards["length"].tolist()
        texts = [card[:length] for card, length in zip(cards["text"], lengths, strict=True)]
        if max(lengths) > CARD_BYTES:
            joined = np.empty(sum(lengths), np.uint8)
            self._wait([self._comm.Iallgatherv(text, [joined, lengths])])
            self.sent["roll call"] += len(text)
            texts = np.split(joined, np.cumsum(lengths[:-1]))
        operations = cards["operation"].tolist()
        if Operation.EXIT in operations:
            self._departed = operations.index(Operation.EXIT)
        self._talking = False
        return operations, [json.loads(part.tobytes()) for part in texts]

    def _transfer(
        self, name: str, outgoing: dict[int, NDArray[Any]], incoming: dict[int, NDArray[Any]]
    ) -> None:
        requests = []
        for rank, array in incoming.items():
            requests += [self._comm.Irecv(piece.view(np.uint8), rank) for piece in _pieces(array)]
        for rank, array in outgoing.items():
            requests += [self._comm.Isend(piece.view(np.uint8), rank) for piece in _pieces(array)]
            self.sent[name] += array.nbytes
        self._wait(requests, sum(a.nbytes for a in (*incoming.values(), *outgoing.values())))

    def _wait(self, requests: list[MPI.Request], nbytes: int = 0) -> None:
        """Wait without holding a core, which MPI's own waits do. Ctrl-C is put off until after.

        Data move only while they are polled, so naps stay short when there are `nbytes` to move.
        """
        start, eager = time.monotonic(), EAGER_SECONDS + nbytes / SLOWEST_BYTES_PER_SECOND
        longest = LONGEST_NAP / 50 if nbytes else LONGEST_NAP
        while True:
            try:
                if MPI.Request.Testall(requests):
                    return
                if (late := time.monotonic() - start - eager) > 0:
                    time.sleep(min(late / 8, longest))
            except KeyboardInterrupt:
                if self._interrupted:
                    self._abort()
                self._interrupted = True

    def _abort(self) -> None:
        """End the whole job: a rank that breaks off within an operation cannot be waited for."""
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)


def _form(array: NDArray[Any]) -> list[Any]:
    return [list(array.shape), array.dtype.str]


def _pieces(array: NDArray[Any]) -> list[NDArray[Any]]:
    flat, count = array.reshape(-1), max(1, MESSAGE_BYTES // array.itemsize)
    return [flat[start : start + count] for start in range(0, len(flat), count)]
