"""Fourier multipliers on torch's real transforms, for any device and size."""

import torch
from torch import Tensor


class RealFourier:
    """See `ppd_torch.backends._interfaces.FourierTransform`."""

    def __init__(self, like: Tensor, ndim: int = 2) -> None:
        self.size, self.axes = like.shape[-ndim:], tuple(range(-ndim, 0))

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.axes)

    def invert(self, z: Tensor) -> Tensor:
        return torch.fft.irfftn(z, s=self.size, dim=self.axes).contiguous()

    def multiply(self, out: Tensor, z: Tensor, spectrum: Tensor, add: bool = False) -> None:
        if add:
            out.addcmul_(z, spectrum)
        else:
            torch.mul(z, spectrum, out=out)
