"""What of the user's may lie where a run writes. It is found before anything is touched."""

import json
import re
from contextlib import suppress
from pathlib import Path

from casa_hyperairi.engine.solver import checkpoint
from casa_hyperairi.errors import DataError
from casa_hyperairi.report.authorship import is_foreign_page
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.products.workspace import IMAGES, REPORT, Workspace

_STATE_FILE = re.compile(r"manifest\.json|shared\.npz|plane-[\w-]+\.npz")


def check_name_is_free(workspace: Workspace, settings: Settings) -> None:
    """Raise if a run under this name would move or delete something that is not a product."""
    names = {workspace.product(suffix).resolve() for suffix in (*IMAGES, "partial", "checkpoint")}
    for selection in settings.request.selections:
        if names & {selection.vis.resolve(), *selection.vis.resolve().parents}:
            raise DataError(
                f"imagename: a product would take the place of the MeasurementSet {selection.vis}. "
                "Choose another name."
            )
    tests = {"partial": _is_foreign_workspace, REPORT: is_foreign_page}
    if settings.iterates:
        tests["checkpoint"] = _is_foreign_checkpoint
        _check_checkpoint_version(workspace.product("checkpoint"))
    for suffix, is_foreign in tests.items():
        if (path := workspace.product(suffix)).exists() and is_foreign(path):
            raise DataError(
                f"imagename: {path} is in the way, and thyperairi did not make it. Move it, or "
                "choose another name."
            )


def _is_foreign_workspace(path: Path) -> bool:
    return not path.is_dir() or (any(path.iterdir()) and not (path / "lock").exists())


def _is_foreign_checkpoint(path: Path) -> bool:
    files = (file for folder in checkpoint.FOLDERS for file in (path / folder).glob("[!.]*"))
    return not path.is_dir() or not all(_STATE_FILE.fullmatch(file.name) for file in files)


def _check_checkpoint_version(path: Path) -> None:
    version = 0
    with suppress(OSError, ValueError, TypeError, KeyError):
        version = int(json.loads((path / checkpoint.MANIFEST).read_bytes())["version"])
    if version > checkpoint.FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, from a later casa-hyperairi. Upgrade, or choose "
            "another imagename."
        )
