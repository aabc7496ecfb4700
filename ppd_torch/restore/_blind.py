"""Estimate the blur of any kind of image that `deblur` takes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ppd_torch.core.batching import in_batches
from ppd_torch.core.checks import check_choice, check_positive
from ppd_torch.estimate import Ground, blur_from_stars, ground_of
from ppd_torch.estimate.blur import KINDS, BlurEstimate, find_blur
from ppd_torch.restore._calls import plain_torch, warn_of
from ppd_torch.restore._inputs import as_batch, each_mask, usable_pixels
from ppd_torch.restore._kernel import from_beads, stacked_kernels, without_negative_taps
from ppd_torch.restore._tiles import items_at_once

_T = TypeVar("_T")
_MOST_SEARCHES = 32  # Each is a thread.


def estimate_psf(
    image: Any, kind: str = "auto", max_size: float | None = None, *, ndim: int = 2
) -> Tensor:
    """Estimate the kernel that blurred an image, from the image alone.

    It finds camera shake and straight motion up to 150 pixels long, defocus up to a radius of
    40 pixels, and the softness of a lens. A sharp image gives the 1 × 1 kernel, and so does one
    whose blur cannot be found. Nothing is drawn at random, so a call can be repeated. Another
    device or number of threads rounds differently, and so does a GPU in another batch.

    `deblur(image)` makes this estimate too. It also says why it is unsure, and then restores
    more gently than `deblur(image, estimate_psf(image))` would.

    Args:
        image: A tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image.
        kind: "shake" (any shape), "motion" (a straight line), "defocus" (a disk), "gaussian",
            "stars" (the mean image of a sky's stars, with a warning if there are too few), or
            "auto" to choose among them. "beads" is the mean of the isolated beads in a
            microscope's recording of them. "field" gives a kernel for each part of one image.
        max_size: An upper bound on the width and height of the blur, in pixels.
        ndim: 3 for a stack of beads, as ZYX, CZYX or BCZYX.

    Returns:
        A float32 tensor on the image's device that sums to 1, with its centre at `size // 2`.
        It is (h, w), or (B, 1, h, w) for a batch, of which each image has its own kernel.
        Stars and beads give a kernel for each channel, as (C, h, w) or (B, C, h, w). A field is
        (rows, columns, h, w), as `VaryingBlur` takes it, with C before h if the channels differ.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import Blur, disk_kernel
        >>> squares = torch.rand(16, 16).kron(torch.ones(13, 13))
        >>> psf = ppd.estimate_psf(Blur(disk_kernel(4.0), "symmetric")(squares))
        >>> round(float(psf.sum()), 3)
        1.0

    References:
        L. Xu, S. Zheng and J. Jia, "Unnatural L0 sparse representation for natural image
        deblurring", CVPR 2013.
    """
    if kind == "beads":
        return _from_beads(as_batch(image, ndim).pixels, ndim, max_size, np.ndim(image))
    if ndim != 2:
        raise ValueError('the blur of a volume can be measured only on beads; give kind="beads"')
    if kind == "field":
        psf = estimate_blur(image, kind, max_size).psf
        return psf if psf.ndim > 2 else psf.repeat(2, 2, 1, 1)
    pixels = as_batch(image).pixels
    estimates = each_searched(
        lambda _, one, __: estimate_blur(one, kind, max_size, may_vary=False), pixels, None
    )
    warn_of([own.notes * (kind == "stars") for own in estimates])
    kernels = [own.kernel.mean((0, 1)) if own.kernel.ndim > 3 else own.kernel for own in estimates]
    if not (isinstance(image, Tensor) and image.ndim == 4):
        return kernels[0].to(pixels.device)
    stacked = stacked_kernels([kernel.view(1, -1, *kernel.shape[-2:]) for kernel in kernels])
    return stacked.to(pixels.device)


def each_searched(
    search: Callable[[int, Tensor, Tensor | None], _T], pixels: Tensor, masks: Tensor | None
) -> list[_T]:
    """`search(item, image, mask)` on a CPU copy of each of (B, C, H, W) images.

    The estimates of a blur that it makes take their heavy steps together, on the images' device.
    """
    each = zip(range(len(pixels)), pixels.cpu(), each_mask(masks, len(pixels), "cpu"), strict=True)
    most = min(items_at_once(pixels[0, 0].numel(), pixels.device), _MOST_SEARCHES)
    with plain_torch(pixels.device):
        return in_batches([partial(search, *own) for own in each], pixels.device, most)


def _from_beads(pixels: Tensor, ndim: int, max_size: float | None, axes: int) -> Tensor:
    """The kernels, with as many axes as the image had."""
    kernels = from_beads(pixels.cpu().float())[0]
    check_positive(max_size := max_size or max(kernels.shape), "max_size")
    for dim in (-2, -1):
        rim = max(math.ceil((kernels.shape[dim] - max_size) / 2), 0)
        kernels = kernels.narrow(dim, rim, kernels.shape[dim] - 2 * rim)
    kernels = without_negative_taps(kernels).float().to(pixels.device)
    return kernels.reshape(kernels.shape[-max(axes, ndim) :])


def estimate_blur(
    image: Any,
    kind: str = "auto",
    max_size: float | None = None,
    mask: Any = None,
    is_counts: bool = False,
    may_vary: bool = True,
) -> BlurEstimate:
    """The one blur of an image, of a batch, or of a list of images of any sizes.

    A `mask` is False at missing pixels. For a list of images it may be a list too.
    `is_counts` says that the image is known to be a measurement of light. Only the blur of a
    single image that `may_vary` can be a field.
    """
    check_choice(kind, KINDS, "kind of blur")
    if max_size is not None:
        check_positive(max_size, "max_size")
    images = list(image) if isinstance(image, list | tuple) else [image]
    masks = list(mask) if isinstance(mask, list | tuple) else [mask] * len(images)
    if not images or len(masks) != len(images):
        raise ValueError("give at least one image, and one mask or none for each")
    planes: list[Tensor] = []
    usable: list[Tensor | None] = []
    for one, own_mask in zip(images, masks, strict=True):
        pixels = as_batch(one).pixels
        planes += pixels
        usable += each_mask(usable_pixels(own_mask, pixels), len(pixels))
    may_vary = may_vary and len(planes) == 1
    if kind == "field" and not may_vary:
        raise ValueError("a field of kernels belongs to one image; estimate it for each by itself")
    device = planes[0].device
    planes, usable = (
        [own.cpu() for own in planes],
        [own if own is None else own.cpu() for own in usable],
    )

    @plain_torch(planes[0].device)  # It may run in another thread.
    def search() -> BlurEstimate:
        ground = Ground(kind == "stars", kind == "stars")
        if kind == "auto":
            ground = ground_of(planes[0], usable[0], is_counts)
        stars = ground.may_have_stars and blur_from_stars(planes, usable, ground.is_sky, max_size)
        # On a sky without stars, the search for edges would take a galaxy for the blur.
        if stars and (stars.kind == "stars" or ground.is_sky):
            return stars
        # Depth and movement belong to photographs, and so does the prior that undoes them.
        return find_blur(
            planes, usable, kind, max_size, may_vary and (kind == "field" or not is_counts)
        )

    with plain_torch(device):
        return in_batches([search], device)[0].to(device)
