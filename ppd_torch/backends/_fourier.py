"""Fourier multipliers on torch's real transforms, for any device and size."""

import torch
from torch import Tensor


class RealFourier:
    """See `ppd_torch.backends._interfaces.FourierTransform`."""

    def __init__(self, like: Tensor) -> None:
        self.size = like.shape[-2:]

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfft2(x)

    def invert(self, z: Tensor) -> Tensor:
        return torch.fft.irfft2(z, s=self.size).contiguous()

    def multiply(self, out: Tensor, z: Tensor, spectrum: Tensor, add: bool = False) -> None:
        if add:
            out.addcmul_(z, spectrum)
        else:
            torch.mul(z, spectrum, out=out)
