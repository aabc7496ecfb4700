"""Run by test_triton.py in processes of their own, since Triton picks its mode on import.

TRITON_INTERPRET=1 python triton_checks.py interpret [all]
python triton_checks.py compile [all]

"all" adds the self-check that a GPU runs, or every variant of each kernel, and takes minutes.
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
from ppd_torch.solvers.fused._selection import KINDS
from ppd_torch.solvers.fused._self_check import is_trusted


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
    if "all" in sys.argv:
        assert all(is_trusted(k, _cuda.BACKEND, torch.device("cpu"), torch.float32) for k in KINDS)


def compile_for_gpus():
    """Compile what real solves launch, with the arguments that they pass."""
    launches = {}

    def record(kernel, shape, *arguments, block=_cuda._BLOCK):
        signature, constants = {}, {}
        for parameter, value in zip(kernel.params, (*arguments, block), strict=True):
            # A launch makes a constant of any integer that is 1.
            if parameter.is_constexpr or value is None or (isinstance(value, int) and value == 1):
                signature[parameter.name], constants[parameter.name] = "constexpr", value
            else:
                signature[parameter.name] = mangle_type(value)
        key = kernel.__name__, tuple(signature.items()), tuple(constants.items())
        launches[key] = triton.compiler.ASTSource(kernel, signature, constants)

    with mock.patch.object(_cuda, "_launch", record):
        for dtype in (torch.float32, torch.float64):
            for problem, method, x in cases(dtype):
                assert solve(problem, method, x, max_iter=3, tol=1e-9).y is not None
    chosen = {}
    for (name, signature, constants), source in launches.items():
        flags = [value for key, value in constants if key in ("TASK", "INVERSE", "target")]
        chosen[(name, signature, constants) if "all" in sys.argv else (name, *flags)] = source
    assert len({name for name, *_ in chosen}) == 7
    for source in chosen.values():
        for capability in (80, 90):
            assert triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]
    print(len(chosen), "kernels compiled")


if __name__ == "__main__":
    torch.manual_seed(0)
    with mock.patch.object(backends, "backend", lambda _: _cuda.BACKEND._replace(is_proven=True)):
        {"interpret": interpret, "compile": compile_for_gpus}[sys.argv[1]]()
