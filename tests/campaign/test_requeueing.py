"""The job scripts against stand-ins for SLURM's commands: they go on while there is progress, and no longer."""

import os
from pathlib import Path

import pytest
from helpers import ROOT, execute

SCRIPTS = {
    "run": (["run.slurm"], "static.h5"),
    "sweep": (["sweep.slurm"], "results/static/a.h5"),
    "array": (["sweep-array.slurm", "member", "0"], "results/static/a.h5"),
}


def attempt(script, srun):
    """One attempt of a job, whose srun does as it is told. Returns its outcome, and whether it was requeued."""
    Path(".venv/bin").mkdir(parents=True, exist_ok=True)
    for name, body in {"srun": srun, "scontrol": "touch requeued", "python": "echo pmix"}.items():
        Path(".venv/bin", name).write_text(f"#!/bin/bash\n{body}\n")
        Path(".venv/bin", name).chmod(0o755)
    Path("requeued").unlink(missing_ok=True)
    job = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "0"}
    name, *arguments = script
    done = execute(["bash", ROOT / "jobs" / name, *arguments], None, PATH=f".venv/bin:{os.environ['PATH']}", **job)
    return done, Path("requeued").exists()


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_job_gives_up_after_three_attempts_in_a_row_that_save_nothing(name):
    script, output = SCRIPTS[name]
    Path("results/static").mkdir(parents=True)
    idle = "touch results/static/a.txt results/static/a.h5.lock; exit 75"
    saving = [f"touch --date=@{second} {output}; exit 75" for second in range(4)]
    for srun in [idle, idle, *saving, idle, idle]:
        done, requeued = attempt(script, srun)
        assert (done.returncode, requeued) == (75, True)
    done, requeued = attempt(script, idle)
    assert (done.returncode, requeued) == (1, False)
    assert "Raise --time" in done.stderr
    assert not list(Path().glob(".parswsh*"))


def test_the_landau_campaign_is_a_sweep_with_a_member_on_each_rank():
    Path("jobs").symlink_to(ROOT / "jobs")
    done, requeued = attempt(["landau.slurm"], 'echo "$@"; exit 75')
    assert "jobs/studies/landau-campaign.toml --output results/landau-campaign --ranks-per-run 1 " in done.stdout
    assert requeued


def test_a_finished_job_leaves_nothing_behind():
    attempt(["run.slurm"], "exit 75")
    done, requeued = attempt(["run.slurm"], "exit 0")
    assert (done.returncode, requeued) == (0, False)
    assert not list(Path().glob(".parswsh*"))
