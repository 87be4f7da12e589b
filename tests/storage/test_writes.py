"""No failed write or sync goes unnoticed, and none costs a completed snapshot."""

import gc
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import WRITERS, coarse_on_purpose, execute, python, small
from storage import faults
from storage.faults import failing
from storage.stored import assert_right, plan, run

from parswsh import InputError, open_result, solve
from parswsh.parallel.file import TeamFile, check_shared
from parswsh.parallel.team import WriteError, team_of


def operations(action, **options):
    with failing(None, **options) as seen:
        action()
    return seen


def assert_resumes(done, end):
    """The file holds all that was done, with no damage, and its run ends as if nothing had happened."""
    if Path("a.h5").exists():
        assert_right(left := open_result("a.h5"), end, finished=False)
        assert len(left) >= len(done[::2])
    else:
        assert not done
    result, first = run("a.h5", plan(end), resume=Path("a.h5").exists())
    assert first >= max(done, default=0)
    assert_right(result, end)
    assert [path.name for path in Path().iterdir()] == ["a.h5"]
    Path("a.h5").unlink()


def test_each_write_and_each_sync_fails_in_turn():
    count = len(operations(lambda: run("a.h5", plan(2))))
    Path("a.h5").unlink()
    assert count > 50
    for when in range(count):
        done = []
        with (
            failing(when, faults.KINDS[when % 2]),
            pytest.raises((WriteError, InputError), match=r"too large|No space"),
        ):
            run("a.h5", plan(2), done=done)
        assert_resumes(done, 2)


@pytest.mark.mpi
@pytest.mark.parametrize("writer", WRITERS)
def test_each_write_and_each_sync_of_one_rank_fails_in_turn_and_all_ranks_know(comm, writer, monkeypatch):
    if comm.size == 1:
        pytest.skip("one rank has the serial writer")
    monkeypatch.setenv("PARSWSH_WRITER", writer)
    team = team_of(comm)
    seen = team.gather(operations(lambda: run("a.h5", plan(0), team)))
    assert min(ranks.count("sync") for ranks in seen) >= 4
    team.on_root(Path("a.h5").unlink)
    for rank, when in [(0, seen[0].index("time")), *((team.size - 1, when) for when in range(len(seen[-1])))]:
        fault = failing(when if team.rank == rank else None, faults.KINDS[when % 2])
        with fault, pytest.raises((WriteError, InputError), match=f"on rank {rank}"):
            run("a.h5", plan(0), team)
        team.on_root(lambda: assert_resumes([], 0))


def test_a_failure_in_making_a_run_longer_leaves_the_old_file_or_the_new():
    run("old.h5", plan(2))
    old = Path("old.h5").read_bytes()
    seen = operations(lambda: run("old.h5", plan(4), resume=True, stop=2), skeleton_too=True)
    for when in [*range(0, len(seen), 13), *(when for when, name in enumerate(seen) if name == "sync")]:
        Path("a.h5").write_bytes(old)
        with failing(when, skeleton_too=True), pytest.raises(WriteError):
            run("a.h5", plan(4), resume=True, stop=2)
        assert Path("a.h5").read_bytes() == old or when == len(seen) - 1  # the last is the sync of the folder
        assert_right(open_result("a.h5"), 2, finished=False)
        assert not Path("a.h5.new").exists()


def test_a_mark_stands_between_two_syncs_and_the_folder_is_synced_after_the_rename(monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append(Path(f"/proc/self/fd/{file}").readlink()) or fsync(file)
    )
    seen = operations(lambda: run("a.h5", plan(2)))
    for when, name in enumerate(seen):
        if name in ("time", "series/time"):
            assert seen[when - 1] == seen[when + 1] == "sync"
    assert [path.name for path in synced[:4]] == ["a.h5.new", "a.h5.new", Path.cwd().name, "a.h5"]


def test_a_write_that_only_claims_success_is_found_out(monkeypatch):
    write = TeamFile.write
    monkeypatch.setattr(
        TeamFile, "write", lambda file, place, data: place.dataset == "current" or write(file, place, data)
    )
    with pytest.warns(UserWarning, match="checksum"), pytest.raises(WriteError, match="cannot be read back"):
        run("a.h5", plan(2))


def test_a_run_that_an_exception_leaves_holds_no_descriptor():
    gc.collect()
    before = len(list(Path("/proc/self/fd").iterdir()))
    with pytest.raises(KeyError):
        run("a.h5", plan(numbers=("never given",)))
    gc.collect()
    assert len(list(Path("/proc/self/fd").iterdir())) == before


@coarse_on_purpose
@pytest.mark.parametrize(
    ("writer", "collective"),
    [
        (w, name)
        for w in WRITERS
        for name in ("vulcan", "dynamic_gen2", "two_phase")[: 3 if h5py.get_config().mpi else 1]
    ],
)
def test_a_short_write_on_one_of_three_ranks_ends_the_job_with_status_1(writer, collective):
    """Each of Open MPI's collective writers is chosen in turn, since they report success after a failure."""
    Path("case.toml").write_text(small(time={"steps": 8, "end": 0.1}, output={"snapshots": 2}).to_toml())
    command = python(faults.__file__, 2, "short", 7, "case.toml", ranks=3)
    done = execute(command, status=1, PARSWSH_WRITER=writer, OMPI_MCA_fcoll=collective)
    assert done.stderr.count("error: ") == done.stderr.count("completed snapshots are safe") == 1
    assert len(open_result("case.h5")) == 1
    resumed = solve("case.toml", shutil.copy("case.h5", "copy.h5"), resume=True)
    assert np.abs(resumed.psi_plus - solve("case.toml").psi_plus).max() < 1e-12


@pytest.mark.mpi
def test_a_folder_that_the_ranks_do_not_share_is_refused(comm):
    team = team_of(comm)
    check_shared(team, Path("a.h5"))
    own = Path(f"node-{team.rank // max(1, team.size - 1)}")
    own.mkdir(exist_ok=True)
    if team.size > 1:
        with pytest.raises(InputError, match=f"do not share.*rank {team.size - 1}"):
            run(own / "a.h5", plan(), team)
    team.barrier()
    assert not [path for path in Path().rglob("*") if path.is_file()]


@pytest.mark.mpi
def test_one_rank_reads_the_metadata(comm, monkeypatch):
    monkeypatch.setenv("PARSWSH_WRITER", "mpi-io")
    team = team_of(comm)
    if not team.is_root:
        monkeypatch.setattr(h5py, "File", lambda *_, **__: pytest.fail("another rank than 0 asked HDF5"))
    run("a.h5", plan(2), team, stop=1)
    result, _ = run("a.h5", plan(4), team, resume=True)
    result.verify()
    assert len(result.fields()) == 2
