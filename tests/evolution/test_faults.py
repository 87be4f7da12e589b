from pathlib import Path

import numpy as np
import pytest
from helpers import execute, kill, outcome, python, ranks_of, run, snapshots_in, started, wait_until

from parswsh import open_result

ENDLESS = ("-m", "parswsh.run", "--lmax", "17/2", "--steps", "2e5", "--set", "output.snapshots=2000", "--resume")


def assert_readable(least):
    result = open_result("static.h5")
    assert len(result) >= least
    assert not result.finished
    assert np.allclose([np.linalg.norm(psi) for psi in result.psi_plus], np.linalg.norm(result.psi_plus[0]), rtol=0.1)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_solution_that_blows_up_ends_with_status_3_and_keeps_its_snapshots(ranks):
    done = run("round", "--lmax", "17/2", "--steps", 200, "--set", "time.end=200", "--force", ranks=ranks, status=3)
    assert done.stderr.count("blew up") == len(done.stderr.split("error: ")) - 1 == 1
    result = open_result("round.h5")
    assert 2 <= len(result) < 11
    assert np.isfinite(result.psi_plus).all()


@pytest.mark.parametrize("entry", ["run.main(['--lmax', '17/2'])", "parswsh.solve('static', 'static.h5', comm=world)"])
def test_an_exception_on_one_rank_ends_the_job_with_its_message(entry):
    code = f"""
import parswsh
from mpi4py.MPI import COMM_WORLD as world
from parswsh import run
from parswsh.evolution.rk4 import RungeKutta
if world.rank == 1:
    RungeKutta.take_step = lambda *_: [].pop()
{entry}
"""
    done = execute(python("-c", code, ranks=3), status=1)
    assert "pop from empty list" in done.stderr
    assert_readable(1)


def test_a_killed_rank_ends_the_job_and_does_not_block_the_resume():
    with started(python(*ENDLESS, ranks=2)) as job:
        wait_until(lambda: snapshots_in("static.h5") > 1)
        kill(ranks_of(job)[-1:])
        assert outcome(job).returncode != 0
    assert_readable(2)
    execute(python(*ENDLESS, "--max-walltime", "0:01"), status=75)


def test_a_file_that_cannot_be_created_leaves_the_old_one():
    Path("static.h5").write_text("precious")
    command = ["prlimit", "--fsize=2000", *python("-m", "parswsh.run", "--overwrite")]
    assert "File too large" in execute(command, status=2, MPI4PY_LIBMPI="/no/such/libmpi.so").stderr
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def test_a_second_job_on_the_same_file_is_refused_and_a_reader_is_not():
    with started(python(*ENDLESS)) as job:
        wait_until(lambda: snapshots_in("static.h5"))
        assert "another job is writing" in run("--overwrite", ranks=2, status=2).stderr
        run("static.h5", "--kind", "conservation", module="plot")
        assert job.poll() is None
    assert Path("static.png").stat().st_size > 5000
