"""The command `plot`, on each kind of file."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, coarse_on_purpose, execute, python
from matplotlib.collections import QuadMesh, TriMesh
from matplotlib.quiver import Quiver
from PIL import Image

from parswsh import Case, Field, eigenmodes, evolve, open_result, plot, solve
from parswsh.pictures import curves
from parswsh.pictures.figures import result_figure
from parswsh.pictures.samples import caption, sampled, sheets
from parswsh.pictures.solid import place_of

pytestmark = coarse_on_purpose

#: It moves to the north-east.
PACKET = {"theta": np.pi / 3, "phi": np.pi / 3, "kappa": 12, "momentum": [-3, 3]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, series = tmp_path_factory.mktemp("results"), {"series": 4, "observe": {"height": "z"}, "probes": [[1, 1]]}
    output = {"snapshots": 2, "density": False, "current": True, **series}
    case = Case(lmax=16.5, time={"start": 1000, "end": 1000.2}, initial={"packet": PACKET}, output=output)
    solve(case, folder / "run.h5")
    eigenmodes(Case(lmax=10.5, geometry={"surface": ["x", "y", "0.9 * z"]}), count=2, output=folder / "modes.h5")
    u, v = Field.from_function(lambda theta, phi: np.cos(theta), 0, 2), Field.from_coefficients(np.ones(6), 0.5, 1.5)
    evolve(lambda t, u, v: (-u, 1j * v), (u, v), end=1, snapshots=1, names=("u", "v"), output=folder / "own.h5")
    shutil.copy(DATA / "format-1-banded.h5", folder / "old.h5")
    return folder


def drawn(figure, kind):
    return [item for axes in figure.axes for item in axes.collections if isinstance(item, kind)]


def test_the_map_has_the_packet_where_it_is_and_its_arrows_point_where_it_goes(folder):
    figure = result_figure(open_result(folder / "run.h5"), ["current"], [0], (0, 7))
    mesh, (arrows,) = drawn(figure, QuadMesh)[0], drawn(figure, Quiver)
    longitude, latitude = mesh.get_coordinates().reshape(-1, 2)[mesh.get_array().argmax()]
    assert (longitude, latitude) == pytest.approx((np.pi / 3, np.pi / 6), abs=0.02)
    assert mesh.get_clim() == (0, 7)
    i = np.hypot(arrows.U, arrows.V).argmax()
    assert np.arctan2(arrows.V[i], arrows.U[i] * np.cos(arrows.Y[i])) == pytest.approx(np.pi / 4, abs=0.08)


def test_in_three_dimensions_the_packet_is_on_its_own_side(folder):
    figure = result_figure(open_result(folder / "run.h5"), ["surface"], [0])
    assert len(drawn(figure, TriMesh)) == 2
    (arrows,) = drawn(figure, Quiver)
    i = np.hypot(arrows.U, arrows.V).argmax()
    # The near side is seen from φ = 35° and 22° above the equator, with east to the right.
    assert arrows.axes is figure.axes[0]
    assert (arrows.X[i], arrows.Y[i]) == pytest.approx((0.366, 0.170), abs=0.1)
    assert min(arrows.U[i], arrows.V[i]) > 0.3


def test_the_solid_is_the_surface_of_the_case(folder):
    modes = open_result(folder / "modes.h5")
    place = place_of(modes, sheets(modes, 0)[0])
    assert np.linalg.norm(place / [1, 1, 0.9], axis=-1) == pytest.approx(1, abs=1e-10)


def test_a_field_above_the_pictures_grid_is_sampled_and_not_smoothed():
    field = Field.from_function(lambda theta, phi: (np.sin(theta) * np.exp(1j * phi)) ** 9, 0, 9)
    theta, phi = np.linspace(0, np.pi, 5)[:, None], np.linspace(-np.pi, np.pi, 9)
    assert sampled(field, 4) == pytest.approx((np.sin(theta) * np.exp(1j * phi)) ** 9, abs=1e-13)


def test_a_real_scalar_keeps_its_sign_and_another_field_shows_its_modulus(folder):
    u, v = sheets(open_result(folder / "own.h5"), -1)
    assert (u.label, v.label) == ("u", "|v|")
    assert u.values == pytest.approx(np.cos(u.angles[0]) / np.e, abs=1e-8)
    assert v.values.min() >= 0


def test_the_charts_hold_the_files_numbers(folder):
    run = open_result(folder / "run.h5")
    height, probes, *_ = curves.series_charts(run)
    assert list(height.curves[0].y) == list(run.series["height"])
    assert probes.curves[0].y[0] == pytest.approx(sum(abs(field.at(1, 1)) ** 2 for field in run.fields(0)))
    budget = [list(curve.y) for curve in curves.accuracy_charts(run)[-1].curves]
    assert budget == [list(run.time_error), list(run.truncation_error)]
    assert len(curves.accuracy_charts(open_result(folder / "old.h5"))) == 2
    assert [caption(run, i) for i in range(3)] == ["t = 1000", "t = 1000.1", "t = 1000.2"]


@pytest.mark.parametrize(
    "arguments",
    [
        "run.h5 --times 1000.1 --range 0 1/2",
        "modes.h5 --modes 1",
        "own.h5 --times 1",
        "old.h5 --kind density --times 0",
    ],
)
def test_each_kind_of_file(folder, arguments):
    name, *options = arguments.split()
    assert plot.main([str(folder / name), *options, "--output", "a.png"]) == 0
    with Image.open("a.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10


@pytest.mark.parametrize(("arguments", "frames"), [("old.h5", 2), ("modes.h5 --kind surface", 2)])
def test_an_animation_has_a_frame_for_each_snapshot(folder, arguments, frames):
    name, *options = arguments.split()
    assert plot.main([str(folder / name), *options, "--output", "a.gif"]) == 0
    with Image.open("a.gif") as animation:
        assert animation.n_frames == frames


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("b.h5", "no result file"),
        ("run.h5 --times 9", "no snapshot near t = 9. They run from 1000"),
        ("run.h5 --kind spectrum --output run.h5", ".png"),
        ("run.h5 --output no/a.png", "no folder"),
        ("run.h5 --kind animation --output a.png", ".gif"),
        ("run.h5 --kind levels", "parswsh.eigen"),
        ("run.h5 --modes 1", "--times"),
        ("run.h5 --range 1 1", "lower end first"),
        ("run.h5 --range 0 nan", "--range"),
        ("run.h5 --kind series --range 0 1", "no colour scale"),
        ("old.h5 --kind series", "series = 200"),
        ("own.h5 --kind current", "--kind density"),
        ("modes.h5 --kind conservation", "--kind levels"),
        ("modes.h5 --times 0", "--modes"),
        ("modes.h5 --modes 2", "from 0 to 1"),
    ],
)
def test_mistakes_are_refused(folder, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(folder)
    before = {path: path.stat().st_mtime_ns for path in Path().iterdir()}
    assert plot.main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in Path().iterdir()} == before


def test_a_missing_matplotlib_names_the_extra(folder):
    code = "import sys; sys.modules['matplotlib'] = None; from parswsh.plot import main; sys.exit(main())"
    assert "extra 'plot'" in execute(python("-c", code, folder / "run.h5"), status=2).stderr
