from dataclasses import replace

import numpy as np
from mpi_launchers import mpich, start
from pages import Page

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.simulation.simulation import simulate


def cube(summary, suffix):
    return Product.open(summary["products"][suffix]).cube()


def test_the_map_predicts_how_a_second_observation_differs(simulation, case, summary, tmp_path):
    again = simulate(tmp_path, replace(simulation, noise_seed=1))
    other = thyperairi(**again.parameters(), imagename=str(tmp_path / "out"), seed=7, niter=70)
    lit = case.truth() > 3 / case.dynamic_range
    scatter = np.linalg.norm((cube(summary, "model") - cube(other, "model"))[lit]) / np.sqrt(2)
    assert 0.6 < np.linalg.norm(cube(summary, "model.error")[lit]) / scatter < 1.6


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
