"""The error of a blind restoration, which may be shifted against the truth."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad


def aligned_psnr(image: Tensor, truth: Tensor, margin: int) -> float:
    """The PSNR of a (C, H, W) image inside the margin, at the best shift to a quarter pixel."""
    inner = truth[:, margin:-margin, margin:-margin]
    grey, target = image.mean(0).double(), inner.mean(0).double()

    def correlation(values: Tensor, window: Tensor) -> Tensor:
        window = pad(window, (0, 2 * margin, 0, 2 * margin))
        full = irfft2(rfft2(values) * rfft2(window).conj(), values.shape)
        return full[1 : 2 * margin, 1 : 2 * margin]

    errors = correlation(grey**2, torch.ones_like(target)) - 2 * correlation(grey, target)
    top, left = divmod(int(errors.argmin()), errors.shape[1])
    near = image[:, top : top + inner.shape[1] + 2, left : left + inner.shape[2] + 2]

    def shifted(values: Tensor, dim: int) -> list[Tensor]:
        before, at, after = (values.narrow(dim, start, inner.shape[dim]) for start in range(3))
        return [at, *(at.lerp(other, share) for other in (before, after) for share in (0.25, 0.5))]

    error = min(
        (both - inner).square().mean() for own in shifted(near, 1) for both in shifted(own, 2)
    )
    return float(-10 * error.clamp(min=1e-10).log10())
