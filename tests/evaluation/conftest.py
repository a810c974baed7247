"""One simulated case and its reconstruction, which tests must not change."""

import pytest
from ms_factory import edit_column

from casa_hyperairi import thyperairi
from casa_hyperairi.evaluation.simulation import Simulation, simulate


@pytest.fixture(scope="session")
def field_name():
    return '<script>alert("M&M")</script> $x^$'


@pytest.fixture(scope="session")
def simulation():
    return Simulation(size=48, nchan=3, configs="bd", dynamic_range=300, integration=3600)


@pytest.fixture(scope="session")
def case(tmp_path_factory, simulation, field_name):
    case = simulate(tmp_path_factory.mktemp("case"), simulation)
    for name in case.vis:
        edit_column(case.folder / name / "FIELD", "NAME", lambda _: [field_name])
    return case


@pytest.fixture(scope="session")
def summary(case):
    extras = {"niter": 70, "report": True, "nrealizations": 2}
    return thyperairi(**case.parameters(), imagename=str(case.folder / "out"), **extras)
