"""Runs the product on a stand-in for a GPU that lacks float64, as Apple's does.

The stand-in computes on the CPU. Like a real device, it refuses NumPy and operands from the CPU.
Registering it cannot be undone, so this is a program of its own.
"""

import sys
import traceback
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import tifffile
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import ppd_torch as ppd
from ppd_torch.cli import main
from ppd_torch.core import precision
from ppd_torch.datasets import read_image
from ppd_torch.functions import L1, LeastSquares, Linear, SquaredNorm
from ppd_torch.nn import ImplicitDeblur, LearnedDeblur, UnrolledPPD
from ppd_torch.operators import (
    GaussianBlur,
    Matrix,
    WaveletTransform,
    gaussian_kernel,
    resample_kernel,
)
from ppd_torch.restore.solvers import _learned

_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
precision.WITHOUT_FLOAT64.add("standin")
DEVICE, aten = torch.device("standin:0"), torch.ops.aten
# These hand numbers to the host, or give a result whose shape depends on values.
READS = aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten.bincount
WAITS = []  # For each time that a real device would have kept the host waiting, the caller.
MAY_MIX = aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._to_copy


class Narrow(torch.Tensor):
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.held = values
        return self

    def tolist(self):
        wait()
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


class Literals(TorchFunctionMode):
    """These three fill their tensor out of the dispatcher's sight."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **{**kwargs, "device": None}).to(DEVICE)
        return function(*args, **kwargs)


def wait():
    codes = [frame.f_code for frame, _ in traceback.walk_stack(None)]
    own = [code for code in reversed(codes) if "ppd_torch" in code.co_filename]
    WAITS.append([f"{Path(code.co_filename).name}:{code.co_name}" for code in own])


def mapped(change, value):
    """Change each tensor among an operation's arguments or results, far sooner than a pytree."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(change, each) for each in value])
    return value


def is_blocking(operation, args, kwargs, tensors):
    kind, is_here = operation.overloadpacket, [isinstance(x, Narrow) for x in tensors]
    if kind is aten._to_copy and kwargs.get("device") is not None:
        return is_here[0] != (kwargs["device"].type == DEVICE.type) and not kwargs.get(
            "non_blocking"
        )
    if kind is aten.copy_:
        return len(set(is_here)) > 1 and not (args[2:] and args[2])
    if kind in (aten.index, aten.index_put_, aten.index_put) and is_here[0]:
        return any(x.dtype == torch.bool or x.is_cpu for x in args[1] if x is not None)
    return kind in READS and any(is_here)


def run(operation, args, kwargs):
    tensors = []

    def unwrap(x):
        tensors.append(x)
        return x.held if isinstance(x, Narrow) else x

    held, named = mapped(unwrap, args), {name: mapped(unwrap, x) for name, x in kwargs.items()}
    is_here = any(isinstance(x, Narrow) for x in tensors)
    is_mixed = is_here and any(x.ndim and not isinstance(x, Narrow) for x in tensors)
    if is_mixed and operation.overloadpacket not in MAY_MIX:
        raise RuntimeError(f"{operation} got tensors on two devices")
    if is_blocking(operation, args, kwargs, tensors):
        wait()
    if kwargs.get("device") is not None:
        is_here, named["device"] = kwargs["device"].type == DEVICE.type, "cpu"
    result = operation(*held, **named)
    own = {id(x.held) if isinstance(x, Narrow) else id(x): x for x in tensors}

    def wrap(x):
        return own[id(x)] if id(x) in own else Narrow(x.resolve_conj().resolve_neg())

    return mapped(wrap, result) if is_here else result


def restored(device, **options):
    return ppd.deblur(PICTURES.to(device), KERNEL, **options)


def solved(device, method, is_picture):
    if is_picture:
        F = LeastSquares(GaussianBlur(5, 1.0, "reflect"), PICTURES)
        problem = ppd.SaddleProblem(WaveletTransform("db2", 2), F=F, g=L1(0.01).conjugate())
    else:
        A, b = Matrix(torch.randn(5, 9)), torch.randn(1, 5)
        problem = ppd.SaddleProblem(A, f=L1(), F=SquaredNorm(0.1), G=Linear(b))
    return ppd.solve(problem.to(device), method, max_iter=3, record="objective").x


def gradient(device, make_layer, *arguments):
    blurred = PICTURES[:1, :1].clone().to(device).requires_grad_()
    with torch.autograd.set_multithreading_enabled(False):
        make_layer().to(device)(blurred, KERNEL, *arguments).square().sum().backward()
    return blurred.grad


def by_command(device, *words, dtype="float32"):
    source, target = (Path(sys.argv[1], f"{name}-{dtype}.tif") for name in ("in", device.type))
    tifffile.imwrite(source, PICTURES[0].movedim(0, -1).numpy().astype(dtype), photometric="rgb")
    with mock.patch("ppd_torch.cli._device.choose_device", return_value=device):
        assert main([*words, str(source), str(target), "--gaussian", "1"]) == 0
    assert tifffile.imread(target).dtype == dtype
    return read_image(target).float().to(device)


def resampled(device):
    return resample_kernel(KERNEL.float().to(device), (1, 1), (0.7, 0.7)).float().to(device)


def with_a_gain(device):
    gain = torch.tensor([0.01, 0.02, 0.01]).to(device)
    return restored(device, gain=gain, iterations=2)


def uses():
    yield partial(restored, prior="learned", mask=PICTURES[0, 0] > 0.6)
    for options in [
        {"mask": (PICTURES[0, 0] > 0.6).numpy()},
        {"prior": "tv", "boundary": "symmetric", "linear_light": True},
        {"prior": "wavelet", "method": "ppd"},
        {"likelihood": "poisson", "strength": [0.5, 2.0]},
    ]:
        yield partial(restored, iterations=2, **options)
    for method in (None, "ppd", "admm", "condat-vu"):
        yield from (partial(solved, method=method, is_picture=kind) for kind in (False, True))
    yield lambda device: gradient(device, partial(UnrolledPPD, 2))
    yield lambda device: gradient(device, partial(ImplicitDeblur, 0.1, tol=1e-2))
    yield lambda device: gradient(device, partial(LearnedDeblur, 1, 2), 0.01)
    for command, dtype in product(("deblur", "degrade"), ("float32", "float64")):
        yield lambda device, word=command, dtype=dtype: by_command(device, word, dtype=dtype)
    yield from (resampled, with_a_gain)


if __name__ == "__main__":
    torch.manual_seed(0)
    _learned.has_native_bfloat16 = lambda: False  # Only the CPU would round to it.
    KERNEL = gaussian_kernel(1.0)
    PICTURES = GaussianBlur(sigma=1.0)(1.6 * torch.rand(2, 3, 24, 28)).clamp(0, 1)
    for use in uses():
        torch.manual_seed(0)
        expected = use(torch.device("cpu"))
        torch.manual_seed(0)
        with Factories(), Literals():
            found = use(DEVICE)
            assert found.device == DEVICE, use
            torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-3)
