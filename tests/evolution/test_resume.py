import os
import re
import signal
from pathlib import Path

import h5py
import pytest
from helpers import (
    METHODS,
    ROOT,
    WRITERS,
    assert_same_result,
    coarse_on_purpose,
    execute,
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
from parswsh.storage import writers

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


@pytest.mark.parametrize("method", METHODS)
def test_a_crash_halfway_through_any_write_loses_nothing(method, monkeypatch):
    class CrashError(Exception):
        pass

    put, left = writers._OffsetWriter.put, 0

    def failing(writer, name, leading, start, data):
        nonlocal left
        if (left := left - 1) == 0:
            put(writer, name, leading, start, data[: len(data) // 2])
            writer.close()
            raise CrashError
        put(writer, name, leading, start, data)

    monkeypatch.setattr(writers._OffsetWriter, "put", failing)
    case = small(lmax=4.5, method=method, time={"steps": 4}, output={"snapshots": 2})
    solve(case, "unbroken.h5")
    writes = -left
    assert writes >= 18
    for write in range(writes):
        left = write + 1
        with pytest.raises(CrashError):
            solve(case, "broken.h5", overwrite=True)
        solve(case, "broken.h5", resume=True)
        assert_same_result("broken.h5", "unbroken.h5")


def test_another_case_is_refused_with_the_difference():
    solve(small(), "a.h5")
    with pytest.raises(InputError, match=r"mass is 2\.0 here, but 1\.2 in the file; time\.steps is 80 here, but 40"):
        solve(small(mass=2, time={"steps": 80}), "a.h5", resume=True)


def test_seeded_kills():
    done = execute(python(ROOT / "scripts" / "check-kills", "--kills", 2 * len(WRITERS), "--seed", 1))
    assert f"{2 * len(WRITERS)} kills" in done.stdout
