import pytest

from parswsh import sweep


@pytest.fixture
def without_pictures(monkeypatch):
    """For sweeps in this process, whose pictures would take longer than their runs."""
    monkeypatch.setattr(sweep, "_draw", lambda *_: None)
