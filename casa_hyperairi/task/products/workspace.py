"""Products appear whole or not at all.

A run writes into IMAGENAME.partial/new. Renaming that folder to `ready` commits it; the products
are then renamed into place one by one. If the run dies during those few renames, the next run
with this name completes them.
"""

import errno
import fcntl
import itertools
import logging
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from casa_hyperairi.casa.images.files import image_keyword, is_edited
from casa_hyperairi.casa.ms.tables import is_open_here
from casa_hyperairi.errors import DataError
from casa_hyperairi.task.call.convention import MOST_TERMS

log = logging.getLogger(__name__)

FORMAT_KEY, FORMAT_VERSION = "hyairfmt", 1
"""The keyword that marks an image as a product. FITS keeps eight letters of it."""

CUBES = ("model", "image", "residual", "psf", "sumwt", "pb", "mask", "image.pbcor", "model.error")
SHARP = ("sharp", "sharp.error")
MOSAIC = ("weight",)
MAPS = ("alpha", "alpha.error", "beta", "model.tt0", "image.tt0", "alpha.pbcor", "image.tt0.pbcor")
TERMS = tuple(
    name.format(term)
    for name in ("model.tt{}", "image.tt{}", "image.tt{}.pbcor", "residual.tt{}", "pb.tt{}")
    for term in range(MOST_TERMS)
) + tuple(f"{kind}.tt{t}" for kind in ("psf", "sumwt", "weight") for t in range(2 * MOST_TERMS - 1))
LINEAR = ("poli", "poli.pbcor", "pola", "poli.band", "pola.zero", "rm", "rm.error")
"""What follows from Q and U."""
COMPONENT_LIST = "cl"
"""CASA opens this as an image too."""
IMAGES = tuple(dict.fromkeys((*CUBES, *SHARP, *MOSAIC, *MAPS, *TERMS, *LINEAR, COMPONENT_LIST)))
REPORT = "report.html"
DRAWS = "draws"
"""A folder with the errors of the draws."""
CALIBRATION = "selfcal"
"""A folder of calibration tables. A run that writes none leaves an earlier run's."""


def product_path(imagename: Path, suffix: str) -> Path:
    return imagename.with_name(f"{imagename.name}.{suffix}")


def is_ours(path: Path) -> bool:
    """Tell whether an image is a product of this task."""
    version = (image_keyword(path, "miscinfo") or {}).get(FORMAT_KEY)
    if version is not None and version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, from a later casa-hyperairi. Upgrade, or choose "
            "another imagename."
        )
    return version is not None


def has_images(imagename: Path) -> bool:
    """Tell whether any product, of this task or of tclean, lies under a name."""
    return any(os.path.lexists(product_path(imagename, suffix)) for suffix in IMAGES)


def unused_name(imagename: Path) -> Path:
    """Return `imagename` if it has no products, or else tclean's next of NAME_2, NAME_3, ..."""
    numbered = (imagename.with_name(f"{imagename.name}_{n}") for n in itertools.count(2))
    return next(name for name in itertools.chain([imagename], numbered) if not has_images(name))


def lack_of_space(folder: Path, sizes: Sequence[int]) -> str:
    """Say why files of these sizes would not fit in a folder, which need not exist yet."""
    existing = next(path for path in (folder, *folder.parents) if os.path.isdir(path))  # noqa: PTH112
    if sum(sizes) > (free := shutil.disk_usage(existing).free):
        return f"only {free / 1e6:,.1f} MB are free"
    # Quotas and limits on file size do not show in the free space.
    with ExitStack() as files:
        try:
            for size in filter(None, sizes) if hasattr(os, "posix_fallocate") else ():
                file = files.enter_context(tempfile.TemporaryFile(dir=existing))
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                return os.strerror(error.errno)
    return ""


class Workspace:
    """The folder in which one run prepares its products."""

    def __init__(self, imagename: Path, overwrites: bool = False) -> None:
        """If it `overwrites`, as tclean does, no image is set aside whoever made it."""
        self.imagename, self._overwrites = imagename, overwrites
        self.folder = product_path(imagename, "partial")
        self.scratch = self.folder / "scratch"
        self._new, self._ready = self.folder / "new", self.folder / "ready"
        self._old = self.folder / "old"

    def product(self, suffix: str) -> Path:
        """Return where a product is once it has been published."""
        return product_path(self.imagename, suffix)

    def path(self, suffix: str) -> Path:
        """Return where to write a product."""
        return self._new / suffix

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the name against other runs, and leave nothing unpublished behind."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = (self.folder / "lock").open("w")
        except OSError as error:
            raise DataError(
                f"imagename: cannot write in {self.imagename.parent} ({error.strerror}). "
                "Choose another folder."
            ) from error
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, self.folder)
            self._lock(stack.enter_context(lock).fileno())
            stack.callback(self._release)
            self._prepare()
            yield

    def check_space(self, sizes: Sequence[int]) -> None:
        """Raise unless files of these sizes fit, since CASA may abort when a write fails."""
        if problem := lack_of_space(self.scratch, sizes):
            raise DataError(
                f"The products need {sum(sizes) / 1e6:,.1f} MB in {self.imagename.parent}: "
                f"{problem}. Make room, or put imagename on another disk."
            )

    def publish(self, keep: Collection[str] = (), spare: Collection[str] = ()) -> None:
        """Replace the earlier products by the new ones.

        Those in `keep` are still true. Those in `spare`, and any that the user has edited, are
        kept under another name.
        """
        obsolete = [
            s for s in (*IMAGES, REPORT, DRAWS) if s not in keep and not self.path(s).exists()
        ]
        (self._new / "obsolete").write_text("\n".join(obsolete))
        going = (s for s in IMAGES if s in obsolete or self.path(s).exists())
        ours = {s: path for s in going if is_ours(path := product_path(self.imagename, s))}
        precious = {s: path for s, path in ours.items() if s in spare or is_edited(path)}
        with _uninterrupted():
            self._set_aside(precious, "previous", "models or edited images that would be lost")
            self._new.rename(self._ready)
            self._move_into_place()

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DataError(
                f"imagename: another run is writing {self.imagename}. Wait for it, or choose "
                "another name."
            ) from None
        except OSError:
            log.debug("This file system has no locks.")

    def _prepare(self) -> None:
        for path in (product_path(self.imagename, suffix) for suffix in IMAGES):
            if is_open_here(path):
                raise DataError(f"{path} is open in this session. Close it with ia.done().")
            is_ours(path)
        if self._ready.exists():
            log.info("Putting in place the products of a run that died while it published them.")
            self._move_into_place()
        self._clear()
        for folder in (self._new, self._old, self.scratch):
            folder.mkdir()

    def _release(self) -> None:
        if not self._ready.exists():
            self._clear()
            (self.folder / "lock").unlink(missing_ok=True)

    def _clear(self) -> None:
        for folder in (self._new, self._old, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

    def _move_into_place(self) -> None:
        self._set_aside_foreign()
        if (self._ready / CALIBRATION).exists():
            self._keep_earlier_tables()
        obsolete = (self._ready / "obsolete").read_text().split()
        for suffix in (*IMAGES, REPORT, DRAWS, CALIBRATION):
            new, final = self._ready / suffix, product_path(self.imagename, suffix)
            if (new.exists() or suffix in obsolete) and (final.exists() or final.is_symlink()):
                final.rename(self._old / suffix)
            if new.exists():
                new.rename(final)
        self._ready.rename(self._old / "ready")

    def _keep_earlier_tables(self) -> None:
        """They may be what made the data that this run has read."""
        if os.path.lexists(earlier := product_path(self.imagename, CALIBRATION)):
            names = (earlier.with_name(f"{earlier.name}_{n}") for n in itertools.count(1))
            refuge = earlier.rename(next(name for name in names if not os.path.lexists(name)))
            log.info("The earlier %s is kept as %s.", earlier, refuge)

    def _set_aside_foreign(self) -> None:
        """Keep under another name the images of tclean, or anyone else, that are in the way."""
        paths = {suffix: product_path(self.imagename, suffix) for suffix in IMAGES}
        foreign = {s: path for s, path in paths.items() if path.exists() and not is_ours(path)}
        self._set_aside(foreign, "tclean", "images that thyperairi did not make")

    def _set_aside(self, paths: dict[str, Path], label: str, what: str) -> None:
        if not paths or self._overwrites:
            return
        refuge = unused_name(product_path(self.imagename, label))
        for suffix, path in paths.items():
            path.rename(product_path(refuge, suffix))
        log.warning("%s.* held %s. They are kept as %s.*", self.imagename, what, refuge)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a polite kill until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
