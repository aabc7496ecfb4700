"""Searches that share a device, which here is the CPU."""

import threading
from functools import partial

import pytest
import torch

from ppd_torch.core.batching import _together, on_device

CPU = torch.device("cpu")


def search(step, length, steps):
    x = torch.full((1, length), float(steps))
    for _ in range(steps):
        (x,) = on_device(step, x)
    return x


def test_like_steps_run_as_one_and_each_search_gets_its_own_result():
    shapes = []

    def doubled(x):
        shapes.append(tuple(x.shape))
        return (2 * x,)

    cases = [(2, 1), (2, 3), (5, 2), (2, 0)]
    results = _together([partial(search, doubled, *case) for case in cases], CPU)
    assert [own.tolist() for own in results] == [[[n * 2.0**n] * length] for length, n in cases]
    assert shapes == [(2, 2), (1, 5), (1, 2), (1, 5), (1, 2)]


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("is_in_a_step", [True, False])
def test_a_failure_reaches_the_caller_and_leaves_no_thread(error, is_in_a_step):
    def fail(*_):
        raise error

    works = [
        partial(search, lambda x: (x,), 2, 3),
        partial(search, fail, 2, 1) if is_in_a_step else fail,
    ]
    with pytest.raises(error):
        _together(works, CPU)
    assert not [own for own in threading.enumerate() if own.name.startswith("search")]
