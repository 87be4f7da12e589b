import math
import pickle

import numpy as np
import pytest
from helpers import gap

from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.ladder import bands, expand
from parswsh.prescribed.truncation import truncated
from parswsh.transform.engine.mesh import Mesh


def test_ladders():
    assert list(bands(48, 640)) == [48, 96, 192, 384, 640]
    assert list(bands(32, 260, above=64)) == [128, 260]
    assert list(bands(96, 64)) == list(bands(16, 64, above=99)) == [64]


@pytest.mark.parametrize(("text", "band", "resolved"), [("z**3", 8, True), ("z**20", 32, True), ("abs(z)", 64, False)])
def test_a_field_is_expanded_on_the_first_band_that_holds_it(text, band, resolved):
    found = expand(lambda mesh: [(Formula(text).on(mesh, 0), 0)], bands(8, 64))
    assert (found.band, found.resolved) == (band, resolved)


def test_the_low_modes_of_a_high_power_are_exact():
    """((1 + z)/2)ⁿ has the Legendre coefficients (2l + 1) n!² / ((n - l)! (n + l + 1)!)."""
    n, mesh = 1500, Mesh(10)
    cut = pickle.loads(pickle.dumps(truncated(Formula(f"z + sin(t) * ((1 + z)/2)**{n}"), 5)))
    series = np.array([(2 * l + 1) * math.perm(n, l) / math.perm(n + l + 1, l + 1) for l in range(6)])
    z = np.cos(mesh.theta) + 0 * mesh.phi
    shape = np.polynomial.legendre.legval(z, series)
    assert cut.degree == 5
    assert gap(cut.on(mesh, 0.5), z + np.sin(0.5) * shape) < 1e-14
    assert gap(cut.rate_at(0.5, mesh.theta, mesh.phi), np.cos(0.5) * shape) < 1e-14
    dropped = math.sqrt(1 / (2 * n + 1) - (series**2 / (2 * np.arange(6) + 1)).sum())
    assert cut.remainder(0.5) == pytest.approx(np.sin(0.5) * dropped, rel=1e-10)


def test_what_does_not_separate_is_not_truncated():
    assert truncated(Formula("exp(t*z)"), 5) is None
