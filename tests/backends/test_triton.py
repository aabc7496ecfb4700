"""The CUDA back end, as far as it can be tested without a GPU."""

import importlib.util
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from fused_cases import dense, rand, solve_and_spy, split_problem, wavelet_problem

from ppd_torch import backends
from ppd_torch.backends.cpu import _backend as _cpu
from ppd_torch.backends.cuda import _graphs
from ppd_torch.solvers import ADMM, solve


@pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
@pytest.mark.parametrize("task", ["interpret", "compile"])
def test_triton_passes(task, tmp_path):
    mode = {"TRITON_INTERPRET": str(int(task == "interpret")), "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("triton_checks.py"), task]
    run = subprocess.run(command, env=os.environ | mode, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


class Wrong(_cpu.WaveletPass):
    def __call__(self, out, *arguments):
        super().__call__(out, *arguments)
        out[-1, -1, -1] += 1e-6


class Failing(_cpu.SplitPass):
    def advance(self, *arguments, **options):
        raise RuntimeError("no kernel image is available")


@pytest.mark.parametrize("is_sound", [True, False])
@pytest.mark.parametrize("method", ["ppd", "admm", ADMM(1.0)])
def test_an_unproven_back_end_checks_itself(method, is_sound):
    backend = _cpu.BACKEND._replace(is_proven=False)
    if not is_sound:
        backend = backend._replace(wavelet_pass=Wrong, split_pass=Failing)
    x = rand(1, 1, 8, 8)
    problem = wavelet_problem(x, None) if isinstance(method, str) else split_problem(x, dense(3, 3))
    random_state = torch.get_rng_state()
    with (
        mock.patch.object(backends, "backend", lambda _: backend),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        runs = [solve_and_spy(problem, method, x, max_iter=3) for _ in range(2)]
    assert [step is not None for _, step in runs] == [is_sound] * 2
    assert ["failed their check" in str(w.message) for w in said] == ([] if is_sound else [True])
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(runs[0][0].x, solve(problem, method, x, max_iter=3).x)


@pytest.mark.parametrize("failing_call", [1, 3])
def test_a_later_failure_to_compile_hands_over_to_the_plain_step(failing_call):
    calls = iter(range(1, 100))

    class Late(_cpu.SplitPass):
        def advance(self, *arguments, **options):
            if next(calls) == failing_call:
                raise RuntimeError("failed to find a C compiler")
            super().advance(*arguments, **options)

    backend, x = _cpu.BACKEND._replace(split_pass=Late), rand(1, 1, 8, 8)
    problem = split_problem(x, dense(3, 3))
    with (
        mock.patch.object(backends, "backend", lambda _: backend),
        pytest.warns(RuntimeWarning, match="C compiler") as said,
    ):
        runs = [solve_and_spy(problem, ADMM(1.0), x, max_iter=6, tol=0) for _ in range(2)]
    assert len(said) == 1 and runs[1][1] is None
    torch.testing.assert_close(runs[0][0].x, solve(problem, ADMM(1.0), x, max_iter=6, tol=0).x)


@pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
def test_a_slow_launch_is_explained_once(caplog):
    from ppd_torch.backends.cuda import _compile

    _compile._explain_pause.cache_clear()
    for clock, notices in (([0, 0.01], 0), ([0, 2], 1), ([0, 2], 1)):
        with mock.patch.object(_compile, "time", mock.Mock(perf_counter=iter(clock).__next__)):
            _compile.launch(mock.MagicMock(), (1, 1, 1), torch.zeros(1))
        assert caplog.text.count("compiling") == notices


def test_a_graph_is_captured_once_for_launches_that_recur():
    launch, graph = mock.Mock(), mock.Mock()
    with (
        mock.patch.object(_graphs, "_capture", return_value=graph) as capture,
        mock.patch("torch.cuda.is_current_stream_capturing", return_value=False),
    ):
        replay = _graphs.Replay(torch.device("cuda"))
        for key in "ababababc":
            replay(key, launch)
    assert (launch.call_count, capture.call_count, graph.replay.call_count) == (5, 2, 4)
