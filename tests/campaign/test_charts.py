"""The charts of a sweep."""

from pathlib import Path

import pytest
from campaign.sweeping import numbers, sweep, write_sweep

from parswsh.campaign import charts

CASE = 'lmax = "3/2"\npotential = "sin(t)"\ntime = { end = 1 }\ninitial = { plus = [["1/2", "1/2", 1]] }'


def test_a_sweep_in_the_tolerance_is_drawn_against_it_and_against_the_work(monkeypatch):
    seen, draw = [], charts.charts_figure
    monkeypatch.setattr(charts, "charts_figure", lambda shown: seen.extend(shown) or draw(shown[2:4]))
    write_sweep(CASE, 'method = ["banded", "pseudospectral"]\n"time.tolerance" = [1e-4, 1e-9]')
    sweep()
    assert [chart.x_label for chart in seen][:4] == ["tolerance", "right-hand sides", "method", "method"]
    assert (seen[0].curves[0].x, seen[0].curves[0].y) == ([1e-4, 1e-9], numbers("error")[:2])
    assert seen[1].curves[0].x == numbers("evaluations")[:2]
    assert Path("out/convergence.png").exists()


@pytest.mark.parametrize(
    ("table", "name"), [("", "convergence"), ("[eigen]", "levels"), ("[dos]\nbetween = [0, 1]", "dos")]
)
def test_a_sweep_with_nothing_finished_is_reported(table, name):
    write_sweep(CASE, f'lmax = ["7/2"]\n"time.steps" = [1, 2]\n{table}')
    Path("out").mkdir()
    sweep("--report")
    assert Path(f"out/{name}.png").exists()
