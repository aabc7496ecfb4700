"""The one call."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.imaging import UniformBlur
from ppd_torch.operators import check_fit
from ppd_torch.restore._batches import restore_all
from ppd_torch.restore._inputs import as_batch
from ppd_torch.restore._kernel import is_identity, normalised_kernel
from ppd_torch.restore._options import (
    DeblurOptions,
    GivenNumbers,
    as_likelihood,
    as_prior,
    as_switch,
    given_numbers,
    usable_pixels,
)
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.solvers import Method, Status, as_method


@dataclass(frozen=True)
class DeblurInfo:
    """What `deblur` estimated and how its solver ended: CPU tensors with one entry per image.

    Attributes:
        noise, weight: As used, in the units of the arguments of the same names.
        iterations: The updates taken; with tiles, by the tile that took most.
        status: The number of a `Status`; with tiles, the worst.
    """

    noise: Tensor
    weight: Tensor
    iterations: Tensor
    status: Tensor
    notes: list[list[Note]] = field(default_factory=list)
    psf: Any = None
    prior: list[str] = field(default_factory=list)
    likelihood: list[str] = field(default_factory=list)
    linear_light: list[bool] = field(default_factory=list)

    @property
    def converged(self) -> Tensor:
        """Whether each image reached the tolerance."""
        return self.status == Status.CONVERGED


def deblur(
    image: Any,
    psf: Any,
    noise: Any = None,
    weight: Any = None,
    prior: Any = "auto",
    boundary: str = "unknown",
    method: Method | str | None = None,
    *,
    strength: Any = 1.0,
    iterations: int | None = None,
    mask: Any = None,
    likelihood: str = "auto",
    linear_light: bool | str = "auto",
    tile: int | None = None,
    return_info: bool = False,
    ndim: int = 2,
) -> Any:
    """Undo a known blur, by minimising ‖psf ∗ x - image‖² / 2 + weight R(x).

    Integer images count as scaled to [0, 1], and saturate. Floats are taken as they are, and
    are never clipped. Each image of a batch gets the result it would get alone. The result
    carries no gradient; `ppd_torch.nn` has layers that do.

    Args:
        image: A tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image.
        psf: The blur, centred on the index `size // 2`: (h, w), (C, h, w) per channel or
            (B, 1, h, w) per image. It is scaled to sum 1. None only removes noise.
        noise: The noise's standard deviation, or one per image. Estimated by default.
        weight: Of the prior, or one per image. By default it follows from the noise.
        prior: R is "frame" (shift-invariant Haar details), "tv" (total variation) or "wavelet"
            (orthogonal Haar, the paper's model). "learned" runs a trained network instead.
        boundary: What the blur saw past the edge: "unknown", or as for `Blur`, "circular",
            "symmetric", "reflect", "replicate" or "zeros".
        method: As for `solve`. The default is ADMM with steps chosen for the picture.
        strength: Multiplies the weight: 0.5 keeps more detail and more noise, 2 is smoother.
        iterations: Run exactly this many updates.
        mask: False or zero where a pixel is missing, as (H, W) or shaped as the image.
        likelihood: "gaussian", or "poisson" for photon counts in any unit, with x ≥ 0.
        linear_light: Undo the sRGB curve first, and apply it again to the result.
        tile: The side of the tiles that a large image is cut into; 0 for no tiles.
        return_info: Return `(result, DeblurInfo)`.

    Returns:
        An image of the same type, shape, dtype and device.

    Example:
        >>> blur = GaussianBlur(9, 2.0, boundary="symmetric")
        >>> sharp = deblur(blur(torch.rand(3, 64, 64)), blur.kernel)
    """
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 for images or 3 for volumes, not {ndim!r}")
    options = DeblurOptions(
        as_prior(prior),
        as_likelihood(likelihood),
        boundary,
        None if method is None else as_method(method),
        iterations,
        as_switch(linear_light, "linear_light"),
        tile,
    )
    pixels, rebuild = as_batch(image, ndim)
    blurs = _blurs(psf, pixels)
    usable = usable_pixels(mask, pixels)
    numbers = given_numbers(len(pixels), noise, weight, strength)

    with torch.no_grad(), torch.autocast(pixels.device.type, enabled=False):
        models = [
            photograph_model(pixels[item], _part(usable, item), blurs[item], options, given)
            for item, given in enumerate(numbers)
        ]
        restored, updates, status = restore_all(pixels, usable, models, options)
        for item, model in enumerate(models):
            if model.parameters.weight == 0 and is_identity(model.degradation.kernel[0]):
                # This is the exact solution, free of rounding.
                seen = pixels[item]
                restored[item] = (
                    seen if usable is None else seen.where(usable[item], restored[item])
                )
    if not return_info:
        return rebuild(restored)
    used = [(model.noise, model.parameters.weight) for model in models]
    info = DeblurInfo(
        *torch.tensor(used, dtype=torch.float64, device="cpu").T,
        iterations=updates.cpu(),
        status=status.cpu(),
        notes=[list(model.notes) for model in models],
        psf=[model.degradation.kernel[0].squeeze(0) for model in models],
        prior=[model.prior.name for model in models],
        likelihood=[model.likelihood.name for model in models],
        linear_light=[model.linear_light for model in models],
    )
    return rebuild(restored), info


def _blurs(psf: Any, pixels: Tensor) -> list[UniformBlur]:
    kernels = normalised_kernel(psf, pixels.ndim - 2)
    check_fit(kernels, pixels, pixels.ndim - 2)
    return [UniformBlur(k[None]) for k in kernels.expand(len(pixels), *kernels.shape[1:])]


def estimate_noise(image: Any, psf: Any = None) -> Any:
    """The standard deviation of the noise, as `deblur` estimates it.

    It is read from the frequencies that the blur removes or, if there are none, from the
    flattest parts of the picture. For JPEG compression, demosaiced noise and a kernel that
    does not quite fit, it is that of the white noise that would do as much harm.

    Args:
        image, psf: As for `deblur`.

    Returns:
        A float, or a (B,) tensor for a batch. Integer images count as scaled to [0, 1].

    Example:
        >>> round(estimate_noise(0.1 * torch.randn(256, 256)), 2)
        0.1
    """
    pixels = as_batch(image).pixels
    levels = [
        photograph_model(one, None, blur, DeblurOptions(), GivenNumbers()).noise
        for one, blur in zip(pixels, _blurs(psf, pixels), strict=True)
    ]
    is_batch = isinstance(image, Tensor) and image.ndim == 4
    return torch.tensor(levels, dtype=torch.float64) if is_batch else levels[0]


def _part(mask: Tensor | None, item: int) -> Tensor | None:
    return None if mask is None else mask[item]
