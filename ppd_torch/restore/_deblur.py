"""The one call."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import torch
from torch import Tensor

from ppd_torch.operators import check_fit
from ppd_torch.restore._kernel import is_identity, normalised_kernel
from ppd_torch.restore._measure import extremes, measure
from ppd_torch.restore._pictures import as_batch, as_floats, store
from ppd_torch.restore._plan import Plan, plan
from ppd_torch.restore._restorers import restore
from ppd_torch.restore._settings import Settings, per_image, usable_pixels
from ppd_torch.restore._tiles import cut, items_at_once, tiling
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

    @property
    def converged(self) -> Tensor:
        """Whether each image reached the tolerance."""
        return self.status == Status.CONVERGED


def deblur(
    image: Any,
    psf: Any,
    noise: Any = None,
    weight: Any = None,
    prior: str = "frame",
    boundary: str = "unknown",
    method: Method | str | None = None,
    *,
    strength: Any = 1.0,
    iterations: int | None = None,
    mask: Any = None,
    likelihood: str = "gaussian",
    linear_light: bool = False,
    tile: int | None = None,
    return_info: bool = False,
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
    method = None if method is None else as_method(method)
    settings = Settings(prior, boundary, method, iterations, likelihood, linear_light, tile)
    if prior == "learned" and weight is not None:
        raise ValueError('prior="learned" has no weight; use strength or noise instead')
    pixels, rebuild = as_batch(image)
    kernel = normalised_kernel(psf)
    check_fit(kernel, pixels)
    kernel = kernel.expand(len(pixels), -1, -1, -1)
    usable = usable_pixels(mask, pixels)
    given = {"noise": noise, "weight": weight, "strength": 1.0 if strength is None else strength}
    numbers = [per_image(values, name, len(pixels)) for name, values in given.items()]

    with torch.no_grad(), torch.autocast(pixels.device.type, enabled=False):
        plans = [
            plan(pixels[item], _part(usable, item), kernel[item], settings, *own)
            for item, own in enumerate(zip(*numbers, strict=True))
        ]
        restored, info = _restore_all(pixels, usable, kernel, plans, settings)
    return (rebuild(restored), info) if return_info else rebuild(restored)


def _restore_all(
    pixels: Tensor, mask: Tensor | None, kernel: Tensor, plans: list[Plan], settings: Settings
) -> tuple[Tensor, DeblurInfo]:
    restored = torch.empty_like(pixels)
    iterations, status = torch.zeros(2, len(pixels), dtype=torch.long, device=pixels.device)
    rows, columns = tiling(pixels, kernel, settings)
    if len(rows) * len(columns) > 1:
        settings = replace(settings, boundary="unknown")
    count = items_at_once(len(rows[0].read) * len(columns[0].read), pixels.device)
    for items, row, column in product(_groups(plans, count), rows, columns):
        observed = as_floats(cut(pixels[items], row.read, column.read))
        usable = None if mask is None else cut(mask[items], row.read, column.read)
        result = restore(observed, usable, kernel[items], plans[items], settings)
        kept = result.pictures[..., row.in_tile, column.in_tile]
        store(kept, restored[items, :, row.in_picture, column.in_picture])
        iterations[items] = torch.maximum(iterations[items], result.iterations)
        status[items] = torch.maximum(status[items], result.status)

    for item, own in enumerate(plans):
        if own.tuning.weight == 0 and is_identity(kernel[item]):
            # The exact solution, free of rounding.
            seen = pixels[item]
            restored[item] = seen if mask is None else seen.where(mask[item], restored[item])
    noise, weight = torch.tensor([(p.noise, p.tuning.weight) for p in plans], dtype=torch.float64).T
    return restored, DeblurInfo(noise, weight, iterations.cpu(), status.cpu())


def _groups(plans: list[Plan], most: int) -> Iterator[slice]:
    """Runs of images that can share a solve, because they take the same number of updates."""
    start = 0
    for _, run in groupby(plans, lambda own: own.tuning.updates):
        stop = start + len(list(run))
        yield from (slice(first, min(first + most, stop)) for first in range(start, stop, most))
        start = stop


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
    pixels, kernel = as_batch(image).pixels, normalised_kernel(psf)
    check_fit(kernel, pixels)
    levels = []
    for picture, taps in zip(pixels, kernel.expand(len(pixels), -1, -1, -1), strict=True):
        extremes(picture, None)  # Refuses NaN.
        levels.append(measure(picture, None, taps, None, Settings())[0])
    is_batch = isinstance(image, Tensor) and image.ndim == 4
    return torch.tensor(levels, dtype=torch.float64) if is_batch else levels[0]


def _part(mask: Tensor | None, item: int) -> Tensor | None:
    return None if mask is None else mask[item]
