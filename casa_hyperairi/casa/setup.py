"""Importing casatools on a machine where CASA may never have been set up."""

import functools
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from casa_hyperairi.errors import HyperAiriError

_MEASURES_TABLE = "geodetic/IERSeop2000"


@functools.cache
def load_casatools() -> Any:
    """Return the casatools module, importing it without a network or a write to ~/.casa.

    A configuration that finds its measures data is left as it is. Any other is pointed, in this
    process only, at the data of the casadata package.
    """
    if "casatools" in sys.modules:
        return sys.modules["casatools"]
    config: Any = importlib.import_module("casaconfig.config")
    if _finds_measures(config):
        return importlib.import_module("casatools")
    _use_packaged_measures(config)
    # casatools would open a log only to say that casaconfig does not maintain these data.
    logfile, verbose = config.logfile, config.casaconfig_verbose
    config.logfile, config.casaconfig_verbose = None, 0
    try:
        casatools = importlib.import_module("casatools")
    finally:
        config.logfile, config.casaconfig_verbose = logfile, verbose
    _pass_over_leap_second_alarm(casatools)
    return casatools


def data_path(name: str) -> Path:
    """Return where CASA keeps one of its data files, such as 'demo/3C273XC1.fits'.

    On a machine where CASA was never configured this also sets it up, for this process only, so
    that `casatasks` can be imported afterwards.
    """
    path = Path(load_casatools().ctsys.resolve(name))
    return path if path.exists() else _packaged_data() / name


def _finds_measures(config: Any) -> bool:
    folders = [config.measurespath, *config.datapath]
    return any(folder and Path(folder, _MEASURES_TABLE).is_dir() for folder in folders)


def _use_packaged_measures(config: Any) -> None:
    folder = str(_packaged_data())
    config.measurespath = folder
    config.datapath = [folder, *(other for other in config.datapath if Path(other).is_dir())]
    config.measures_auto_update = config.data_auto_update = False


def _pass_over_leap_second_alarm(casatools: Any) -> None:
    """Set off, unseen, the SEVERE message that casacore gives once if its data are months old.

    A second of time changes a Doppler shift by less than 0.1 m/s, and imaging in no other way.
    """
    with silent_terminal():
        consult_leap_seconds(casatools)


def consult_leap_seconds(casatools: Any) -> None:
    measures = casatools.measures()
    measures.measure(measures.epoch("UTC", "today"), "TAI")


@contextmanager
def silent_terminal() -> Iterator[None]:
    """Drop what CASA's own code writes to the standard error."""
    with Path(os.devnull).open("wb") as nowhere:
        terminal = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _packaged_data() -> Path:
    try:
        return Path(importlib.import_module("casadata").datapath)
    except ImportError:
        raise HyperAiriError(
            "CASA's data were not found. Run `pip install casadata`, or set measurespath in "
            "~/.casa/config.py to a folder that holds them."
        ) from None
