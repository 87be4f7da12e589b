"""Sweeps of densities of states, and their means."""

from pathlib import Path

import numpy as np
import pytest
from campaign.sweeping import column, numbers, sweep, write_sweep

from parswsh import Case, density_of_states
from parswsh.campaign import charts

DISORDER = (
    'lmax = "13/2"\npotential = "v * random(seed, 1)"\nparameters = { v = 0.2, seed = 0 }\noutput.probes = [[1, 2]]'
)
TABLE = "[dos]\nbetween = [-2, 2]\nwidth = 0.5\n"
ENERGIES = np.linspace(-2, 2, 33)


def member(samples=None, **parameters):
    return density_of_states(
        Case.load("study/case.toml").replace(parameters=parameters), ENERGIES, 0.5, samples=samples
    )


@pytest.mark.usefixtures("without_pictures")
def test_each_member_has_its_lines_and_is_kept(capsys):
    write_sweep(DISORDER, f'"parameters.seed" = [1, 2]\n{TABLE}samples = 3')
    sweep()
    expected = [member(3, seed=seed) for seed in (1, 2)]
    assert numbers("seed", "dos") == [1] * 33 + [2] * 33
    assert numbers("energy", "dos") == [*ENERGIES, *ENERGIES]
    for name in ("total", "error"):
        assert numbers(name, "dos") == pytest.approx(np.concatenate([getattr(dos, name) for dos in expected]))
    assert numbers("local_0", "dos")[33:] == pytest.approx(expected[1].local[:, 0])
    sweep()
    assert capsys.readouterr().out.count("finished already") == 2

    write_sweep(DISORDER, f'"parameters.seed" = [1, 2]\n{TABLE}samples = 4')
    sweep(status=1)
    assert column("status", "dos") == ["failed"] * 2


def test_the_mean_over_seeds_has_the_standard_error_of_their_scatter(monkeypatch):
    seen = []
    figure = charts.charts_figure
    monkeypatch.setattr(charts, "charts_figure", lambda shown: seen.extend(shown) or figure(shown))
    write_sweep(
        DISORDER, f'"parameters.seed" = [1, 2, 3]\n"parameters.v" = [0, 0.2]\n{TABLE}average = "parameters.seed"'
    )
    sweep()
    members = [member(seed=seed) for seed in (1, 2, 3)]
    assert Path("out/dos.csv").read_text().startswith("v,status,energy,total,error,")
    assert numbers("v", "dos") == [0] * 33 + [0.2] * 33
    assert numbers("members", "dos") == [3] * 66
    assert max(numbers("error", "dos")[:33]) < 1e-12
    for mean, error, values in (
        ("total", "error", [dos.total for dos in members]),
        ("local_0", "local_0_error", [dos.local[:, 0] for dos in members]),
    ):
        assert numbers(mean, "dos")[33:] == pytest.approx(np.mean(values, axis=0))
        assert numbers(error, "dos")[33:] == pytest.approx(np.std(values, axis=0, ddof=1) / np.sqrt(3))
    assert [curve.label for curve in seen[0].curves] == ["v = 0.0", "v = 0.2"]
    assert list(seen[0].curves[1].error) == numbers("error", "dos")[33:]
    assert Path("out/dos.png").stat().st_size > 10_000


@pytest.mark.usefixtures("without_pictures")
def test_a_mean_says_which_members_it_lacks():
    write_sweep("mass = 0", f'potential = ["z / 9", "1 / 0", "x / 9"]\n{TABLE}average = "potential"')
    sweep("--task", 0)
    sweep("--report", status=1)
    assert (column("members", "dos")[0], column("error", "dos")[0]) == ("1", "")
    sweep(status=1)
    assert (column("status", "dos")[0], column("members", "dos")[0]) == ("failed", "2")
    assert "potential=1~0" in column("note", "dos")[0]
    assert max(numbers("error", "dos")) < 1e-6  # the two are one case, turned
    assert numbers("chosen_lmax", "dos")[0] > 3


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("mass = [1]\n[dos]\nwidth = 1", "dos.between is missing"),
        ("mass = [1]\n[dos]\nbetween = [1, 0]", "lower and then a higher"),
        (f"mass = [1]\n{TABLE}sample = 2", "Did you mean 'dos.samples'"),
        (f"mass = [1]\n{TABLE}samples = 0", "samples must be"),
        (f'"parameters.seed" = [1]\n{TABLE}average = "seed"', "parameters.seed"),
        (f'"dos.width" = [1, 2]\n{TABLE}average = "dos.width"', "only like densities"),
        ('"dos.width" = [1]', "add a table [dos]"),
    ],
)
def test_mistakes_are_refused(capsys, vary, message):
    write_sweep('lmax = "7/2"', vary)
    sweep(status=2)
    assert message in capsys.readouterr().err
