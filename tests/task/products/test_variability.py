from dataclasses import replace

import numpy as np
from mpi_launchers import mpich, start
from pages import Page

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.engine.ensemble import model_error
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.simulation.simulation import simulate
from casa_hyperairi.task.call.settings import parse_settings


def cube(summary, suffix):
    return Product.open(summary["products"][suffix]).cube()


def test_the_map_predicts_how_a_second_observation_differs(simulation, case, summary, tmp_path):
    again = simulate(tmp_path, replace(simulation, noise_seed=1))
    other = thyperairi(**again.parameters(), imagename=str(tmp_path / "out"), seed=7, niter=70)
    lit = case.truth() > 3 / case.dynamic_range
    scatter = np.linalg.norm((cube(summary, "model") - cube(other, "model"))[lit]) / np.sqrt(2)
    assert 0.6 < np.linalg.norm(cube(summary, "model.error")[lit]) / scatter < 1.6


def test_the_map_follows_a_residual_above_the_noise_and_keeps_to_the_mask(case, summary):
    layout = survey(parse_settings(summary["parameters"]).request)
    model, residual = cube(summary, "model"), cube(summary, "residual")
    support = np.ones(model.shape, bool)
    support[:, :4] = False
    with read_planes(layout, layout.rising) as reading:
        band, settings = Band(reading.planes, layout.grid.shape), SolverSettings(niter=30)
        thermal, poor = (
            model_error(band, solution, reading.channels, PriorSettings(), settings, 2, support)
            for solution in (
                Solution(
                    model, excess * residual, band.noise, 1, 1, "", (), Components.none(band.size)
                )
                for excess in (1, 5)
            )
        )
    assert np.linalg.norm(poor) > 1.5 * np.linalg.norm(thermal)
    assert not poor[~support].any()


def test_more_ranks_than_planes_give_the_serial_map_warnings_and_a_report(small_ms, tmp_path):
    given = {"vis": str(small_ms), "imsize": 32, "cell": "6arcsec", "nchan": 2, "niter": 8}
    given |= {"nrealizations": 2, "nthreads": 1}
    serial = thyperairi(**given, imagename=str(tmp_path / "serial"))
    words = [f"{key}={value!r}" for key, value in given.items()]
    words += ["imagename=ranks", "parallel=True", "report=True"]
    job = start(mpich(3), "-m", "casa_hyperairi", "image", *words, cwd=tmp_path)
    assert job.returncode == 0, job.stdout
    expected, found = cube(serial, "model.error"), Product.open(tmp_path / "ranks.model.error")
    assert np.linalg.norm(found.cube() - expected) < 1e-3 * np.linalg.norm(expected)
    assert "cell is too coarse" in serial["warnings"][-1]
    assert serial["warnings"][-1] in Page(tmp_path / "ranks.report.html").text
