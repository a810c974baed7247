"""Every widening of the model is the same on any number of ranks, and outlives a checkpoint."""

import numpy as np
from ms_factory import Source, Window, edit_column, make_ms, read_column
from task_runs import read, run
from test_mpi_task import on_ranks

ARRAY = {"windows": [Window(1.1e9, 1e8, 2)], "antennas": 20, "times": 10}
POINT, OUTSIDE = Source(2.0, 42.0, 37.4, -0.7), Source(0.5, -245.0, 71.0)
CORE = [Source(1.2, -38.0, 33.0), Source(0.8, -43.0, 29.0)]
ABSORBER = Source(-0.04, 10, -42)
CALL = {"imsize": 40, "cell": "4arcsec", "specmode": "cube", "gridder": "wgridder"}
CALL |= {"interpolation": "nearest", "nthreads": 1, "niter": 400}


def test_ranks_that_stop_and_go_on_end_where_one_unbroken_process_does(tmp_path):
    """Of the three ranks one has no plane, and only one has the absorption."""
    vis = make_ms(tmp_path / "a.ms", [POINT, *CORE, OUTSIDE], noise=0.03, **ARRAY)
    line = read_column(make_ms(tmp_path / "b.ms", [ABSORBER], **ARRAY), "DATA")
    edit_column(vis, "DATA", lambda data: data + line * np.array([0, 1])[:, None])
    call = CALL | {"vis": str(vis)}
    serial = run(imagename=tmp_path / "serial", **call)
    assert {"points", "cores", "outside", "negative"} <= set(serial["safeguards"])
    stop = serial["iterations"] // 2
    first, second = on_ranks(
        3, {"./ranks": call | {"niter": stop}, "ranks": call}, tmp_path
    ).values()
    assert 0 < first["iterations"] == stop < second["iterations"] == serial["iterations"]
    assert not any("afresh" in warning for warning in second["warnings"])
    for suffix in ("model", "residual", "image"):
        got, expected = (read(tmp_path / name, suffix).pixels for name in ("ranks", "serial"))
        np.testing.assert_array_equal(got, expected)
