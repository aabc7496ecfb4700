"""The fused steps within a process: threads, workers, caches, missing compilers and memory."""

import gc
import itertools
import logging
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
import torch
from fused_cases import rand, separable, solve_and_spy, split_problem, wavelet_problem

from ppd_torch import backends
from ppd_torch.backends.cpu import _compile, _threads
from ppd_torch.core import openmp
from ppd_torch.solvers import ADMM, solve


@pytest.fixture
def fresh_backends():
    backends.backend.cache_clear()
    yield
    backends.backend.cache_clear()


@pytest.mark.parametrize("has_openmp", [True, False])
@pytest.mark.parametrize("allowed", [1, 3])
def test_the_thread_count_is_obeyed(allowed, has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(_threads, "parallel_region", lambda: None)
    meeting, seen, before = threading.Barrier(allowed, timeout=60), [], torch.get_num_threads()

    def work(share, first, last):
        meeting.wait()
        seen.append((threading.get_ident(), range(first, last)))

    torch.set_num_threads(allowed)
    try:
        _threads.share_out(work, 10, _threads.thread_count(10**9))
        with pytest.raises(ZeroDivisionError):
            _threads.share_out(lambda share, *_: 1 / (share - allowed + 1), 10, allowed)
    finally:
        torch.set_num_threads(before)
    assert len({ident for ident, _ in seen}) == allowed
    assert sorted(unit for _, units in seen for unit in units) == list(range(10))


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP is known to work so")
@pytest.mark.parametrize(("preemptions", "teams"), [(5, []), (300, [2])], ids=["quiet", "busy"])
def test_only_a_busy_machine_gets_one_idle_team_more_than_its_cores(
    preemptions, teams, monkeypatch
):
    started, courtesy, seconds = [], openmp._Courtesy(), itertools.count(1)
    monkeypatch.setattr(openmp, "parallel_region", lambda: lambda *call: started.append(call[2]))
    monkeypatch.setattr(openmp, "_usage", lambda: ((now := next(seconds)), now * preemptions))
    monkeypatch.setattr(openmp, "_HOLD", 0.3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    courtesy()
    courtesy()
    assert courtesy.idling.acquire(timeout=60)  # The team has ended by itself.
    assert started == teams


WORKERS = """
import multiprocessing, os, sys, torch
torch.set_num_threads(2)
import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import GaussianBlur, WaveletTransform

def restore(_=None):
    b = torch.rand(1, 3, 160, 160, generator=torch.Generator().manual_seed(0))
    F, g = LeastSquares(GaussianBlur(5, 1.0), b), L1(0.1).conjugate()
    x = ppd.solve(ppd.SaddleProblem(WaveletTransform(), F=F, g=g), "ppd", b, max_iter=5, tol=0).x
    assert "ppd_torch.backends.cpu._backend" in sys.modules
    return x

if __name__ == "__main__":
    assert "numba" not in sys.modules
    expected = restore()
    assert torch.get_num_threads() == 2
    assert "numba.np.linalg" not in sys.modules  # A cached function loads without the compiler.
    for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
        options = {"num_workers": 1, "multiprocessing_context": method, "collate_fn": restore}
        [found] = torch.utils.data.DataLoader([0], **options)
        torch.testing.assert_close(found, expected)
    torch.testing.assert_close(restore(), expected)
"""


def test_workers_after_a_solve_in_the_parent(tmp_path):
    x = rand(1, 1, 8, 8).float()
    solve(wavelet_problem(x, None), "ppd", x, max_iter=1)  # Fills the cache.
    (tmp_path / "workers.py").write_text(WORKERS)
    command = [sys.executable, tmp_path / "workers.py"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert "compiling" not in run.stderr


def test_solves_from_two_threads():
    x = rand(1, 3, 150, 150)
    jobs = [(wavelet_problem(x, separable(5, 5)), "ppd"), (split_problem(x, rand(3, 3)), ADMM(1.0))]

    def run(job):
        return solve(*job, x, max_iter=5, tol=0).x

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(run, jobs * 2)), list(map(run, jobs)) * 2)


def test_without_numba_it_says_so_once(fresh_backends):
    x = rand(1, 1, 8, 8)
    problem = wavelet_problem(x, None)
    absent = {"ppd_torch.backends.cpu._backend": None}
    with mock.patch.dict(sys.modules, absent), pytest.warns(RuntimeWarning, match="Numba") as said:
        runs = [solve_and_spy(problem, "ppd", x, max_iter=3) for _ in range(2)]
    assert len(said) == 1 and runs[1][1] is None
    backends.backend.cache_clear()
    torch.testing.assert_close(runs[1][0].x, solve(problem, "ppd", x, max_iter=3).x)


WITHOUT_A_PRIVATE_NAME = """
import warnings, numba.core.codegen, numba.core.config, torch
import ppd_torch as ppd
{removal}
image = 0.1 * torch.randn(24, 24, generator=torch.Generator().manual_seed(0))
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    results = [ppd.deblur(image, torch.ones(3, 3), noise=0.1) for _ in range(2)]
assert ["plain PyTorch" in str(note.message) for note in said] == [True], said
assert results[0].std() < image.std() and torch.allclose(*results, atol=1e-4)
"""


@pytest.mark.parametrize(
    "removal",
    ["del numba.core.config.DISABLE_JIT", "del numba.core.codegen.CPUCodegen.magic_tuple"],
    ids=["on import", "on compiling"],
)
def test_a_private_name_missing_from_numba_costs_one_note(removal, tmp_path):
    command = [sys.executable, "-c", WITHOUT_A_PRIVATE_NAME.format(removal=removal)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert run.returncode == 0, run.stderr


@pytest.fixture
def new_function(tmp_path, monkeypatch):
    """Builds and runs one small function as a new process would, and tells if that compiled it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        def increment(row):
            row[0] += 1

        increment.__module__ = _compile.__name__
        gc.collect()  # Or the last function would lend this one its environment.
        function, row = _compile.compiled(increment), np.zeros(1)
        function(row)
        assert row[0] == 1
        return bool(function.stats.cache_misses)

    return run


def test_only_the_first_run_compiles_and_says_so(new_function, monkeypatch, caplog):
    for compiles in (True, False):
        monkeypatch.setattr(_compile._NOTICE, "said", False)
        caplog.clear()
        with caplog.at_level(logging.WARNING, "ppd_torch"):
            assert new_function() == compiles
        assert ("compiling" in caplog.text) == compiles
    monkeypatch.setattr(_compile, "_VERSION", "upgraded")
    assert new_function()


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(pattern, new_function, tmp_path):
    new_function()
    [file] = Path(tmp_path).rglob(pattern)
    file.write_bytes(file.read_bytes()[:60])
    assert [new_function(), new_function()] == [True, False]


@pytest.mark.parametrize(
    "refusing", [(tempfile, "TemporaryFile"), (_compile.FunctionCache, "_save_overload")]
)
def test_a_read_only_or_full_disk(refusing, new_function):
    with mock.patch.object(*refusing, side_effect=PermissionError):
        assert [new_function(), new_function()] == [True, True]


@pytest.mark.parametrize("method", ["ppd", ADMM(1.0)])
def test_memory_does_not_grow(method):
    x, live = rand(1, 1, 16, 16), {}

    def count(k, *_):
        if k in (50, 1000):
            live[k] = sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    problem = wavelet_problem(x, None) if method == "ppd" else split_problem(x, separable(3, 3))
    assert solve_and_spy(problem, method, x, max_iter=1000, tol=0, callback=count)[1] is not None
    assert live[1000] <= live[50]
