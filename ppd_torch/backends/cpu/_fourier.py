"""Fourier multipliers for pictures of even width, on a complex FFT of half that width.

Neighbouring samples are read as one complex number, which costs nothing, and torch's complex
transforms take little more than half as long as its real ones. With Z that transform, M = W / 2
and θ = πl / M, multiplying the picture's spectrum by S amounts to

    Z[k, l] ← (s - d sin θ) Z[k, l] + i d cos θ conj(Z[-k, -l]),

where s ± d are S[k, l] and S[k, l + M] = conj(S[-k, M - l]).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.backends.cpu._compile import kernel
from ppd_torch.backends.cpu._memory import array, numpy_dtype
from ppd_torch.backends.cpu._pointers import Pointer, pointers
from ppd_torch.backends.cpu._threads import share_out, thread_count
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice, Vector


class PackedFourier:
    """See `ppd_torch.backends._interfaces.FourierTransform`."""

    def __init__(self, like: Tensor) -> None:
        self.shape, dtype = like.shape, numpy_dtype(like.dtype)
        angles = np.linspace(0, np.pi, like.shape[-1] // 2, endpoint=False)
        self.turns = (np.stack([np.sin(angles), np.cos(angles)]) / 2).astype(dtype)
        self.threads = thread_count(like.numel())

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.fft2(torch.view_as_complex(x.unflatten(-1, (-1, 2)))).contiguous()

    def invert(self, z: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.ifft2(z).contiguous()).flatten(-2)

    def multiply(self, out: Tensor, z: Tensor, spectrum: Tensor, add: bool = False) -> None:
        height, width = self.shape[-2:]
        sizes = height, width // 2, math.prod(spectrum.shape[:-2]), int(spectrum.is_complex())
        data = (
            *(array(part).view(self.turns.dtype) for part in (out, z, spectrum)),
            self.turns,
        )

        def work(_: int, first: int, last: int) -> None:
            _multiply((first, last, int(add), *sizes), data)

        share_out(work, math.prod(self.shape[:-1]), self.threads)


@kernel
def _multiply(plan: Any, data: Any) -> None:
    first, last, add, height, half, planes, is_complex = plan
    out, z, spectrum, turns = pointers(data)
    for row in range(first, last):
        p, n = row // height, row % height
        k = height - 1 - n // 2 if n % 2 else n // 2  # Next to its mirror image, for the cache.
        mirror, table = height - k if k else 0, p % planes * height
        for j in range(2):  # Column 0 is its own mirror image, so it goes alone.
            length, at, back = (
                half - 1 if j else 1,
                2 * ((p * height + k) * half + j),
                2 * half if j else 2,
            )
            rows = out + at, z + at, z + (2 * (p * height + mirror) * half + back - 1)
            near, far = (table + k) * (half + 1) + j, (table + mirror) * (half + 1) + half - j
            angle = turns + j, turns + (half + j)
            if is_complex:
                _by_complex(length, rows, spectrum + 2 * near, spectrum + (2 * far + 1), angle, add)
            else:
                _by_real(length, rows, spectrum + near, spectrum + far, angle, add)


def _mixed(at: RowSlice, rows: Any, near: Vector, far: Vector, angle: Any) -> tuple[Vector, Vector]:
    """The formula above for a real S. `angle` holds sin θ / 2 and cos θ / 2."""
    real, imaginary = at.doubled()[rows[1]].unzip()
    mirror_imaginary, mirror_real = at.doubled().backwards(rows[2]).unzip()
    own, other = (near + far) * 0.5 - (near - far) * at[angle[0]], (near - far) * at[angle[1]]
    return own * real + other * mirror_imaginary, own * imaginary + other * mirror_real


@vectorised()
def _by_real(at: RowSlice, rows: Any, near: Pointer, far: Pointer, angle: Any, add: Any) -> None:
    real, imaginary = _mixed(at, rows, at[near], at.backwards(far), angle)
    at.doubled().put(rows[0], real.zip(imaginary), add)


@vectorised()
def _by_complex(at: RowSlice, rows: Any, near: Pointer, far: Pointer, angle: Any, add: Any) -> None:
    near_real, near_imaginary = at.doubled()[near].unzip()
    far_imaginary, far_real = at.doubled().backwards(far).unzip()
    a, b = _mixed(at, rows, near_real, far_real, angle)
    c, d = _mixed(at, rows, near_imaginary, -far_imaginary, angle)
    at.doubled().put(rows[0], (a - d).zip(b + c), add)
