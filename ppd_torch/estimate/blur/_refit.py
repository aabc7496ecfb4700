"""The kernel of a frame, given a restoration of its scene."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.items import squared_modulus
from ppd_torch.estimate._regions import eroded
from ppd_torch.estimate.blur._canvas import differences
from ppd_torch.estimate.blur._kernels import pruned
from ppd_torch.estimate.blur._least_squares import NormalEquations
from ppd_torch.imaging import Exposure, shifting
from ppd_torch.operators import laplacian_spectrum, transfer_function

_ROUNDS, _RIDGE = 3, 1e-3
_FLAT_VARIANCE = 0.3  # of the gradients' mean square. Most of a scene is far smoother than that.


class RestoredScene:
    """An (H, W) scene that was restored from an image with this (h, w) blur and this noise.

    A restoration is smoother than the truth, so plain least squares would fit kernels that are too
    thin, and thinner in each round. The fit therefore minimises the expected error, which adds the
    covariance of the scene to its autocorrelation (A. Levin, Y. Weiss, F. Durand and W. Freeman,
    "Efficient marginal likelihood optimization in blind deconvolution", CVPR 2011).
    """

    def __init__(self, scene: Tensor, blur: Tensor, noise: float) -> None:
        self._shape = shape = fast_length(len(scene), step=2), fast_length(scene.shape[1], step=2)
        self._slopes = self._spectra(scene)
        rough = laplacian_spectrum(scene.new_empty(()).expand(shape), 2)
        variance = _FLAT_VARIANCE * sum(scene.diff(dim=dim).square().mean() for dim in (0, 1))
        precision = squared_modulus(transfer_function(blur, shape)) / noise**2
        self._covariance = rough / (precision + rough / (variance + 1e-30))

    def refitted(self, frame: Tensor, seen: Tensor, exposure: Exposure) -> tuple[Exposure, float]:
        """Improve a kernel by non-negative least squares on the gradients of an (H, W) frame.

        Returns:
            The exposure with a kernel on the same support, and the share of the frame's squared
            gradients that it leaves unexplained.
        """
        shape, kernel = self._shape, exposure.kernel
        (height, width), (rows, columns) = frame.shape, (side // 2 for side in kernel.shape[1:])
        # Only the pixels whose blur lies wholly within the scene are fitted.
        counted = torch.zeros(shape, dtype=torch.bool)
        inner = slice(rows + 1, height - rows - 2), slice(columns + 1, width - columns - 2)
        counted[inner] = eroded(seen, 1)[inner]
        sharp = self._slopes * shifting(exposure.shift, shape, frame)
        target, unknown = irfft2(self._spectra(frame), shape), counted.sum() * self._covariance
        auto = irfft2(squared_modulus(sharp).sum(0) + unknown, shape)[None]

        def residual(transfer: Tensor) -> Tensor:
            return (target - irfft2(sharp * transfer, shape)) * counted

        for _ in range(_ROUNDS):
            transfer = transfer_function(kernel, shape)
            pull = (sharp.conj() * rfft2(residual(transfer))).sum(0) - unknown * transfer
            equations = NormalEquations(auto, irfft2(pull, shape), kernel, _RIDGE)
            kernel = equations.solve(kernel) + 1e-9 * kernel
        kernel = pruned(kernel[0])[None]
        left = residual(transfer_function(kernel, shape)).square().sum()
        share = left / ((target * counted).square().sum() + 1e-30)
        return exposure._replace(kernel=kernel), float(share)

    def _spectra(self, plane: Tensor) -> Tensor:
        return rfft2(differences(plane)[:, :-1, :-1], self._shape)
