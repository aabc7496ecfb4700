"""Searches that share a device, which here is the CPU."""

import re
import threading
from functools import partial
from pathlib import Path

import pytest
import torch

import ppd_torch
from ppd_torch.core.batching import _together, on_device
from ppd_torch.core.caching import cached_property
from ppd_torch.estimate.blur._canvas import on_canvas
from ppd_torch.estimate.blur._kernels import on_support
from ppd_torch.estimate.blur._least_squares import plain_round
from ppd_torch.estimate.blur._network import network_round
from ppd_torch.estimate.blur._pyramid import _round
from ppd_torch.operators import GaussianBlur, gaussian_kernel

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


@pytest.mark.parametrize("step", [network_round, plain_round])
def test_a_round_improves_padded_kernels_as_it_does_each_alone(step):
    scenes = GaussianBlur(sigma=1.5)(torch.rand(3, 1, 8, 8).kron(torch.ones(1, 1, 8, 8)))
    works = []
    for scene, support in zip(scenes, [(13, 19), (21, 15), (27, 31)], strict=True):
        canvas = on_canvas(scene[None], scene[None] > 1, None, (80, 80))
        kernels = on_support(gaussian_kernel(1.0).float(), support)[None]
        settings = [torch.ones(1, 1, 1, 1), torch.full((1, 1, 1), 0.005)] * (step is plain_round)
        works.append(partial(_round, step, canvas, kernels, *settings))
    for (_, found), work in zip(_together(works, CPU), works, strict=True):
        torch.testing.assert_close(found, work()[1], rtol=0, atol=1e-5)


def test_nothing_that_a_search_runs_holds_the_lock_of_a_cached_property():
    sources = (Path(ppd_torch.__file__).parent / "estimate").rglob("*.py")
    locking = re.compile(r"functools(\.| import .*)cached_property")
    assert [path.name for path in sources if locking.search(path.read_text("utf-8"))] == []

    class Lazy:
        @cached_property
        def value(self):
            return search(lambda x: (x + 1,), 1, 1)

    lazies = [Lazy(), Lazy()]
    found = _together([partial(getattr, own, "value") for own in lazies], CPU)
    assert found[0] is lazies[0].value and found[1].item() == 2
