import csv
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_same_result, coarse_on_purpose, run, small

from parswsh import Case, open_result, solve
from parswsh.campaign.convergence import self_consistent_order
from parswsh.campaign.members import check_members, read_members

pytestmark = coarse_on_purpose


def write_sweep(preset, vary, encoding="utf-8", **changes):
    Path("study").mkdir(exist_ok=True)
    Path("study/case.toml").write_text(small(preset, **{"output.snapshots": 2} | changes).to_toml())
    Path("study/sweep.toml").write_text(f'case = "case.toml"\n[vary]\n{vary}\n', encoding=encoding)


def sweep(*arguments, **options):
    return run("study/sweep.toml", "--output", "out", *arguments, module="sweep", **options)


def column(name):
    with Path("out/convergence.csv").open(encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def numbers(name):
    return [float(cell) if cell else None for cell in column(name)]


def test_a_sweep_in_uneven_groups_measures_order_four_for_any_ratio_of_steps():
    write_sweep("static", 'lmax = ["9/2", "17/2"]\n"time.steps" = [2, 20, 30, 70]', encoding="utf-16")
    done = sweep("--ranks-per-run", 2, ranks=3)
    assert numbers("lmax") == [4.5] * 4 + [8.5] * 4
    assert column("status") == ["finished"] * 4 + ["unstable"] + ["finished"] * 3
    assert column("reference")[5:] == ["self", "self", ""]
    assert numbers("order")[5:] == [None, pytest.approx(4, abs=0.1), None]
    assert 1e-4 < numbers("lmax_error")[3] < 1e-1
    assert all(a > b for a, b in zip(numbers("epsilon_plus")[5:7], numbers("error")[5:7], strict=True))
    assert done.stdout.count("charge_drift") == 1
    assert Path("out/convergence.png").stat().st_size > 20_000
    solve(small(time={"steps": 70}, output={"snapshots": 2}), "alone.h5")
    assert_same_result("out/lmax=8.5_steps=70.h5", "alone.h5")


@pytest.mark.parametrize(("preset", "changes"), [("round", {"potential": "sin(t)"}), ("collapse", {"mass": 0})])
def test_the_exact_solution_is_used_and_no_order_is_given_at_round_off(preset, changes):
    write_sweep(preset, "time.steps = [40, 100, 2e4, 3e4]", lmax=3.5, **changes)
    sweep()
    assert column("reference") == ["exact"] * 4
    assert numbers("order") == [None, pytest.approx(4, abs=0.1), None, None]
    assert numbers("error")[-1] < 1e-13


def test_tasks_reports_and_running_again():
    write_sweep("static", '"time.steps" = [10, 20, 40]')
    sweep("--task", 0, ranks=2)
    sweep("--report")
    assert column("status") == ["finished", "pending", "pending"]
    run("study/case.toml", "--output", "out/steps=40.h5", "--max-walltime", "0:00.001", status=75)
    sweep("--report")
    assert column("status") == ["finished", "pending", "stopped"]
    sweep("--max-walltime", "0:00.001", status=75)

    untouched = Path("out/steps=10.h5").stat().st_mtime_ns
    assert re.findall(r"steps=(\d+): finished (\w+)", sweep().stdout) == [("40", "in"), ("20", "in"), ("10", "already")]
    assert Path("out/steps=10.h5").stat().st_mtime_ns == untouched
    assert open_result("out/steps=40.h5").finished

    write_sweep("static", '"time.steps" = [10, 20, 40]', mass=2)
    sweep("--report")
    assert all("another case" in note for note in column("note"))


def test_failures_do_not_stop_the_rest_and_text_stays_text():
    write_sweep("static", '"geometry.factor" = ["+1 + z/9", "-1", "=cmd|../../$(x)", "1 + z / 9", "1 + z * 0.1"]')
    sweep(ranks=2, status=1)
    assert column("status") == ["finished", "failed", "failed", "finished", "finished"]
    assert column("factor")[:3] == ["'+1 + z/9", "-1.0", "'=cmd|../../$(x)"]
    assert "finite and positive" in column("note")[1]
    assert all(re.fullmatch(r"[\w.=+~-]+", path.name) for path in Path("out").iterdir())
    assert len(list(Path("out").glob("*.h5"))) == 3


@pytest.mark.parametrize("order", [1, 2.5, 4])
def test_the_self_consistent_order_is_exact_for_a_power_law(order):
    steps = np.array([30, 40, 110])
    first, second = np.diff(steps ** -float(order))
    assert self_consistent_order(steps, first / second) == pytest.approx(order, abs=1e-9)


@pytest.mark.parametrize("name", ["round", "static", "morphing", "collapse"])
def test_the_papers_sweeps_are_valid(name):
    members = read_members(ROOT / "jobs" / "paper" / f"{name}.toml")
    check_members(members)
    assert members[-1].case.to_toml() == Case.load(name).to_toml()
