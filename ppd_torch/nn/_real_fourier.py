"""Fourier transforms as real matrix products, for export to ONNX.

ONNX has no complex type, and PyTorch's exporter emulates only some complex operations. The DFT
operator of onnxruntime is also slow and inexact on sides that are not powers of two. So while a
layer is exported, its transforms become matrix products, and its spectra pairs of real tensors.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ppd_torch.core.torch_internals import is_exporting_to_onnx


def real_arithmetic_for_onnx() -> AbstractContextManager[Any]:
    """Inside this context no complex tensor enters an ONNX graph. Otherwise it does nothing."""
    return RealArithmetic() if is_exporting_to_onnx() else nullcontext()


class ComplexPair:
    """The real and imaginary parts of a tensor, with the operations that spectra undergo."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag, self.dtype = real, imag, real.dtype

    def is_complex(self) -> bool:
        return True

    def conj(self) -> "ComplexPair":
        return ComplexPair(self.real, -self.imag)

    def abs(self) -> Tensor:
        return (self.real * self.real + self.imag * self.imag).sqrt()

    def transpose(self, first: int, second: int) -> "ComplexPair":
        return ComplexPair(self.real.transpose(first, second), self.imag.transpose(first, second))

    @property
    def T(self) -> "ComplexPair":
        return self.transpose(0, 1)

    def mul(self, other: "ComplexPair | Tensor") -> "ComplexPair":
        return self._product(other, torch.mul)

    __mul__ = mul

    def __matmul__(self, other: "ComplexPair | Tensor") -> "ComplexPair":
        return self._product(other, torch.matmul)

    def __rmatmul__(self, other: Tensor) -> "ComplexPair":
        return ComplexPair(other @ self.real, other @ self.imag)

    def _product(self, other: "ComplexPair | Tensor", times: Callable[..., Tensor]) -> Any:
        if isinstance(other, Tensor):
            return type(self)(times(self.real, other), times(self.imag, other))
        return type(self)(
            times(self.real, other.real) - times(self.imag, other.imag),
            times(self.real, other.imag) + times(self.imag, other.real),
        )


class _Transform(ComplexPair):
    """What `rfftn` returns. `irfftn` accepts it only because it has the method below."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        return NotImplemented


class RealArithmetic(TorchFunctionMode):
    """Replaces `torch.complex` and those functions of `torch.fft` that the layers use."""

    def __init__(self) -> None:
        super().__init__()
        self.matrices: dict[int, _DftMatrices] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.complex:
            return ComplexPair(*args)
        if func is torch.fft.rfftn:
            z = self.rfftn(*args, **(kwargs or {}))
            return _Transform(z.real, z.imag)
        if func is torch.fft.irfftn:
            return self.irfftn(*args, **(kwargs or {}))
        if func is torch.fft.fftfreq or func is torch.fft.rfftfreq:
            return _frequencies(args[0], func is torch.fft.rfftfreq, **kwargs)
        if func is Tensor.amax and len(args) == 1 and not kwargs:
            return args[0].max()  # The exporter cannot translate an `amax` without axes.
        return func(*args, **(kwargs or {}))

    def rfftn(self, x: Tensor, s: Any = None, dim: Sequence[int] = ()) -> ComplexPair:
        for axis in dim if s is not None else ():
            if s[axis] > x.shape[axis]:
                x = torch.nn.functional.pad(x, [0, 0] * (-1 - axis) + [0, s[axis] - x.shape[axis]])
        half = self.of_length(x.shape[-1], x).half
        z = ComplexPair(x @ half.real, x @ half.imag)
        for axis in dim[:-1]:
            z = _along(axis, self.of_length(x.shape[axis], x).forward, z)
        return z

    def irfftn(self, z: ComplexPair, s: Sequence[int], dim: Sequence[int]) -> Tensor:
        for axis in dim[:-1]:
            z = _along(axis, self.of_length(s[axis], z.real).inverse, z)
        back = self.of_length(s[-1], z.real).half_inverse
        return z.real @ back.real + z.imag @ back.imag

    def of_length(self, size: int, like: Tensor) -> "_DftMatrices":
        """The matrices for one length, which enter the graph once."""
        if size not in self.matrices:
            self.matrices[size] = _DftMatrices(size, like)
        return self.matrices[size]


class _DftMatrices:
    """The transform of one length and its inverse, for complex and (`half`) for real signals."""

    def __init__(self, size: int, like: Tensor) -> None:
        index, kept = torch.arange(size, device=like.device), size // 2 + 1
        angle = (index[:, None] * index % size).to(like.dtype) * (-2 * math.pi / size)
        cosine, sine = angle.cos(), angle.sin()
        self.forward = ComplexPair(cosine, sine)
        self.inverse = ComplexPair(cosine / size, sine / -size)
        # These are copies, because the inputs of `torch.while_loop` may not share memory.
        self.half = ComplexPair(cosine[:, :kept].clone(), sine[:, :kept].clone())
        # Each kept frequency also stands for its mirror image, unless it is its own.
        share = (2 - (2 * index[:kept, None] % size == 0).to(like.dtype)) / size
        self.half_inverse = ComplexPair(share * cosine[:kept], share * sine[:kept])


def _frequencies(size: int, half: bool, **placement: Any) -> Tensor:
    index = torch.arange(size // 2 + 1 if half else size, **placement)
    return (index if half else torch.where(2 * index < size, index, index - size)) / size


def _along(axis: int, matrix: ComplexPair, z: ComplexPair) -> ComplexPair:
    return matrix @ z if axis == -2 else (matrix @ z.transpose(axis, -2)).transpose(axis, -2)
