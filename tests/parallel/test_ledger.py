"""Serial calls under a launcher, by ranks that are never alive at the same time."""

import fcntl
import json

import pytest
from mpi_launchers import mpich, open_mpi, start

from casa_hyperairi.parallel import ledger

# Each rank is a shell that starts a process for each call, and rank 1's only after rank 0's end.
ONE_AFTER_THE_OTHER = """
rank=${PMI_RANK:-$OMPI_COMM_WORLD_RANK}
while [ $rank = 1 ] && [ ! -e gone ]; do sleep 0.05; done
for name in $CALLERS; do
    if [ $name = $rank ]; then "$0" "$@" >> answers-$rank; fi
done
touch gone
"""
CALL = """
import json
from pathlib import Path
from mpi_scenarios import launch, record_writer
where = {"parallel": False, "output": Path("image"), "log": str}
print(json.dumps(launch(record_writer, {"name": "writers"}, **where)))
"""


def launch_in_order(launcher, callers, folder):
    """Return the ranks that have done the work so far."""
    (folder / "gone").unlink(missing_ok=True)
    variables = ["env", f"CALLERS={callers}", f"TMPDIR={folder}"]
    command = [*launcher(2), *variables, "sh", "-c", ONE_AFTER_THE_OTHER]
    done = start(command, "-c", CALL, cwd=folder)
    assert done.returncode == 0, done.stdout
    assert not list(folder.glob(".*.ranks"))
    return (folder / "writers").read_text().split()


@pytest.mark.parametrize("launcher", [mpich, open_mpi])
def test_a_rank_that_comes_after_the_first_has_exited_gets_its_result(launcher, tmp_path):
    assert launch_in_order(launcher, "0 1", tmp_path) == ["0"]
    assert json.loads((tmp_path / "answers-1").read_text()) == [0, 1]
    assert not list(tmp_path.glob("*.ranks"))


def test_a_result_serves_neither_the_same_rank_again_nor_a_later_launch(tmp_path):
    assert launch_in_order(mpich, "0 0", tmp_path) == ["0", "0"]
    assert launch_in_order(mpich, "1", tmp_path) == ["0", "0", "1"]


def test_a_file_removed_while_waiting_for_the_turn_is_opened_again(tmp_path, monkeypatch):
    path, lock, removals = tmp_path / "ledger", fcntl.lockf, [True]

    def lock_after_another_has_left(*arguments):
        if removals and removals.pop():
            path.unlink()
        lock(*arguments)

    monkeypatch.setattr(fcntl, "lockf", lock_after_another_has_left)
    with ledger._open_in_turn(path) as file:
        file.write(b"seen")
    assert path.read_text() == "seen"
