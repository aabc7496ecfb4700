"""Run by test_triton.py in processes of their own, since Triton picks its mode on import.

TRITON_INTERPRET=1 python triton_checks.py interpret [all]
python triton_checks.py compile [all]

"all" adds the self-check that a GPU runs, or float64 and a second GPU, and takes minutes.
"""

import sys
from unittest import mock

import torch
import triton
from fused_cases import (
    assert_same_as_plain,
    dense,
    rand,
    separable,
    split_problem,
    wavelet_problem,
)
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

from ppd_torch import backends
from ppd_torch.backends.cuda import _backend as _cuda
from ppd_torch.solvers import ADMM, solve
from ppd_torch.solvers.fused._multiplicative import _trial as photon_trial
from ppd_torch.solvers.fused._selection import KINDS
from ppd_torch.solvers.fused._self_check import agrees, step_trial
from ppd_torch.solvers.fused._splitting import FusedSplitting


def cases(dtype):
    x = rand(2, 1, 7, 10).to(dtype)
    yield wavelet_problem(x, separable(2, 3, 2, 1), "haar", 2, "reflect", rand(2) / 9), "ppd-a", x
    x = rand(1, 1, 1, 7).to(dtype)
    yield wavelet_problem(x, dense(3, 3), "db2", 2, weight=rand(1, 1, 7) / 9), "admm", x
    x = rand(1, 3, 5, 7).to(dtype)
    yield split_problem(x, dense(2, 2, 3), "frame", mask=True, clipped=True), ADMM((3.0, 0.7)), x
    x = rand(2, 1, 23, 24).to(dtype)  # More than one block.
    yield split_problem(x, dense(6, 6), "tv"), ADMM((3.0, 0.7)), x


def interpret():
    for problem, method, x in cases(torch.float64):
        assert_same_as_plain(problem, method, x, updates=2)
    assert agrees(photon_trial, _cuda.BACKEND, torch.device("cpu"), torch.float64)
    if "all" in sys.argv:
        for kind in KINDS:
            assert agrees(step_trial(kind), _cuda.BACKEND, torch.device("cpu"), torch.float32)


def compile_for_gpus():
    """Compile what real solves launch, with the arguments that they pass."""
    variants = {}

    def record(function, shape, *arguments, block=_cuda.BLOCK):
        signature, constants = {}, {}
        for parameter, value in zip(function.params, (*arguments, block), strict=True):
            if parameter.is_constexpr or value is None:
                signature[parameter.name], constants[parameter.name] = "constexpr", value
            else:
                # Triton would compile any other integer apart where it is 1 or divides by 16.
                assert parameter.do_not_specialize == isinstance(value, int), parameter.name
                signature[parameter.name] = mangle_type(2 if isinstance(value, int) else value)
        key = function.__module__, function.__name__, *signature.items(), *constants.items()
        variants[key] = triton.compiler.ASTSource(function, signature, constants)

    def count_after(dtype, run):
        with mock.patch.object(_cuda, "launch", record):
            run(lambda *shape: rand(*shape).to(dtype))
        return len(variants)

    def solves(random):
        for problem, method, x in cases(random(1).dtype):
            assert solve(problem, method, x, max_iter=3, tol=1e-9).y is not None
        photon_trial(_cuda.BACKEND, random)

    def colour(random):
        x = random(1, 3, 16, 17)
        assert (
            solve(split_problem(x, dense(3, 3), "frame"), ADMM((3.0, 0.7)), x, max_iter=3).y
            is not None
        )

    assert count_after(torch.float32, lambda r: step_trial(FusedSplitting)(_cuda.BACKEND, r)) == 3
    assert count_after(torch.float32, colour) == 3  # The self-check has compiled all it needs.
    assert count_after(torch.float32, solves) == 12
    if "all" in sys.argv:
        count_after(torch.float64, solves)
    for source in variants.values():
        for capability in (80, 90) if "all" in sys.argv else (80,):
            assert triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]


if __name__ == "__main__":
    torch.manual_seed(0)
    with mock.patch.object(backends, "backend", lambda _: _cuda.BACKEND._replace(is_proven=True)):
        {"interpret": interpret, "compile": compile_for_gpus}[sys.argv[1]]()
