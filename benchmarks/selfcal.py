"""The gain errors that self-calibration leaves, with tclean's models and with ours.

    python benchmarks/selfcal.py OUT

A point between pixels, on a faint galaxy, is seen through antenna gains that change with every
integration. Three rounds solve for phases and a fourth for amplitudes, each on a deeper image. The
errors are those of CORRECTED_DATA against the same noisy data without gains, for one antenna.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import chdir, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import dropin, thyperairi
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation, simulate

IMAGERS = ("tclean", "dropin", "thyperairi", "truth")
ROUNDS = (("p", 20.0), ("p", 8.0), ("p", 4.0), ("ap", 4.0))
"""gaincal's calmode, and the nsigma of the image before it."""
PHASE_ERROR, AMPLITUDE_ERROR = math.radians(20), 0.05
PIXELS_OFF_CENTRE = (7.5, -4.35)


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("--imagers", nargs="+", choices=IMAGERS, default=IMAGERS)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument(
        "--snr", type=float, default=5000, help="of the point, in the band's image"
    )
    args = options.parse_args(argv)
    ledger, results = Ledger(args.out, args.again), []
    with chdir(ledger.folder):
        for imager in args.imagers:
            own = [args.set, package_digest()] if imager in ("dropin", "thyperairi") else []
            measure = partial(_measure, imager, args.seed, args.snr, parse_assignments(args.set))
            results.append(ledger.result(imager, [args.seed, args.snr, *own], measure))
    rows = [[r["name"], r["amplitude_percent"], r["phase_degrees"], r["scale"]] for r in results]
    print_table(("Models", "Amplitude error (%)", "Phase error (deg)", "Flux scale"), rows)
    return results


def _measure(imager: str, seed: int, snr: float, extras: dict[str, Any], folder: Path) -> Result:
    load_casatools()
    tasks = importlib.import_module("casatasks")
    wanted = Simulation(
        size=64, nchan=4, dynamic_range=30, configs="b", integration=1200, seed=seed
    )
    case = simulate(folder, wanted)
    vis = str(folder / case.vis[0])
    sky, clean = _add_point_and_gains(case, seed, snr)
    for number, (mode, nsigma) in enumerate(ROUNDS):
        if imager == "truth":
            tasks.clearcal(vis, addmodel=True)
            _put(vis, "MODEL_DATA", sky)
        else:
            image = _imager(imager, case, nsigma, extras)
            image(vis=vis, imagename=str(folder / f"round{number}"), savemodel="modelcolumn")
        table = str(folder / f"round{number}.gains")
        tasks.gaincal(vis, table, solint="int", calmode=mode, gaintype="T", refant="0", minsnr=0)
        tasks.applycal(vis, gaintable=[table], calwt=False, interp="nearest", flagbackup=False)
    return _errors(vis, clean)


def _imager(name: str, case: Case, nsigma: float, extras: dict[str, Any]) -> Callable[..., Any]:
    field = {"imsize": case.imsize, "cell": f"{case.cell_arcsec}arcsec"}
    field |= {"weighting": "briggs", "robust": 0.5}
    if name == "thyperairi":
        return partial(thyperairi, **field | extras)
    task = dropin.tclean if name == "dropin" else importlib.import_module("casatasks").tclean
    return partial(task, **field, deconvolver="mtmfs", nterms=2, niter=5000, nsigma=nsigma)


def _add_point_and_gains(case: Case, seed: int, snr: float) -> tuple[Any, Any]:
    """Return the visibilities of the sky, and the noisy data before the gains are applied."""
    vis, rng = str(case.folder / case.vis[0]), np.random.default_rng(seed)
    uvw, frequencies, cell = _get(vis, "UVW"), np.array(case.freqs), case.cell_arcsec / 206264.806
    east, north = np.multiply(PIXELS_OFF_CENTRE, cell)
    path = [east, north, math.sqrt(1 - east**2 - north**2) - 1] @ uvw
    flux = snr * _get(vis, "WEIGHT").sum() ** -0.5 / math.sqrt(len(frequencies))
    spectrum = flux * (frequencies / frequencies.mean()) ** -0.3
    point = spectrum[:, None] * np.exp(2j * np.pi * np.outer(frequencies, path) / LIGHT_SPEED)
    predict = Operator(Grid((case.imsize, case.imsize), (cell, cell)), 1e-6).predict
    planes = zip(case.truth(), frequencies[:, None], strict=True)
    galaxy = np.hstack([predict(plane, uvw.T.copy(), hertz) for plane, hertz in planes]).T
    clean = _get(vis, "DATA") + point
    _, moment = np.unique(_get(vis, "TIME"), return_inverse=True)
    first, second = _get(vis, "ANTENNA1"), _get(vis, "ANTENNA2")
    draws = rng.standard_normal((2, moment.max() + 1, second.max() + 1))
    gains = np.exp(AMPLITUDE_ERROR * draws[0] + 1j * PHASE_ERROR * draws[1])
    _put(vis, "DATA", clean * gains[moment, first] * gains[moment, second].conj())
    return np.broadcast_to(galaxy + point, clean.shape), clean


def _errors(vis: str, clean: Any) -> Result:
    """Self-calibration fixes neither the flux scale nor the position, so both are taken out."""
    kept = ~_get(vis, "FLAG").any(axis=(0, 1))
    left = (_get(vis, "CORRECTED_DATA") / clean).mean(axis=(0, 1))[kept]
    uv = _get(vis, "UVW")[:2, kept].T
    phases = np.angle(left) - uv @ np.linalg.lstsq(uv, np.angle(left), rcond=None)[0]
    scale = float(np.abs(left).mean())
    return {
        "amplitude_percent": round(100 * float(np.abs(left).std()) / scale / math.sqrt(2), 3),
        "phase_degrees": round(math.degrees(phases.std()) / math.sqrt(2), 3),
        "scale": round(scale, 3),
    }


def _get(vis: str, column: str) -> Any:
    with closing(load_casatools().table(vis)) as table:
        return table.getcol(column)


def _put(vis: str, column: str, values: Any) -> None:
    with closing(load_casatools().table(vis, nomodify=False)) as table:
        table.putcol(column, np.array(values, complex))


if __name__ == "__main__":
    main()
