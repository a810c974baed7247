"""savemodel='modelcolumn': writing the model's visibilities to MODEL_DATA."""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.casa.models.column_writer import drafting, is_being_written, open_to_write
from casa_hyperairi.casa.models.layers import MEMORY, Layer, Predicted, predict
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.stokes import POLARISED, hands_of
from casa_hyperairi.casa.ms.tables import member_tables, name_in_use, open_rows, open_table
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.errors import DataError, HyperAiriError

log = logging.getLogger(__name__)

_COLUMN = "MODEL_DATA"
_VALUES_PER_TILE = 2**17
"""1 MB, as CASA's own columns have."""
_VALUES_PER_WRITE = 2**21
"""Bounds the memory of one call of the table tool."""
_INTENSITIES = (1, 5, 8, 9, 12)
"""The codes of I, RR, LL, XX and YY."""


def check_writable(layout: Layout) -> None:
    """Raise an error now if the model could not be saved at the end."""
    for vis in _paths(layout):
        paths = (vis, vis / "table.dat")
        if not all(os.access(path, os.W_OK) and path.stat().st_mode & 0o222 for path in paths):
            raise DataError(f"savemodel: {vis} is read-only. Copy it, or use savemodel='none'.")
        if is_being_written(vis):
            raise DataError(f"savemodel: another process is writing {vis}. Let it finish first.")
        needed = _column_bytes(vis) + max(0, _predicted_bytes(layout, vis) - MEMORY)
        free = shutil.disk_usage(vis).free
        if needed > free:
            raise DataError(
                f"savemodel: writing {_COLUMN} in {vis} takes {needed / 1e9:.2f} GB of disk, and "
                f"{free / 1e9:.2f} GB is free. Make room, or use savemodel='none'."
            )


def save_model(layout: Layout, layers: Sequence[Layer], nthreads: int = 1) -> None:
    """Write the selected rows and channels, each with the visibilities at its own frequency."""
    for vis in _paths(layout):
        routes = [route for route in layout.routes if route.part.vis == vis]
        with closing(Store(MEMORY, vis)) as store:
            predictions = predict(layers, routes, store, nthreads)
            _write(vis, predictions, layout.stokes_axis)
        _drop_virtual_models(vis, {prediction.route.part.field for prediction in predictions})
        log.info("Saved the model in %s of %s.", _COLUMN, vis)


def _paths(layout: Layout) -> list[Path]:
    return list(dict.fromkeys(route.part.vis for route in layout.routes))


def _write(vis: Path, predictions: Sequence[Predicted], stokes: Sequence[str]) -> None:
    try:
        blanks = _default_cells(vis)
        with drafting(vis, _COLUMN) as draft:
            for member in member_tables(draft):
                with open_to_write(member) as table:
                    _forget_sorted_view(table)
                    if _COLUMN not in table.colnames():
                        _add_column(table, next(iter(blanks.values())).shape)
                    _fill_undefined(table, blanks)
            with open_to_write(draft) as table:
                for prediction in predictions:
                    with open_rows(table, prediction.route.part.rows) as rows:
                        _write_part(rows, prediction, stokes)
    except HyperAiriError:
        raise
    except (OSError, RuntimeError) as error:
        raise DataError(f"savemodel: {_COLUMN} of {vis} could not be written: {error}") from error


def _write_part(rows: Any, prediction: Predicted, stokes: Sequence[str]) -> None:
    window = prediction.route.part.window
    for number, chunk in enumerate(prediction.chunks):
        count = chunk.stop - chunk.start
        model = np.zeros((len(window.correlations), len(window.channels), count), np.complex64)
        for span, name, stored in prediction.values.get(number, []):
            for hand, factor in hands_of(window.correlations, name).items():
                model[hand, span] += factor * stored().T
        low, high = int(window.channels.min()), int(window.channels.max())
        where = ([0, low], [len(window.correlations) - 1, high], [1, 1], chunk.start, count)
        cells = rows.getcolslice(_COLUMN, *where)
        for hand, name in enumerate(window.correlations):
            # An image of single hands says nothing of the others.
            if name in stokes or stokes[0] in ("I", *POLARISED):
                cells[hand, window.channels - low] = model[hand]
        rows.putcolslice(_COLUMN, cells, *where)


def _default_cells(vis: Path) -> dict[int, NDArray[np.complex64]]:
    """Return CASA's model before any is set, 1 Jy at the centre, for each data description."""
    with open_table(vis) as table:
        used = np.unique(table.getcol("DATA_DESC_ID")).tolist()
    with open_table(vis, "DATA_DESCRIPTION") as table:
        windows, kinds = table.getcol("SPECTRAL_WINDOW_ID"), table.getcol("POLARIZATION_ID")
    with open_table(vis, "SPECTRAL_WINDOW") as table:
        sizes = table.getcol("NUM_CHAN")
    with open_table(vis, "POLARIZATION") as table:
        lit = {n: np.isin(table.getcell("CORR_TYPE", int(kinds[n])), _INTENSITIES) for n in used}
    return {n: np.outer(lit[n], np.ones(sizes[windows[n]])).astype(np.complex64) for n in used}


def _column_bytes(vis: Path) -> int:
    with open_table(vis) as table:
        counts = np.bincount(table.getcol("DATA_DESC_ID"))
    return sum(int(counts[n]) * cell.nbytes for n, cell in _default_cells(vis).items())


def _predicted_bytes(layout: Layout, vis: Path) -> int:
    """Return the size of the visibilities that wait, partly in a scratch file, to be written."""
    parts = (route.part for route in layout.routes if route.part.vis == vis)
    count = sum(len(part.rows) * len(part.window.channels) for part in parts)
    return count * len(layout.stokes_axis) * np.dtype(np.complex64).itemsize


def _forget_sorted_view(table: Any) -> None:
    """Drop the sorted view that CASA's older tools keep, as CASA does when it adds a column.

    The view lists the columns that there were, and those tools would read it in place of the table.
    """
    for keyword in {"SORTED_TABLE", "SORT_COLUMNS"} & set(table.keywordnames()):
        table.removekeyword(keyword)


def _add_column(table: Any, shape: tuple[int, ...]) -> None:
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    name = next(f"TiledModel{n}" for n in range(len(taken) + 1) if f"TiledModel{n}" not in taken)
    description = {
        "comment": "The model data column",
        "valueType": "complex",
        "ndim": 2,
        "dataManagerType": "TiledShapeStMan",
        "dataManagerGroup": name,
        "keywords": {},
        "maxlen": 0,
        "option": 0,
    }
    rows = min(table.nrows(), max(1, _VALUES_PER_TILE // (shape[0] * shape[1])))
    tile = np.array([*shape, rows], np.int32)
    manager = {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": {"DEFAULTTILESHAPE": tile}}
    table.addcols({_COLUMN: description}, manager)


def _fill_undefined(table: Any, blanks: dict[int, NDArray[np.complex64]]) -> None:
    # A query would be quicker, but casatools puts the table's path into TaQL as it is.
    defined = np.array([table.iscelldefined(_COLUMN, row) for row in range(table.nrows())], bool)
    descriptions = table.getcol("DATA_DESC_ID")
    for number, cell in blanks.items():
        for chosen in _runs(np.flatnonzero(~defined & (descriptions == number)), cell.size):
            with open_rows(table, chosen) as rows:
                rows.putcol(_COLUMN, np.repeat(cell[:, :, None], len(chosen), axis=2))


def _runs(rows: NDArray[np.int64], width: int) -> Iterator[NDArray[np.int64]]:
    size = max(1, _VALUES_PER_WRITE // width)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _drop_virtual_models(vis: Path, fields: set[int]) -> None:
    """Remove what tclean's savemodel='virtual' left for these fields: it would hide the column."""
    with open_table(vis) as table:
        keywords = table.keywordnames()
    if "SOURCE" in keywords:
        with open_table(vis, "SOURCE") as table:
            keywords += table.keywordnames()
    if hidden := [str(n) for n in sorted(fields) if f"definedmodel_field_{n}" in keywords]:
        calibrater = load_casatools().calibrater()
        try:
            calibrater.open(name_in_use(vis), addcorr=False, addmodel=False)
            calibrater.delmod(otf=True, field=",".join(hidden), scr=False)
        finally:
            calibrater.close()
