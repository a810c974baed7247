"""From the caller's arguments to a run, in this process or on every rank."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.ms.request import as_list
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.heap import collector_paused
from casa_hyperairi.task.call.parameters import PARAMETERS

_MAY_NAME_FILES = (
    "startmodel",
    "mask",
    "alpha",
    "shelf",
    "vptable",
    "outlierfile",
    "sdimage",
    "sdpsf",
)
_STAND_INS = {("savemodel", "virtual"): "modelcolumn", ("interpolation", "cubic"): "linear"}
_LONGEST_NAME = 239
"""File systems allow 255 bytes, and the longest suffix of a product takes 16."""


def call(arguments: dict[str, Any]) -> dict[str, Any]:
    """Check the arguments of thyperairi, run it and return its summary."""
    with collector_paused():
        from casa_hyperairi.task.run.stages import run

    return _launch(run, arguments)


def call_as_tclean(arguments: dict[str, Any]) -> dict[str, Any]:
    """Check the arguments of the drop-in tclean, run it and return tclean's dictionary."""
    with collector_paused():
        import numpy as np

        from casa_hyperairi.casa.log import post
        from casa_hyperairi.task.run.stages import run_as_tclean

    for (name, value), stand_in in _STAND_INS.items():
        if isinstance(arguments[name], str) and arguments[name] == value:
            post(f"{name}={value!r} is not built, so {stand_in!r} stands in for it.", "WARN")
            arguments[name] = stand_in
    summary = _launch(run_as_tclean, arguments)
    return summary | {"summarymajor": np.array(summary["summarymajor"])}


def _launch(run: Callable[..., dict[str, Any]], arguments: dict[str, Any]) -> dict[str, Any]:
    from casa_hyperairi.casa.log import post
    from casa_hyperairi.parallel.launch import before_launch, launch
    from casa_hyperairi.task.results.tclean_keys import numbered
    from casa_hyperairi.task.run.fields import OUTLIERS

    with before_launch(arguments["parallel"] is True):
        parameters = checked_parameters(arguments)
        payload = parameters | {OUTLIERS: _outliers(parameters["outlierfile"])}
    output = Path(parameters["imagename"])
    summary = launch(run, payload, parallel=parameters["parallel"], output=output, log=post)
    return summary | {"summaryminor": numbered(summary["summaryminor"])}


def checked_parameters(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return every parameter in JSON's types, with paths that hold in any working folder."""
    values = {name: entry.checked(arguments.get(name)) for name, entry in PARAMETERS.items()}
    if not as_list(values["vis"]):
        raise ParameterError("vis is empty. Name the MeasurementSet to image.")
    values["vis"] = [_absolute(name) for name in as_list(values["vis"])]
    return _with_absolute_paths(values)


def _outliers(outlierfile: str) -> list[dict[str, Any]]:
    """Read the fields here, since the other ranks may have another working folder."""
    from casa_hyperairi.task.call.outlier_file import read_outlier_file

    fields = read_outlier_file(Path(outlierfile)) if outlierfile else []
    return list(map(_with_absolute_paths, fields))


def _with_absolute_paths(values: dict[str, Any]) -> dict[str, Any]:
    names = (name for name in _MAY_NAME_FILES if name in values)
    found = {
        n: _absolute_where_found(values[n]) for n in names if (n, values[n]) != ("alpha", "dirty")
    }
    return values | found | {"imagename": _imagename(values["imagename"])}


def _imagename(value: Any) -> str:
    names = [str(name) for name in as_list(value)]
    if len(names) != 1 or names[0].rpartition("/")[2] in ("", ".", ".."):
        raise ParameterError(
            f"imagename={value!r} must be one name for the products to start with, "
            "such as 'images/target'."
        )
    path = _absolute(names[0])
    if max(len(os.fsencode(part)) for part in Path(path).parts) > _LONGEST_NAME:
        raise ParameterError(
            f"imagename: {path[:80]}... is too long for a file system. Keep each part of the path "
            f"within {_LONGEST_NAME} characters."
        )
    if "$" in path:
        raise ParameterError(
            f"imagename: CASA would read the $ in {path!r} as a variable. Choose another name."
        )
    return path


def _absolute(name: str) -> str:
    path = Path(name)
    return str((path.expanduser() if name.startswith("~/") else path).absolute())


def _absolute_where_found(value: Any) -> Any:
    if isinstance(value, list):
        return [_absolute_where_found(item) for item in value]
    try:
        found = isinstance(value, str) and value and Path(_absolute(value)).exists()
    except (OSError, ValueError):  # A region string may be longer than any file name.
        return value
    return _absolute(value) if found else value
