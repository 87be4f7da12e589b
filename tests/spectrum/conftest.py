import pytest
from spectrum.searching import WAYS, force


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    """Each method in turn, whichever would have been chosen."""
    force(monkeypatch, request.param)
    return request.param


@pytest.fixture
def matrix_free(monkeypatch):
    force(monkeypatch, "matrix-free")
