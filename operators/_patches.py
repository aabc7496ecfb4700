"""Convolution with a grid of many kernels, each applied only to the patch that it reaches."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ppd_torch.core.fourier import fast_length
from ppd_torch.operators._blur import transfer_function


class Patches:
    """y = Σₙ weightₙ (kernelₙ * x), by one small FFT for each node n of a grid.

    The convolutions are valid ones, so x is larger than y by the kernels' size less one. The cost
    is that of a few FFTs of the image, however many nodes there are (Hirsch et al., CVPR 2010).

    Args:
        rows, columns: The share (pixels, nodes) of each node in each pixel of y, on the CPU.
        taps: The size of the kernels.
        like: Has the dtype and device of the images.
    """

    def __init__(self, rows: Tensor, columns: Tensor, taps: Sequence[int], like: Tensor) -> None:
        self.taps, self.size = tuple(taps), (len(rows), len(columns))
        self.rows, self.columns = (_spans(weights, like) for weights in (rows, columns))
        self.grid = [
            fast_length(max(len(share) for _, share in spans) + side - 1, step=2)
            for spans, side in zip((self.rows, self.columns), taps, strict=True)
        ]

    def spectra(self, kernels: Tensor) -> Tensor:
        """Of (rows, columns, ..., h, w) kernels, as `blur` and `adjoint` take them."""
        return transfer_function(kernels, self.grid).movedim(1, -3)

    def blur(self, x: Tensor, spectra: Tensor) -> Tensor:
        height, width = self.grid
        x = torch.nn.functional.pad(x, (0, width, 0, height))
        top, left = ((side - 1) // 2 for side in self.taps)
        y = x.new_zeros(*x.shape[:-2], *self.size)
        # A row of patches at a time stays in the cache.
        for (row, down), own in zip(self.rows, spectra, strict=True):
            strip = x[..., row : row + height, :]
            patches = torch.stack([strip[..., at : at + width] for at, _ in self.columns], -3)
            blurred = irfft2(rfft2(patches) * own, self.grid)[..., top : top + len(down), left:]
            line = x.new_zeros(*x.shape[:-2], len(down), self.size[1])
            for (at, across), patch in zip(self.columns, blurred.unbind(-3), strict=True):
                line[..., at : at + len(across)].addcmul_(patch[..., : len(across)], across)
            y[..., row : row + len(down), :].addcmul_(line, down[:, None])
        return y

    def adjoint(self, y: Tensor, spectra: Iterable[Tensor]) -> Tensor:
        height, width = self.grid
        top, left = ((side - 1) // 2 for side in self.taps)
        x = y.new_zeros(*y.shape[:-2], self.size[0] + height, self.size[1] + width)
        for (row, down), own in zip(self.rows, spectra, strict=True):
            line = y[..., row : row + len(down), :] * down[:, None]
            patches = y.new_zeros(*y.shape[:-2], len(self.columns), height, width)
            for node, (at, across) in enumerate(self.columns):
                inside = patches[..., node, top : top + len(down), left : left + len(across)]
                inside.addcmul_(line[..., at : at + len(across)], across)
            spread = irfft2(rfft2(patches) * own.conj(), self.grid)
            for (at, _), patch in zip(self.columns, spread.unbind(-3), strict=True):
                x[..., row : row + height, at : at + width] += patch
        return x[..., : self.size[0] + self.taps[0] - 1, : self.size[1] + self.taps[1] - 1]


def _spans(weights: Tensor, like: Tensor) -> list[tuple[int, Tensor]]:
    """For each node, the first pixel that it reaches, and its shares from there to the last."""
    reached = (weights.T > 0).byte()
    firsts, lasts = reached.argmax(1).tolist(), (len(weights) - reached.flip(1).argmax(1)).tolist()
    shares = weights.T.to(like)
    return [(a, own[a:b]) for a, b, own in zip(firsts, lasts, shares, strict=True)]
