"""Sweeps that find eigenmodes."""

import math
from pathlib import Path

import pytest
from campaign.sweeping import column, launch, numbers, sweep, write_sweep
from helpers import ROOT

from parswsh import Case, eigenmodes
from parswsh.campaign.branches import links
from parswsh.campaign.members import check_members, read_members

pytestmark = pytest.mark.usefixtures("without_pictures")


def test_the_levels_in_a_uniform_field_on_uneven_groups():
    write_sweep(Case.load("magnetic").replace(lmax=12.5).to_toml(), '"parameters.B" = [0, 1]\n[eigen]\ncount = 4')
    launch("--ranks-per-run", 2, ranks=3)
    assert numbers("B", "levels") == [0] * 4 + [1] * 4
    assert numbers("index", "levels") == [0, 1, 2, 3] * 2
    # The last two are from the Black Hole Perturbation Toolkit's spin-½ spheroidal eigenvalues at c = 0.5.
    low, high = 0.688186091322302, 1.349130560535303
    assert numbers("energy", "levels") == pytest.approx([-1, -1, 1, 1, -high, -low, low, high], abs=1e-10)
    assert max(numbers("residual", "levels") + numbers("truncation_error", "levels")) < 1e-9
    assert Path("out/levels.png").stat().st_size > 5_000
    assert not Path("out/convergence.csv").exists()


def test_a_search_is_kept_varied_and_never_taken_for_another(capsys):
    case, vary = 'lmax = "7/2"\nmass = "t"', '"eigen.time" = [0, "1/2"]\n[eigen]\nnear = 1\ncount = '
    write_sweep(case, f"{vary}2")
    sweep()
    assert numbers("time", "levels") == [0, 0, 0.5, 0.5]
    assert numbers("energy", "levels") == pytest.approx([1, 1, math.hypot(1, 0.5), math.hypot(1, 0.5)])
    sweep()
    assert capsys.readouterr().out.count("finished already") == 2
    write_sweep(case, f"{vary}3")
    sweep(status=1)
    assert column("status", "levels") == ["failed"] * 2
    assert column("energy", "levels") == ["", ""]


def test_a_branch_is_followed_by_its_modes_and_not_by_its_place():
    # A uniform V shifts each level and keeps its modes. Here 1 and 2 leave the window, and -3 enters it.
    first, second = (eigenmodes(Case(lmax=3.5, potential=v), count=12) for v in (0, 1.2))
    assert sorted(links(first, second)) == [pytest.approx((-2, -0.8)), pytest.approx((-1, 0.2))]


def test_the_warnings_of_a_search_reach_the_table():
    write_sweep('lmax = "3/2"\npotential = "3 * z"', "mass = [1]\n[eigen]\ncount = 1")
    sweep()
    assert "under-resolved" in column("note", "levels")[0]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("mass = [1]\n[eigen]\ncuont = 2", "eigen.count"),
        ("mass = [1]\n[eigen]\ncount = 2.5", "eigen.count"),
        ("mass = [1]\n[eigen]\ncount = 900", "raise lmax"),
        ('mass = [1]\n[eigen]\nnear = "x"', "eigen.near"),
        ('"eigen.near" = [1]', "add a table [eigen]"),
    ],
)
def test_mistakes_are_refused(capsys, vary, message):
    write_sweep('lmax = "7/2"', vary)
    sweep(status=2)
    assert message in capsys.readouterr().err


def test_the_study_is_valid():
    members = read_members(ROOT / "jobs" / "studies" / "levels.toml")
    check_members(members)
    assert all(isinstance(member.case, Case) and member.wanted for member in members)
