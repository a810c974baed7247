"""Ranks started by real launchers: their messages, their failures, and serial calls among them."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from mpi_launchers import mpich, open_mpi, start
from mpi_scenarios import numbers

from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.parallel import layout

RANKS = 3
FAILURES = {
    "error_on_one_rank": ("DataError", "Plane 3 is unreadable."),
    "error_in_the_writer": ("OSError", "No space left on device"),
    "interrupt_while_waiting": ("KeyboardInterrupt", ""),
    "out_of_step": ("HyperAiriError", "out of step"),
    "unlike_arrays": ("HyperAiriError", "unlike arrays"),
    "lone_border": ("HyperAiriError", "unlike borders"),
    "other_parameters": ("ParameterError", "rank 1 has {'niter': 1}"),
    "refused_before_launch": ("DataError", "Not a number."),
    "serial_error": ("DataError", "No data."),
}
# The failures come first, so the rest also shows that a script can go on after each of them.
SCENARIOS = [*FAILURES, "error_after_the_others_end", "messages", "serial_on_all"]
SCENARIOS += ["serial_on_each", "serial_on_one", "waiting", "one_leaves"]


@pytest.fixture(scope="module", params=[mpich, open_mpi])
def job(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    done = start(request.param(RANKS), "-m", "mpi_scenarios", *SCENARIOS, cwd=folder)
    assert done.returncode == 0, done.stdout
    ranks = [json.loads((folder / f"outcomes-{rank}.json").read_text()) for rank in range(RANKS)]
    return SimpleNamespace(folder=folder, **{name: [r[name] for r in ranks] for name in SCENARIOS})


def test_messages_arrive_whole_though_sent_in_pieces(job):
    assert job.messages[0] == job.messages[1] == job.messages[2]
    for rank, got in enumerate(job.messages[0]):
        assert got["gather"] == [{"é": [r, "x" * 200 * r]} for r in range(RANKS)]
        np.testing.assert_allclose(got["sum"], sum(numbers(r).T for r in range(RANKS)), rtol=1e-6)
        assert (got["any"], got["empty"]) == ([True, False], [0, 3])
        neighbours = [r for r in range(RANKS) if abs(r - rank) == 1]
        assert got["exchange"] == {str(r): numbers([r, rank]).tolist() for r in neighbours}
        assert got["shared"] == [[r, numbers(r).tolist()] for r in range(RANKS - 1)]
        planes = {str(index): numbers(index).T.tolist() for index in range(RANKS + 1)}
        assert got["written"] == ({} if rank else planes)


def test_the_busy_ranks_of_a_host_are_counted_off_for_its_gpus(job):
    assert [got["turn"] for got in job.messages[0]] == [0, 1, 1]


@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_ends_the_call_on_every_rank_as_that_error(job, name):
    kind, words = FAILURES[name]
    for outcome in getattr(job, name):
        assert outcome["error"] == kind and words in outcome["text"]


def test_an_error_brings_its_rank_and_traceback(job):
    cause = job.error_on_one_rank[0]["cause"]
    assert "On rank 1" in cause and "in error_on_one_rank" in cause


def test_an_error_that_cannot_be_remade_keeps_its_text_and_base_class(job):
    first, _, last = job.error_after_the_others_end
    assert (first["error"], last["error"]) == ("UnicodeError", "UnicodeDecodeError")
    assert first["text"] == last["text"]


def test_waiting_ranks_leave_their_cores_free(job):
    assert max(job.waiting[0]) < 0.25


def test_a_rank_that_leaves_the_script_is_not_waited_for(job):
    assert all("Rank 1 has left" in job.one_leaves[rank]["text"] for rank in (0, 2))


def test_a_serial_call_on_every_rank_runs_once(job):
    writers = [int(line) for line in (job.folder / "shared").read_text().split()]
    assert len(writers) == 2
    assert job.serial_on_all == [[[writer, 1] for writer in writers]] * RANKS
    assert len((job.folder / "failing").read_text().split()) == 1
    assert not list(job.folder.glob(".*.ranks"))


def test_ranks_can_make_serial_images_of_their_own(job):
    assert job.serial_on_each == [[rank, 1] for rank in range(RANKS)]
    assert job.serial_on_one == [None, [1, 1], None]


@pytest.mark.parametrize("launcher", [mpich, open_mpi])
def test_a_killed_rank_ends_the_job(launcher, tmp_path):
    done = start(launcher(2), "-m", "mpi_scenarios", "killed", cwd=tmp_path)
    assert done.returncode != 0 and "signal 9" in done.stdout


WITHOUT_MPI = """
import sys; sys.modules["mpi4py"] = None
from mpi_scenarios import call, record_writer
print(call(record_writer, sys.argv[1] == "parallel", name="writers"))
"""


def test_with_no_launcher_no_mpi_is_needed(tmp_path):
    done = start([], "-c", WITHOUT_MPI, "parallel", cwd=tmp_path)
    assert "running serially" in done.stdout and "[0, 1]" in done.stdout


def test_under_a_launcher_only_a_parallel_call_needs_mpi(tmp_path):
    assert start(mpich(2), "-c", WITHOUT_MPI, "serial", cwd=tmp_path).returncode == 0
    assert "needs mpi4py" in start(mpich(2), "-c", WITHOUT_MPI, "parallel", cwd=tmp_path).stdout


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    launcher = ["env", "SLURM_PROCID=0", "SLURM_STEP_NUM_TASKS=2"]
    mpich(1)
    start(launcher, "-m", "mpi_scenarios", "waiting", cwd=tmp_path)
    assert "started 2 ranks but MPI sees 1" in (tmp_path / "outcomes-0.json").read_text()


@pytest.mark.parametrize(("count", "size"), [(8, 1), (8, 3), (8, 7), (3, 7), (0, 2)])
def test_shares_are_even_runs_in_order(count, size):
    shares = [layout.share(count, SimpleNamespace(rank=rank, size=size)) for rank in range(size)]
    assert [item for run in shares for item in run] == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@pytest.mark.parametrize(
    ("others", "quota", "threads"),
    [
        ([], "max 100000", 12),
        ([], "250000 100000", 3),
        ([("here", range(12))] * 2, "max 100000", 4),
        ([("here", range(12))], "400000 100000", 2),
        ([("here", range(12, 24)), ("there", range(12)), ("here", [])], "max 100000", 12),
        ([("here", range(12))] * 30, "max 100000", 1),
    ],
)
def test_threads_follow_the_cores_a_rank_has(others, quota, threads, tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(layout, "CGROUP", tmp_path)
    monkeypatch.setattr(layout.socket, "gethostname", lambda: "here")
    monkeypatch.setattr(layout.os, "sched_getaffinity", lambda pid: set(range(12)))
    assert layout.threads_per_rank(SimpleNamespace(gather=lambda mine: [mine, *others])) == threads
    assert layout.threads_per_rank(Serial(), requested=5) == 5
