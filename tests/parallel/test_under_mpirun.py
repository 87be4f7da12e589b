"""Starts the tests that are marked `mpi`, under a real mpirun."""

import pytest
from helpers import ROOT, assert_same_result, coarse_on_purpose, execute, python, run, small

from parswsh import solve

pytestmark = coarse_on_purpose


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 7])
def test_the_mpi_tests_pass(ranks):
    # Ranks beyond the cores take turns, so the larger jobs run only what depends on the split.
    folders = ["parallel"] if ranks > 3 else ["parallel", "evolution"]
    options = ["--only-mpi", "-m", "mpi", "-q", "-p", "no:cacheprovider"]
    done = execute(python("-m", "pytest", *options, *(ROOT / "tests" / name for name in folders), ranks=ranks))
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize(("method", "flags"), [("pseudospectral", []), ("banded", ["--process-grid", "8x8"])])
def test_sixty_four_ranks_on_nine_degrees_give_the_one_rank_answer(method, flags):
    solve(small("morphing", method=method, time={"end": 0.02, "steps": 1}), "one.h5")
    run("morphing", "--lmax", "17/2", "--steps", 1, "--set", "time.end=0.02", "--method", method, *flags, ranks=64)
    assert_same_result("morphing.h5", "one.h5")
