"""Energy levels against independent values and dense matrices, and what can be done with their modes."""

import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import METHODS, gap, outcome, python, run, started
from scipy.sparse.linalg import aslinearoperator, eigsh, expm_multiply

import parswsh
from parswsh import Case, ConvergenceError, InputError, eigenmodes, hamiltonian
from parswsh.spectrum import eigensolver

coarse = pytest.mark.filterwarnings("ignore:the modes are under-resolved")

#: From a dense matrix of Jacobi polynomials.
STATIC_LEVELS = [1.60921924832, 2.44947867305, 2.46374865886]
LUMPY = {"geometry": {"factor": "1 + 0.3*x + 0.1*y*z"}, "method": "banded"}


def twice_with_either_sign(levels):
    return np.sort(np.outer([-1, -1, 1, 1], levels).ravel())


def dense_levels(case):
    h = hamiltonian(case)
    matrix = h @ np.eye(h.shape[0])
    assert gap(matrix, matrix.conj().T) < 1e-13 * np.abs(matrix).max()
    return np.linalg.eigvalsh(matrix)


def assert_nearest(modes, levels, near):
    """They are levels, each at most as often as it occurs, and none that is nearer is left out."""
    scale, count = 1e-12 * np.abs(levels).max(), len(modes.energies)
    windows = np.lib.stride_tricks.sliding_window_view(levels, count)
    distances = np.sort(np.abs(modes.energies - near))
    assert gap(distances, np.sort(np.abs(levels - near))[:count]) < scale + 1e-15 * abs(near)
    assert np.abs(windows - modes.energies).max(axis=1).min() < scale


@pytest.mark.parametrize(("method", "lmax"), [("pseudospectral", "65/2"), ("banded", "129/2")])
def test_the_levels_of_static_take_at_most_a_thousand_applications(method, lmax):
    modes = eigenmodes(Case.load("static").replace(lmax=lmax, method=method, output={"density": False}))
    assert gap(modes.energies, twice_with_either_sign(STATIC_LEVELS)) < 1e-11
    assert modes.evaluations[-1] <= 1000
    assert max(modes.residuals.max(), modes.truncation_error.max(), gap(modes.charge, 1)) < 1e-9


@pytest.mark.parametrize(
    ("lmax", "surface", "levels", "digits"),
    [
        (46.5, ["x", "y", "0.5*z"], [1.211843788382, 2.278467548379, 2.570742320803], 2e-12),  # by shooting
        (28.5, ["x", "1.2*y", "0.8*z"], [1.00619113997, 1.91979716047, 2.10578427721], 1e-11),  # by another map
    ],
    ids=["spheroid", "ellipsoid"],
)
@coarse
def test_the_levels_of_surfaces(lmax, surface, levels, digits):
    modes = eigenmodes(Case(lmax=lmax, geometry={"surface": surface}), count=6, near=1.6)
    assert gap(modes.energies, np.repeat(levels, 2)) < digits
    assert modes.surface.shape[0] == 3


@pytest.mark.parametrize(
    ("settings", "count", "near"),
    [
        (LUMPY, 5, 0),  # cuts a degenerate level and a ± pair
        (LUMPY | {"mass": 3000}, 3, 0),
        (LUMPY | {"mass": 5, "potential": "-3*z**2"}, 4, 4),
        (LUMPY | {"geometry": {"factor": "1e-4*(2 + z)"}}, 4, 3e-4),
        (LUMPY | {"geometry": {"factor": "1 + 1e-5*z"}}, 3, 3),  # inside a cluster
        (LUMPY | {"monopole": 3, "vector_potential": ["-y", "x", 0]}, 2, 0),  # on a sixfold level
        (LUMPY | {"lmax": 8, "monopole": "-1/2", "mass": "4*z"}, 5, 0.3),
        (LUMPY | {"lmax": "5/2"}, 24, 1),  # all of them
        (LUMPY | {"lmax": "9/2"}, 3, -1e9),
        ({"lmax": 3, "monopole": "5/2", "mass": 0.5, "potential": 1}, 9, 1),
        ({"lmax": "9/2", "potential": "5*heaviside(z)"}, 4, 2),
    ],
)
@pytest.mark.parametrize("largest_core", [eigensolver.LARGEST_CORE, 0], ids=["from-core", "from-noise"])
@pytest.mark.filterwarnings("ignore:potential still has modes")
@coarse
def test_no_level_is_missed_and_none_invented(settings, count, near, largest_core, monkeypatch):
    monkeypatch.setattr(eigensolver, "LARGEST_CORE", largest_core)
    case = Case(**{"lmax": "17/2", "output": {"density": False}} | settings)
    assert_nearest(eigenmodes(case, count, near), dense_levels(case), near)


@coarse
def test_levels_that_the_first_vectors_lack_are_found(monkeypatch):
    """About an axis of symmetry nothing mixes the values of m, so only new random vectors can bring them in."""
    nearest = eigensolver.Core.nearest
    monkeypatch.setattr(eigensolver.Core, "nearest", lambda core, space, count: nearest(core, space, count + 4)[4:])
    case = Case(lmax="29/2", method="banded", geometry={"factor": "1 + 0.2*z"})
    assert_nearest(eigenmodes(case, 4), dense_levels(case), 0)


def test_the_round_sphere_has_its_levels_at_any_height():
    modes = eigenmodes(Case(lmax=60, monopole="3/2", mass=2, output={"density": False}), count=3, near=50)
    assert gap(modes.energies, np.sqrt(49.5**2 - 1.5**2 + 4)) < 1e-12
    assert eigenmodes(Case(lmax="5/2"), count=3).energies == pytest.approx([-1, 1, 1])


def test_fields_that_change_are_taken_at_the_time():
    moving = Case(lmax="33/2", geometry={"factor": "(1 + 0.1*t*z)/(1 - t)"}, mass=lambda t, theta, phi: t + 0 * phi)
    still = Case(lmax="33/2", geometry={"factor": "2 + 0.1*z"}, mass=0.5)
    modes = eigenmodes(moving, 4, time=0.5)
    assert gap(modes.energies, eigenmodes(still, 4).energies) < 1e-12
    assert gap(modes.time, 0.5) == 0
    with pytest.raises(InputError, match=r"geometry\.factor"):
        eigenmodes(moving, time=2)


def test_the_truncation_error_is_an_estimate_from_above_and_has_its_warning():
    case = Case(lmax="41/2", geometry={"factor": "exp(0.6*x)"}, potential="y", output={"density": False})
    exact = eigenmodes(case, 2, 1)
    with pytest.warns(RuntimeWarning, match="under-resolved: their truncation error"):
        rough = eigenmodes(case.replace(lmax="11/2"), 2, 1)
    for i in range(2):
        a, b = (np.concatenate([f.resized(20.5).coefficients for f in modes.fields(i)]) for modes in (exact, rough))
        error = np.linalg.norm(a - b * np.exp(1j * np.angle(np.vdot(b, a)))) / np.linalg.norm(a)
        assert abs(rough.energies[i] - exact.energies[i]) < error < rough.truncation_error[i] < 30 * error
    with pytest.warns(RuntimeWarning, match="nearer levels may lie above lmax"):
        eigenmodes(Case(lmax="5/2"), 1, near=3.6)
    eigenmodes(Case(lmax="5/2"), 1, near=3.4)


@pytest.mark.parametrize("method", METHODS)
def test_a_mode_that_starts_a_run_only_turns_its_phase(method):
    case = Case(**LUMPY | {"lmax": 24, "monopole": 0.5, "mass": "1 + z", "vector_potential": ["-y", "x", 0]})
    modes = eigenmodes(case.replace(method=method), 3, near=2, output="modes.h5")
    start = {"method": method, "time": {"end": 3, "tolerance": 1e-10}, "initial": {"file": "modes.h5", "index": 1}}
    result = parswsh.solve(case.replace(start, output={"snapshots": 1}))
    for before, after in zip(modes.fields(1), result.fields(), strict=True):
        assert gap(after, np.exp(-3j * modes.energies[1]) * before) < 1e-9
    assert gap(result.energy, modes.energies[1]) < 1e-9


def test_the_hamiltonian_works_with_scipy():
    case = Case(**LUMPY, lmax="25/2", monopole=1)
    h, levels = hamiltonian(case), dense_levels(case)
    assert h.shape == (2 * parswsh.mode_count("25/2") - 2,) * 2
    assert np.sum(np.abs(levels) < 1e-9) == 2
    top, vectors = eigsh(h, k=1, which="LA", v0=np.ones(h.shape[0]))
    assert gap(top, levels[-1]) < 1e-11
    turned = expm_multiply(-0.1j * aslinearoperator(h), vectors[:, 0], traceA=0)
    assert gap(turned, np.exp(-0.1j * top) * vectors[:, 0]) < 1e-11

    whole = np.zeros((2, parswsh.mode_count("25/2")))
    whole[0, 0] = 1
    assert gap(np.delete(h.matvec(whole.ravel()), whole.shape[1] + np.arange(2)), h @ np.eye(h.shape[0])[0]) == 0
    minus, plus = h.fields(whole)
    assert (minus.spin, plus.spin) == (0.5, 1.5)
    assert minus.at(1, 0) == pytest.approx((1 + 0.3 * np.sin(1)) * parswsh.harmonic(0.5, 0.5, -0.5, 1, 0))
    with pytest.raises(InputError, match="needs 362 numbers"):
        h.matvec(np.ones(5))


def test_the_energy_of_static_is_that_of_the_dense_matrix():
    case = Case.load("static").replace({"lmax": "65/2", "time.end": 0.01, "time.steps": 4, "output.snapshots": 1})
    psi = parswsh.solve(case).fields(0)
    factor = parswsh.Field.from_function(lambda *angles: case.problem.factor.at(0, *angles), 0, 4)
    inverse = factor.apply(np.reciprocal, lmax=48)
    chi = np.concatenate([inverse.multiply(part, lmax="65/2").coefficients for part in psi])
    assert np.vdot(chi, hamiltonian(case) @ chi) == pytest.approx(-0.96683888609, abs=1e-10)


def test_a_search_that_does_not_converge_fails_and_leaves_no_file(monkeypatch):
    monkeypatch.setattr(eigensolver, "TOLERANCE", 0)
    monkeypatch.setattr(eigensolver, "ROUND_OFF", 0)
    monkeypatch.setattr(eigensolver, "PATIENCE", 5)
    with pytest.raises(ConvergenceError, match=r"did not converge: after \d+ applications"):
        eigenmodes(Case(**LUMPY, lmax="9/2"), 2, output="modes.h5")
    assert not Path("modes.h5").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"count": 0}, "count must be"),
        ({"count": 2.5}, "count must be"),
        ({"count": 25}, "more than the 24 levels"),
        ({"near": np.nan}, "near must be"),
        ({"near": 1j}, "near must be"),
        ({"time": "now"}, "time must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        eigenmodes(Case(lmax="5/2"), **arguments)


def test_the_command_writes_a_file_and_spares_it():
    Path("ball.toml").write_text('lmax = "3/2"\nmass = "m*t"\n[parameters]\nm = 1\n')
    flags = ["ball.toml", "--lmax", "7/2", "--set", "parameters.m=2", "--count", "2", "--near", "-1.5", "--time", "0.5"]
    assert "-1.414213562373" in run(*flags, module="eigen").stdout
    modes = parswsh.open_result("ball-modes.h5")
    assert (modes.kind, modes.lmax, len(modes), modes.finished) == ("eigen", 3.5, 2, True)
    with pytest.raises(InputError, match=r"exists\. Use --overwrite"):
        eigenmodes("ball.toml", output="ball-modes.h5")
    assert len(eigenmodes("ball.toml", 3, output="ball-modes.h5", overwrite=True)) == 3


def test_a_signal_stops_a_long_search():
    with started(python("-m", "parswsh.eigen", "static", "--near", "40")) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGINT)
        assert outcome(job).returncode == 75
    assert not Path("static-modes.h5").exists()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "count", "largest_core"),
    [
        (LUMPY | {"lmax": "17/2"}, 2, 2600),
        ({"lmax": 4, "monopole": "3/2", "vector_potential": ["-y", "x", "z*x"], "mass": "0.5*x"}, 2, 0),
        ({"lmax": "3/2", "potential": "z"}, 12, 2600),  # some ranks hold no mode
        ({"lmax": "7/2", "monopole": 1}, 5, 2600),
    ],
)
@coarse
def test_any_number_of_ranks_finds_the_same_modes(comm, settings, count, largest_core, monkeypatch):
    monkeypatch.setattr(eigensolver, "LARGEST_CORE", largest_core)
    case = Case(**settings)
    alone, together = eigenmodes(case, count), eigenmodes(case, count, comm=comm, output="modes.h5")
    assert gap(together.energies, alone.energies) < 1e-12
    assert gap(together.truncation_error, alone.truncation_error) < 1e-8
    assert gap(parswsh.open_result("modes.h5").psi_plus, alone.psi_plus) < 1e-8
    vector = np.arange(hamiltonian(case).shape[0])
    assert gap(hamiltonian(case, comm=comm) @ vector, hamiltonian(case) @ vector) < 1e-10
