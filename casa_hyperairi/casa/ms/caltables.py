"""Gains as CASA's calibration tables, for applycal and plotms.

A G table holds each hand's gain at the middle of every spectral window, imaged or not, and a K
table the delay about that. So neither needs a spwmap.
"""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.casa.ms.executions import ANTENNAS_PER_MS
from casa_hyperairi.casa.ms.tables import open_table
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.calibration.gains import Gains

_SUBTABLES = ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY")
_NUMBERS = (
    "FIELD_ID",
    "SPECTRAL_WINDOW_ID",
    "ANTENNA1",
    "ANTENNA2",
    "SCAN_NUMBER",
    "OBSERVATION_ID",
)


def write_caltables(gains: Gains, vis: Path, ms: int, reference: int, g: Path, k: Path) -> None:
    """Write those of the MeasurementSet that is number `ms` of the run. `reference` may be -1."""
    with open_table(vis, "ANTENNA") as table:
        count = table.nrows()
    with open_table(vis, "SPECTRAL_WINDOW") as table:
        middles = [float(np.mean(table.getcell("CHAN_FREQ", n))) for n in range(table.nrows())]
    with open_table(vis) as table:
        times = table.getcol("TIME")
        slots, rows = np.unique(gains.slots(times), return_index=True)
        of_slots = {n: table.getcol(n)[rows] for n in ("FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID")}
    # An antenna without selected data has a gain of 1, and is not flagged.
    labels = ms * ANTENNAS_PER_MS + np.arange(count)
    places, known = gains.antennas.searchsorted(labels), np.isin(labels, gains.antennas)

    def of_antennas(values: NDArray[Any]) -> NDArray[Any]:
        return np.where(known, values[places.clip(max=len(values) - 1)].T, 0)

    amplitude = np.exp(of_antennas(np.log(gains.amplitude[:, slots])))
    phase, delay = of_antennas(gains.phase[:, slots]), of_antennas(gains.delay[:, slots])
    phases = [
        phase + 2 * np.pi * delay * (middle - gains.frequency) + of_antennas(gains.offsets_in(spw))
        for spw, middle in enumerate(middles)
    ]
    hands = np.multiply.outer([1, -1], of_antennas(gains.hand))[:, None, None]
    values = amplitude * np.exp(1j * (np.array(phases) + hands))
    window, slot, antenna = np.indices(values.shape[1:]).reshape(3, -1)
    columns = {name: numbers[slot] for name, numbers in of_slots.items()}
    columns |= {"TIME": gains.times[slots][slot], "SPECTRAL_WINDOW_ID": window, "ANTENNA1": antenna}
    columns |= {"ANTENNA2": np.full(len(slot), reference), "INTERVAL": np.zeros(len(slot))}
    _write(g, "G Jones", values.astype(np.complex64), columns, vis, middles)
    _write(
        k, "K Jones", np.broadcast_to(1e9 * delay, values.shape).astype("f"), columns, vis, middles
    )


def _write(
    path: Path,
    kind: str,
    values: NDArray[Any],
    columns: dict[str, NDArray[Any]],
    vis: Path,
    middles: list[float],
) -> None:
    values, is_complex = values.reshape(2, 1, -1), np.iscomplexobj(values)
    name, part = ("CPARAM", "Complex") if is_complex else ("FPARAM", "Float")
    cells = {name: values, "FLAG": np.zeros(values.shape, bool)}
    cells |= {"PARAMERR": np.zeros(values.shape, "f"), "SNR": np.ones(values.shape, "f")}
    types = dict.fromkeys(("TIME", "INTERVAL"), "double") | dict.fromkeys(_NUMBERS, "int")
    arrays = dict.fromkeys(("PARAMERR", "SNR", "WEIGHT"), "float") | {
        name: part.lower(),
        "FLAG": "boolean",
    }
    description = {column: _column(value_type) for column, value_type in types.items()}
    description |= {column: _column(t) | {"ndim": -1} for column, t in arrays.items()}
    with closing(load_casatools().table()) as table:
        table.create(str(path), description, nrow=values.shape[-1])
        for column, numbers in (columns | cells).items():
            table.putcol(column, numbers)
        table.putcolkeyword("TIME", "QuantumUnits", ["s"])
        table.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": "UTC"})
        table.putcolkeyword("INTERVAL", "QuantumUnits", ["s"])
        table.putinfo({"type": "Calibration", "subType": kind, "readme": ""})
        table.putkeywords(
            {"ParType": part, "MSName": vis.name, "VisCal": kind, "PolBasis": "unknown"}
        )
        for subtable in _SUBTABLES:
            with open_table(vis, subtable) as source:
                empty = subtable == "HISTORY"
                source.copy(
                    str(path / subtable), deep=True, valuecopy=True, norows=empty, returnobject=True
                ).close()
            table.putkeyword(subtable, f"Table: {path / subtable}")
    _one_channel(path / "SPECTRAL_WINDOW", middles)


def _column(value_type: str) -> dict[str, Any]:
    managed = {"dataManagerType": "StandardStMan", "dataManagerGroup": "MSMTAB"}
    return {"valueType": value_type, "option": 0, "maxlen": 0, "comment": ""} | managed


def _one_channel(path: Path, middles: list[float]) -> None:
    with closing(load_casatools().table(str(path), nomodify=False)) as table:
        for row, middle in enumerate(middles):
            for column in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
                table.putcell(column, row, np.array([table.getcell(column, row).sum()]))
            table.putcell("CHAN_FREQ", row, np.array([middle]))
            table.putcell("REF_FREQUENCY", row, middle)  # A delay is taken about one or the other.
            table.putcell("NUM_CHAN", row, 1)
