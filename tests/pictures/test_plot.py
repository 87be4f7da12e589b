from pathlib import Path

import numpy as np
import pytest
from helpers import coarse_on_purpose, execute, python, small
from PIL import Image

from parswsh import plot, solve
from parswsh.pictures import figures

pytestmark = coarse_on_purpose


@pytest.fixture
def result():
    return solve(small("collapse", lmax=20.5, output={"snapshots": 4, "density": False}), "a.h5")


def test_the_map_has_the_packet_where_it_is(result):
    mesh = figures.result_figure(result, ["density"], [0]).axes[0].collections[0]
    longitude, latitude = mesh.get_coordinates().reshape(-1, 2)[mesh.get_array().argmax()]
    assert (longitude, latitude) == pytest.approx((np.pi / 3, np.pi / 6), abs=0.02)


@pytest.mark.parametrize("arguments", ["", "--kind density --times 0 1/4", "--kind spectrum", "--kind conservation"])
def test_each_kind_of_picture(result, arguments):
    assert plot.main(["a.h5", *arguments.split()]) == 0
    with Image.open("a.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10


def test_an_animation_has_a_frame_for_each_snapshot(result):
    assert plot.main(["a.h5", "--output", "a.gif"]) == 0
    with Image.open("a.gif") as animation:
        assert animation.n_frames == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("b.h5", "no result file"),
        ("a.h5 --times 9", "no snapshot near t = 9"),
        ("a.h5 --output a.h5", ".png"),
        ("a.h5 --output no/a.png", "no folder"),
        ("a.h5 --kind animation --output a.png", ".gif"),
    ],
)
def test_mistakes_are_refused(result, capsys, arguments, message):
    assert plot.main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["a.h5"]


def test_a_missing_matplotlib_names_the_extra(result):
    code = "import sys; sys.modules['matplotlib'] = None; from parswsh.plot import main; sys.exit(main())"
    assert "extra 'plot'" in execute(python("-c", code, "a.h5"), status=2).stderr
