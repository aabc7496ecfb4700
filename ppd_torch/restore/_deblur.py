"""The one call, and the plan behind it."""

from inspect import signature
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.choices import AUTO
from ppd_torch.restore._blind import estimate_psf
from ppd_torch.restore._chunks import LazyPlan, is_dask_array
from ppd_torch.restore._image_plan import ImagePlan
from ppd_torch.restore._info import DeblurInfo as DeblurInfo  # Earlier pickles look for it here.
from ppd_torch.restore._plan import Plan, deliver
from ppd_torch.restore._run import Progress
from ppd_torch.solvers import Method


def deblur(
    image: Any,
    psf: Any = "auto",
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
    gain: Any = None,
    offset: Any = None,
    read_noise: Any = None,
    background: Any = None,
    scale: int = 1,
    amount: Any = 1.0,
    resolution: float | None = None,
    progress: Progress | None = None,
) -> Any:
    """Undo a blur. This is `plan(image, psf, ...).run()`.

    All that is not given is chosen from the image: the blur, the noise, the weight, and what to do
    about borders, captions, hot pixels and clipped lights. `info.notes` says what was done. The
    result is checked against the image, and one that may be wrong comes with a warning.

    The convex priors R minimise ‖psf ∗ x - image‖² / 2 + weight R(x), over the pixels that came
    through the blur. The learned and the adaptive prior, and denoisers, have their own updates.

    Integer images count as scaled to [0, 1], and saturate. Floats may be in any unit, though the
    choice between a photograph and photon counts looks at it. Each image of a batch gets the result
    it would get alone. The result carries no gradient; `ppd_torch.nn` has layers that do.

    A Dask array gives a lazy one. Only a sample is read at once, and its plan serves all chunks.

    Args:
        image: A tensor (HW, CHW or BCHW), a NumPy array (HW or HWC), anything that NumPy
            can read as one, or a PIL image.
        psf: The blur, centred on the index `size // 2`: (h, w), (C, h, w) per channel or
            (B, 1, h, w) per image. It is scaled to sum 1, and a measured one is freed of its
            background. "auto" estimates it, "field" also sharpens a background that was meant to be
            soft, and None only removes noise. A `Blur` gives its kernel, and a `VaryingBlur`
            kernels that change over the image; neither gives its boundary.
        noise: The noise's standard deviation, or one per image. Estimated by default.
        weight: Of the prior, or one per image. By default it follows from the noise.
        prior: R is "frame" (shift-invariant Haar details), "tv" (total variation), "wavelet"
            (orthogonal Haar, the paper's model) or a `Prior`. "learned" runs a trained network
            instead, and a callable `denoiser(image, sigma)` takes the place of R's prox.
            "adaptive" is the prior for photon counts. "auto" takes that for counts, "learned" for
            an 8-bit colour photograph whose blur was estimated, and "frame" for other images.
        boundary: What the blur saw past the edge: "unknown", or as for `Blur`, "circular",
            "symmetric", "reflect", "replicate" or "zeros".
        method: As for `solve`. The default is ADMM with steps chosen for the image.
        strength: Multiplies the weight: 0.5 keeps more detail and more noise, 2 is smoother.
        iterations: Run exactly this many updates.
        mask: False or zero where a pixel is missing, as (H, W) or shaped as the image.
        likelihood: "gaussian", or "poisson" for photon counts in any unit, with x ≥ 0.
            "photons" is the model for fluorescence and astronomy, which has a prior of its own.
            "auto" takes that for volumes and for images that it recognises as such.
        linear_light: Undo the sRGB curve first, and apply it again to the result. "auto" does so
            if the image shows that the blur acted on light, and no weight or method is given.
        tile: The side of the tiles that a large image is cut into; 0 for no tiles.
        return_info: Return `(result, DeblurInfo)`.
        ndim: 3 restores volumes. The last three axes of image and psf are then Z, Y and X.
        gain, offset, read_noise: The camera's step for one photon, its value without light, and
            the standard deviation of that value, in the image's units (counts, for integers).
            Each is a number or one per channel, is estimated by default, and implies "photons".
        background: Likewise, the level that the result stays above, offset included.
        scale: 2, 3 or 4 gives a result that many times as large. `psf` then lies on its grid, and
            the image is (psf ∗ x)[::scale, ::scale]. Without a kernel, the image is taken for a
            bicubic reduction of a result that covers the same area.
        amount: The share of the change that is made, from 0 (none) to 1, or one per image.
        resolution: Sharpen only until a point is a Gaussian of this FWHM, in pixels of the result.
            Stars then come out round, with their flux and place and without rings.
        progress: Called as `progress(done, total)` while the solver works. An exception that it
            raises cancels the restoration.

    Returns:
        An image of the same type, dtype and device and, unless `scale` is given, the same shape.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import GaussianBlur
        >>> blur = GaussianBlur(9, 2.0, boundary="symmetric")
        >>> squares = torch.rand(3, 8, 8).kron(torch.ones(1, 8, 8))
        >>> sharp = ppd.deblur(blur(squares), blur.kernel)

    References:
        M. Almeida and M. Figueiredo, "Deconvolving images with unknown boundaries using the
        alternating direction method of multipliers", IEEE Transactions on Image Processing 22(8),
        2013.

        H. Guo, J. J. Maulén and J. Peypouquet, "Preconditioned primal-dual algorithms for saddle
        point problems: non-ergodic convergence rates".
    """
    arguments = dict(locals())
    del arguments["return_info"], arguments["progress"]
    if is_dask_array(image):
        return plan(**arguments).run(return_info, progress)
    return deliver(plan(**arguments), return_info, progress)


def plan(
    image: Any,
    psf: Any = "auto",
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
    ndim: int = 2,
    gain: Any = None,
    offset: Any = None,
    read_noise: Any = None,
    background: Any = None,
    scale: int = 1,
    amount: Any = 1.0,
    resolution: float | None = None,
) -> Plan:
    """Measure an image and choose how to restore it, without solving anything.

    Args:
        image, psf, noise, weight, prior, boundary, method, strength, iterations: As for `deblur`.
        mask, likelihood, linear_light, tile, ndim, scale, amount, resolution: Likewise.
        gain, offset, read_noise, background: Likewise.

    Returns:
        A `Plan`. Its `run` takes `return_info` and `progress`.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import GaussianBlur
        >>> blur = GaussianBlur(9, 2.0, boundary="symmetric")
        >>> plan = ppd.plan(blur(torch.rand(3, 8, 8).kron(torch.ones(1, 8, 8))), blur)
        >>> results = [plan.replace(strength=strength).run() for strength in (0.5, 1, 2)]
    """
    arguments = dict(locals())
    return (LazyPlan if is_dask_array(image) else ImagePlan)(arguments.pop("image"), arguments)


PLAN_DEFAULTS = {name: own.default for name, own in [*signature(plan).parameters.items()][1:]}


def estimate_noise(image: Any, psf: Any = None) -> Any:
    """The standard deviation of the noise, as `deblur` estimates it for a photograph.

    It is read from the frequencies that the blur removes or, if there are none, from the
    flattest parts of the image. For JPEG compression, noise that is not white and a kernel that
    does not quite fit, it is that of the white noise that would do as much harm.

    Args:
        image, psf: As for `deblur`.

    Returns:
        A float, or a (B,) tensor for a batch. Integer images count as scaled to [0, 1].

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> round(ppd.estimate_noise(0.1 * torch.randn(256, 256)), 2)
        0.1
    """
    if isinstance(psf, str) and psf == AUTO:
        psf = estimate_psf(image)
    planned = plan(image, psf, prior="frame")
    assert isinstance(planned, ImagePlan)
    levels = [model.sensor.noise for model in planned.models]
    is_batch = isinstance(image, Tensor) and image.ndim == 4
    return torch.tensor(levels, dtype=torch.float64, device="cpu") if is_batch else levels[0]
