"""Fourier multipliers for images of even width, by a complex FFT of half that width.

Neighbouring samples are read as one complex number, which costs nothing, and torch's complex
transforms take little more than half as long as its real ones. With Z that transform, M = W / 2
and θ = πl / M, multiplying the image's spectrum by S amounts to

    Z[k, l] ← (s - d sin θ) Z[k, l] + i d cos θ conj(Z[-k, -l]),

where s ± d are S[k, l] and S[k, l + M] = conj(S[-k, M - l]). In a volume, k stands for the
frequencies along both Z and Y.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.backends.cpu._compile import compiled
from ppd_torch.backends.cpu._memory import array, numpy_dtype
from ppd_torch.backends.cpu._pointers import Pointer, pointers
from ppd_torch.backends.cpu._threads import share_out, thread_count
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice, Vector


class PackedFourier:
    """See `ppd_torch.backends._interfaces.FourierTransform`."""

    def __init__(self, like: Tensor, ndim: int = 2) -> None:
        self.axes, self.depth = tuple(range(-ndim, 0)), like.shape[-ndim:-2].numel()
        self.shape, dtype = like.shape, numpy_dtype(like.dtype)
        angles = np.linspace(0, np.pi, like.shape[-1] // 2, endpoint=False)
        self.turns = (np.stack([np.sin(angles), np.cos(angles)]) / 2).astype(dtype)
        self.threads = thread_count(like.numel())

    def transform(self, x: Tensor) -> Tensor:
        pairs = torch.view_as_complex(x.unflatten(-1, (-1, 2)))
        return torch.fft.fftn(pairs, dim=self.axes).contiguous()

    def invert(self, z: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.ifftn(z, dim=self.axes).contiguous()).flatten(-2)

    def multiply(self, out: Tensor, z: Tensor, spectrum: Tensor, add: bool = False) -> None:
        height, width = self.shape[-2:]
        planes = math.prod(spectrum.shape[:-2])
        sizes = self.depth, height, width // 2, planes, int(spectrum.is_complex())
        data = (
            *(array(part).view(self.turns.dtype) for part in (out, z, spectrum)),
            self.turns,
        )

        def work(_: int, first: int, last: int) -> None:
            _multiply((first, last, int(add), *sizes), data)

        share_out(work, math.prod(self.shape[:-1]), self.threads)


@compiled
def _multiply(plan: Any, data: Any) -> None:
    first, last, add, depth, height, half, planes, is_complex = plan
    out, z, spectrum, turns = pointers(data)
    for row in range(first, last):
        p, n = row // height, row % height
        # A row comes right after its mirror image, which is then still in the cache.
        k = height - 1 - n // 2 if n % 2 else n // 2
        own, own_table = p * height + k, p % planes * height + k
        opposite, k = p + depth - 2 * (p % depth) if p % depth else p, height - k if k else 0
        mirror, mirror_table = opposite * height + k, opposite % planes * height + k
        for j in range(2):  # Column 0 is its own mirror image, so it goes alone.
            length, at = half - 1 if j else 1, 2 * (own * half + j)
            back = 2 * mirror * half + (2 * half if j else 2) - 1
            rows = out + at, z + at, z + back
            near, far = own_table * (half + 1) + j, mirror_table * (half + 1) + half - j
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
