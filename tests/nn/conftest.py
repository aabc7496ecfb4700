import pytest

from ppd_torch.nn._warm_start import warm_start


@pytest.fixture
def short_graphs(monkeypatch):
    """Tracing takes seconds for each repeat of these loops, and learns nothing from it."""

    def short_start(observation, kernel, weight, updates, *more):
        return warm_start(observation, kernel, weight, 3, *more)

    monkeypatch.setattr("ppd_torch.nn._stages.warm_start", short_start)
    monkeypatch.setattr("ppd_torch.operators._blur.NORM_ITERATIONS", 0)
