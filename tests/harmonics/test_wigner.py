from fractions import Fraction

import numpy as np
import pytest
from helpers import explicit_d, explicit_harmonic, gap

import parswsh
from parswsh import InputError, harmonic, mode_count, mode_index, wigner_delta
from parswsh.harmonics.modes import mode_labels
from parswsh.harmonics.wigner import harmonics_at, wigner_d


@pytest.mark.parametrize("l", [0, 0.5, 1, 3.5, 6])
def test_delta_is_the_explicit_formula(l):
    m = np.arange(-l, l + 1)
    assert gap(wigner_delta(l), [[explicit_d(l, a, b, None) for b in m] for a in m]) < 1e-15


def test_delta_is_right_where_its_edge_underflows():
    l, delta = 1200.5, wigner_delta("2401/2")
    for a, b in [(0.5, 0.5), (-840.5, 850.5), (1200.5, 20.5), (700.5, -3.5), (1000.5, 1000.5)]:
        assert delta[int(a + l), int(b + l)] == pytest.approx(explicit_d(l, a, b, None), rel=1e-12, abs=0)
    assert gap((delta**2).sum(axis=0), 1) < 1e-13


@pytest.mark.parametrize(
    ("spin", "l", "m"), [(0, 0, 0), (0.5, 0.5, -0.5), (-0.5, 3.5, 2.5), (6.5, 40.5, -7.5), (-2, 5, 3), (20, 20, -20)]
)
def test_harmonic_is_the_explicit_formula(spin, l, m):
    theta, phi = np.linspace(0, np.pi, 7)[:, None], np.array([0, 1.1, 7.0])
    assert gap(harmonic(spin, l, m, theta, phi), explicit_harmonic(spin, l, m, theta, phi)) < 2e-14


@pytest.mark.parametrize(("spin", "l", "m"), [(-0.5, 3.5, 1.5), (1.5, 4.5, -2.5), (1, 3, 2)])
def test_ladder_relations_hold_for_the_differential_operators(spin, l, m):
    theta, phi, h = np.linspace(0.3, 2.8, 6), 0.7, 1e-3
    values = [harmonic(spin, l, m, theta + k * h, phi) for k in (-2, -1, 0, 1, 2)]
    along = (values[0] - 8 * values[1] + 8 * values[3] - values[4]) / (12 * h)
    across = (m - spin * np.cos(theta)) / np.sin(theta) * values[2]
    assert gap(along + across, -np.sqrt((l - spin) * (l + spin + 1)) * harmonic(spin + 1, l, m, theta, phi)) < 1e-9
    assert gap(along - across, np.sqrt((l + spin) * (l - spin + 1)) * harmonic(spin - 1, l, m, theta, phi)) < 1e-9


def test_modes_are_stored_degree_by_degree():
    for lowest in (0, 0.5):
        modes = [(l, m) for l in np.arange(lowest, 5) for m in np.arange(-l, l + 1)]
        assert [mode_index(l, m) for l, m in modes] == list(range(mode_count(4 + lowest)))


@pytest.mark.parametrize("lmax", ["17/2", " 17 / 2", 8.5, "8.5", Fraction(17, 2), np.float32(8.5), np.array(8.5)])
def test_a_half_integer_has_many_spellings(lmax):
    assert mode_count(lmax) == 90


@pytest.mark.parametrize("lmax", ["17/3", "1/0", 8.4, True, None, float("nan"), 10**400, -0.5, 16384.5, "1e9"])
def test_other_values_are_refused(lmax):
    with pytest.raises(InputError, match="lmax"):
        mode_count(lmax)


@pytest.mark.parametrize("labels", [(0.5, 1.5, 2.5), (1.5, 0.5, 0.5), (0.5, 1, 1), (0, 1, 0.5)])
def test_a_harmonic_that_does_not_exist_is_refused(labels):
    with pytest.raises(InputError, match="l = "):
        harmonic(*labels, 1.0, 1.0)


@pytest.mark.parametrize("l", [0, 0.5, 1, 3.5, 4])
def test_d_is_the_explicit_formula_at_any_angle(l):
    m, angles = np.arange(-l, l + 1), [0, -0.0, 1e-200, 1e-9, 0.7, np.pi / 2, 2.5, np.pi, -1.1, 4, 2 * np.pi, 11]
    expected = [[[explicit_d(l, a, b, beta) for b in m] for a in m] for beta in angles]
    assert gap(wigner_d(l, angles), expected) < 1.5e-15
    assert gap(wigner_d(l, 0), np.eye(len(m))) == 0


@pytest.mark.parametrize(("l", "beta"), [(1000.5, 1.234), (1000, 0.003), (700.5, 3.1)])
def test_d_keeps_its_digits_at_large_l_even_in_its_tails(l, beta):
    d = wigner_d(l, beta)
    for row, column in [(0, 0), (1000, 1001), (400, 1003), (1300, 90), (1399, 1400)]:
        assert d[row, column] == pytest.approx(explicit_d(l, row - l, column - l, beta), rel=2e-12, abs=1e-300)
    assert gap(d[::97] @ d.T, np.eye(len(d))[::97]) < 1e-13


@pytest.mark.parametrize(("spin", "degrees"), [(0.5, range(5)), (-2, range(5)), (1.5, range(3, 5)), (2, range(1))])
@pytest.mark.parametrize("theta", [0, 1.1, np.pi])
def test_all_the_harmonics_at_one_point(spin, degrees, theta):
    modes = zip(*mode_labels(degrees, round(2 * spin) % 2), strict=True)
    expected = [explicit_harmonic(spin, l, m, theta, 7.0) if l >= abs(spin) else 0 for l, m in modes]
    assert gap(harmonics_at(round(2 * spin), degrees, theta, 7.0), expected) < 2e-15
    assert harmonics_at(round(2 * spin), range(3, 3), theta, 7.0).shape == (0,)


def test_a_matrix_that_does_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("parswsh.arrays.free_memory", lambda: 10**9)
    for make in (lambda: parswsh.wigner_d(16384, 1), lambda: parswsh.wigner_delta(16384)):
        with pytest.raises(parswsh.InputError, match=r"needs 8\.59 GB"):
            make()
    assert parswsh.wigner_delta(750).shape == (1501, 1501)


def test_sympys_half_integers_are_taken():
    import sympy

    half = sympy.Rational(1, 2)
    assert parswsh.harmonic(half, half, -half, 1, 2) == parswsh.harmonic(0.5, 0.5, -0.5, 1, 2)
    assert parswsh.clebsch_gordan(half, half, half, half, sympy.Integer(1), 1) == pytest.approx(1)
    with pytest.raises(parswsh.InputError, match="half-integer"):
        parswsh.mode_count(sympy.Rational(1, 3))
