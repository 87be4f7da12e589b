import os
import re
import signal
from pathlib import Path

import h5py
import pytest
from helpers import (
    METHODS,
    assert_same_result,
    coarse_on_purpose,
    gap,
    kill,
    outcome,
    python,
    ranks_of,
    run,
    small,
    snapshots_in,
    started,
    wait_until,
)

from parswsh import InputError, open_result, solve
from parswsh.run import main

pytestmark = coarse_on_purpose


def long_case(method):
    """About two seconds, with no snapshot on the way."""
    case = small("morphing", method=method, time={"steps": 1200 if method == "pseudospectral" else 4000})
    Path("long.toml").write_text(case.replace(output={"snapshots": 1}).to_toml())
    solve("long.toml", "unbroken.h5")


@pytest.mark.parametrize(
    ("number", "method", "before", "after"),
    [
        (signal.SIGUSR1, "pseudospectral", 2, None),
        (signal.SIGTERM, "banded", 2, None),
        (signal.SIGINT, "banded", None, 2),
    ],
)
def test_a_signal_to_one_rank_stops_all_and_the_run_resumes_on_other_ranks(number, method, before, after):
    long_case(method)
    with started(python("-m", "parswsh.run", "long.toml", "--resume", ranks=before)) as job:
        wait_until(lambda: snapshots_in("long.h5"))
        os.kill(ranks_of(job)[-1], number)
        stopped = outcome(job)
    assert stopped.returncode == 75
    step = re.search(rf"stopped by {number.name} at step (\d+)", stopped.stdout)[1]
    assert f"at step {step}\n" in run("long.toml", "--resume", ranks=after).stdout
    assert_same_result("long.h5", "unbroken.h5")


@pytest.mark.parametrize("method", METHODS)
def test_the_same_command_can_be_submitted_until_it_finishes(method):
    solve(small(method=method, time={"steps": 12}, output={"snapshots": 4}), "unbroken.h5")
    Path("case.toml").write_text(open_result("unbroken.h5").case)
    for _ in range(4):
        assert "--max-walltime" in run("case.toml", "--resume", "--max-walltime", "0:00:00.001", status=75).stdout
    run("case.toml", "--resume")
    assert_same_result("case.h5", "unbroken.h5")
    written = Path("case.h5").stat().st_mtime_ns
    assert "nothing to do" in run("case.toml", "--resume").stdout
    assert Path("case.h5").stat().st_mtime_ns == written


@pytest.mark.parametrize(("factor", "ranks"), [("1 + z / 5", 3), ("1 + z * cos(t) / 5", None)], ids=["series", "pair"])
def test_a_very_long_run_to_a_tolerance_stops_at_once(factor, ranks):
    case = small(lmax=4.5, geometry={"factor": factor}, time={"end": 1e4, "tolerance": 1e-6}, output={"snapshots": 1})
    Path("long.toml").write_text(case.to_toml())
    with started(python("-m", "parswsh.run", "long.toml", ranks=ranks)) as job:
        wait_until(lambda: snapshots_in("long.h5"))
        os.kill(ranks_of(job)[-1], signal.SIGUSR1)
        assert outcome(job).returncode == 75
    with h5py.File("long.h5", "r") as file:
        assert 0 <= file["checkpoint/step"][:].max() < 50


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("preset", ["static", "morphing"])
def test_a_run_to_a_tolerance_and_its_series_survive_a_stop_after_every_step(preset, method):
    output = {"snapshots": 2, "series": 3, "observe": {"z": "z"}, "density": False}
    case = small(preset, lmax=4.5, method=method, time={"end": 0.1, "tolerance": 1e-6}, output=output)
    unbroken = solve(case)
    Path("case.toml").write_text(case.to_toml())
    stops = 0
    while main(["case.toml", "--resume", "--max-walltime", "0:0"]) == 75:
        stops += 1
    result = open_result("case.h5")
    assert stops == unbroken.step[-1] - 1
    for name in ("psi_plus", "time_error", "truncation_error", "evaluations"):
        assert gap(getattr(result, name), getattr(unbroken, name)) < 1e-12
    assert all(gap(result.series[name], values) < 1e-12 for name, values in unbroken.series.items())


def test_a_run_with_few_snapshots_saves_its_state_along_the_way():
    def saved_step():
        with h5py.File("long.h5", "r") as file:
            return file["checkpoint/step"][:].max()

    long_case("pseudospectral")
    with started(python("-m", "parswsh.run", "long.toml", "--save-every", 0.1)) as job:
        wait_until(lambda: snapshots_in("long.h5") and saved_step() > 0)
        kill([job.pid])
        job.wait()
    assert f"at step {saved_step()}\n" in run("long.toml", "--resume").stdout
    assert_same_result("long.h5", "unbroken.h5")


def test_another_case_is_refused_with_the_difference():
    solve(small(), "a.h5")
    with pytest.raises(InputError, match=r"mass is 2\.0 here, but 1\.2 in the file; time\.steps is 80 here, but 40"):
        solve(small(mass=2, time={"steps": 80}), "a.h5", resume=True)
