"""The memory and traffic of one MPI rank, as docs/mpi.md gives them.

python benchmarks/mpi_model.py 4096 8 --ranks 8 --visibilities 5e7
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass

IMAGES_PER_PLANE = {"hyperairi": 12, "airi": 11, "hyperusara": 23, "usara": 33}
IMAGES_PER_RANK = {"hyperairi": 40, "airi": 40, "hyperusara": 50, "usara": 40}
BYTES_PER_VISIBILITY = 20
WORKING_BYTES = 200e6
REFIT_EVERY = 2
SEARCH_EVERY = (4, 6)
"""The band's mean is searched for emission, and for points."""
REWEIGHT_EVERY = 15


@dataclass(frozen=True)
class Job:
    """A square image, and the visibilities in each of its planes."""

    size: int
    planes: int
    ranks: int
    visibilities: float
    deconvolver: str = "hyperairi"

    @property
    def image(self) -> int:
        """Bytes of one plane in single precision."""
        return 4 * self.size**2

    @property
    def share(self) -> int:
        """Planes of the busiest rank."""
        return math.ceil(self.planes / self.ranks)

    def memory(self) -> float:
        """Return the peak bytes of the busiest rank with one thread, above its imports."""
        images = IMAGES_PER_PLANE[self.deconvolver] * self.share + IMAGES_PER_RANK[self.deconvolver]
        data = BYTES_PER_VISIBILITY * self.visibilities * self.share
        return images * self.image + data + WORKING_BYTES

    def border_bytes(self) -> int:
        """Return what a rank sends to its neighbours in one iteration, at most."""
        neighbours = min(2, self.ranks - 1, self.planes - 1)
        return neighbours * self.image if self.deconvolver == "hyperairi" else 0

    def sum_bytes(self) -> float:
        """Return what a rank puts into sums over ranks in the average iteration."""
        if self.ranks == 1 or self.deconvolver in ("airi", "usara"):
            return 0
        if self.deconvolver == "hyperairi":
            return self.image * (6 / REFIT_EVERY + sum(2 / every for every in SEARCH_EVERY))
        return 8 * sara_coefficients(self.size) * (1 + 1 / REWEIGHT_EVERY)

    def traffic(self) -> float:
        return self.border_bytes() + self.sum_bytes()


def sara_coefficients(size: int) -> int:
    """Return the coefficients of one plane: 9 a pixel, and a margin round each sub-band."""
    count = size**2
    for order in range(1, 9):
        side = size
        for level in range(4):
            side = (side + 1) // 2 + order - 1
            count += (4 if level == 3 else 3) * side**2
    return count


def main(argv: Sequence[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("size", type=int, help="pixels a side")
    options.add_argument("planes", type=int)
    options.add_argument("--ranks", type=int, required=True)
    options.add_argument("--visibilities", type=float, default=0, help="in each plane")
    args = options.parse_args(argv)
    for name in ("hyperairi", "hyperusara"):
        job = Job(args.size, args.planes, args.ranks, args.visibilities, name)
        print(
            f"| {job.size} x {job.size} x {job.planes} | {job.visibilities / 1e6:g} million | "
            f"{job.ranks} | {name} | {job.memory() / 1e9:.1f} | {job.traffic() / 1e9:.2f} |"
        )


if __name__ == "__main__":
    main()
