"""Ranks whose planes hold little emission denoise some of the planes of the others."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.priors.learned.denoiser import Hints, Side
from casa_hyperairi.engine.priors.learned.sampling import Sampling
from casa_hyperairi.engine.terms.band import Band

_WORTHWHILE = 0.9
"""Lending must cut the busiest rank's work to this share of itself."""
_LAYERS = 6


@dataclass(frozen=True)
class Page:
    """All that one call of a denoiser needs."""

    image: Image
    sigma: float
    hints: Hints
    signed: Mask | bool

    def described(self) -> dict[str, Any]:
        """Return all but its images, for JSON."""
        ratios = [side and side.noise_ratio for side in self.hints.sides]
        signed = self.signed if isinstance(self.signed, bool) else None
        return {
            "sigma": self.sigma,
            "signed": signed,
            "hints": vars(self.hints) | {"sides": ratios},
        }

    def layers(self) -> Image:
        layers = np.zeros((_LAYERS, *self.image.shape), np.float32)
        layers[0], layers[1] = self.image, self.signed
        for at, side in zip((2, 4), self.hints.sides, strict=True):
            if side:
                layers[at], layers[at + 1] = side.image, side.gain
        return layers

    @classmethod
    def rebuilt(cls, described: dict[str, Any], layers: Image) -> "Page":
        hints, signed = Hints(**described["hints"]), described["signed"]
        below, above = (
            None if ratio is None else Side(layers[at], layers[at + 1], ratio)
            for at, ratio in zip((2, 4), described["hints"]["sides"], strict=True)
        )
        hints = replace(hints, sides=(below, above), sampling=Sampling(*hints.sampling))
        return cls(
            layers[0], described["sigma"], hints, layers[1] > 0 if signed is None else signed
        )


class Loan(NamedTuple):
    owner: int
    plane: int
    """Among the owner's."""
    helper: int
    shape: tuple[int, int]


def plan_loans(shapes: Sequence[Sequence[Sequence[int]]], threads: Sequence[int]) -> list[Loan]:
    """Even out the pixels for each thread, given the shape of each page of each rank."""
    own = [{k: math.prod(shape) for k, shape in enumerate(pages)} for pages in shapes]
    loads = np.array([sum(areas.values()) for areas in own]) / threads
    before, loans = loads.max(), list[Loan]()
    while own[owner := int(loads.argmax())]:
        helper = int(loads.argmin())
        room = (loads[owner] - loads[helper]) * threads[helper]
        fitting = [k for k, area in own[owner].items() if 0 < area < room]
        if not fitting or any(loan.owner == helper or loan.helper == owner for loan in loans):
            break
        k = min(fitting, key=lambda k: abs(own[owner][k] - room / 2))
        area, (nx, ny) = own[owner].pop(k), shapes[owner][k]
        loads[[owner, helper]] += -area / threads[owner], area / threads[helper]
        loans.append(Loan(owner, k, helper, (nx, ny)))
    return loans if loads.max() < _WORTHWHILE * before else []


def denoise_together(
    band: Band,
    shapes: Sequence[tuple[int, int]],
    prepare: Callable[[int], Page],
    denoise: Callable[[Page], Image],
    deliver: Callable[[int, Image], None],
) -> None:
    """Do `deliver(k, denoise(prepare(k)))` for my pages that have any pixels. Collective.

    `denoise` must give the same on every rank.
    """
    comm, me = band.comm, band.comm.rank
    loans = plan_loans(*zip(*comm.gather([list(shapes), band.nthreads]), strict=True))
    lent = {n: prepare(loan.plane) for n, loan in enumerate(loans) if loan.owner == me}
    borrowed: dict[int, Page] = {}
    if loans:
        described = comm.gather({str(n): page.described() for n, page in lent.items()})
        layers = _swap(band, loans, {n: page.layers() for n, page in lent.items()}, _LAYERS)
        borrowed = {n: Page.rebuilt(described[loans[n].owner][str(n)], x) for n, x in layers}
    away, results = {loans[n].plane for n in lent}, {}

    def work(job: tuple[bool, int]) -> None:
        mine, index = job
        if mine:
            deliver(index, denoise(prepare(index)))
        else:
            results[index] = denoise(borrowed.pop(index))

    kept = [(True, k) for k, shape in enumerate(shapes) if all(shape) and k not in away]
    band.map(work, [*kept, *((False, n) for n in borrowed)])
    for n, (image,) in _swap(band, loans, results, 1) if loans else ():
        deliver(loans[n].plane, image)


def _swap(
    band: Band, loans: list[Loan], outgoing: dict[int, Image], layers: int
) -> Iterator[tuple[int, Image]]:
    """Send arrays to the other party of their loans. Return those that come, with their loans."""
    me, sizes, spans = band.comm.rank, dict[int, int](), {}
    for n, loan in enumerate(loans):
        if me in (loan.owner, loan.helper):
            start = sizes.get(other := loan.owner + loan.helper - me, 0)
            sizes[other] = start + layers * math.prod(loan.shape)
            spans[n] = other, slice(start, sizes[other])
    parcels = {other: np.zeros(size, np.float32) for other, size in sizes.items()}
    for n, array in outgoing.items():
        parcels[spans[n][0]][spans[n][1]] = array.ravel()
    came = band.comm.exchange(parcels)
    return (
        (n, came[other][span].reshape(layers, *loans[n].shape))
        for n, (other, span) in spans.items()
        if n not in outgoing
    )
