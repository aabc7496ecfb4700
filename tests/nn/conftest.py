import pytest


@pytest.fixture
def short_graphs(monkeypatch):
    """Tracing takes seconds for each repeat of these loops, and learns nothing from it."""
    monkeypatch.setattr("ppd_torch.nn._first_design._TRAINING_UPDATES", 2)
    monkeypatch.setattr("ppd_torch.nn._first_design._UPDATES", 3)
    monkeypatch.setattr("ppd_torch.operators._blur.NORM_ITERATIONS", 0)
