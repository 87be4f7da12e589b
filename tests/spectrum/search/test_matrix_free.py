"""What only the matrix-free search can get wrong."""

from pathlib import Path

import pytest
from spectrum.searching import LUMPY, all_levels, assert_nearest, bare, coarse, force

from parswsh import Case, ConvergenceError, eigenmodes
from parswsh.spectrum import hamiltonian
from parswsh.spectrum.search import matrix_free, preconditioner


@pytest.mark.parametrize(
    ("settings", "count", "lacking"),
    [({"lmax": "29/2"}, 4, 4), ({"lmax": "37/2", "monopole": 5}, 10, 10)],
    ids=["lowest-levels", "zero-modes"],
)
@coarse
def test_levels_that_the_first_vectors_lack_are_found(settings, count, lacking, monkeypatch):
    """The first vectors are nearly exact, and nothing mixes the orders. So only the check can bring the others in.

    A random vector holds just one copy of a degenerate level. To find ten, the search must heed what its check has
    found, and check again.
    """
    force(monkeypatch, "matrix-free")
    monkeypatch.setattr(matrix_free, "_STEPS_BETWEEN_REVIEWS", 10**6)  # or spare vectors might find them by luck
    nearest = preconditioner.LowDegrees.nearest

    def all_but_the_nearest(low_degrees, space, near, count):
        return nearest(low_degrees, space, near, count + lacking)[lacking:]

    monkeypatch.setattr(preconditioner.LowDegrees, "nearest", all_but_the_nearest)
    case = bare(**settings, method="banded", geometry={"factor": "1 + 0.01*z"})
    assert_nearest(eigenmodes(case, count), all_levels(case), 0)


def test_a_search_that_does_not_converge_fails_and_leaves_no_file(monkeypatch):
    force(monkeypatch, "matrix-free")
    monkeypatch.setattr(hamiltonian, "TOLERANCE", 0)
    monkeypatch.setattr(hamiltonian, "ROUND_OFF", 0)
    monkeypatch.setattr(matrix_free, "ROUND_OFF", 0)
    monkeypatch.setattr(matrix_free, "PATIENCE", 5)
    with pytest.raises(ConvergenceError, match=r"did not converge: after \d+ applications"):
        eigenmodes(Case(**LUMPY, lmax="9/2"), 2, output="modes.h5")
    assert not Path("modes.h5").exists()


def test_it_is_chosen_for_a_few_low_levels_at_a_high_lmax(capsys):
    modes = eigenmodes(bare(**LUMPY, lmax="129/2", method="banded"), 2, fields=False, verbose=True)
    assert modes.attributes["diagonalisation"] == "matrix-free"
    assert "method:  matrix-free at lmax 129/2: LOBPCG" in capsys.readouterr().out
