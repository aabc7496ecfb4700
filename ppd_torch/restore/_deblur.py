"""The one call."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur import BlurEstimate, keep_sharp_parts
from ppd_torch.restore._batches import Outcomes, restore_all
from ppd_torch.restore._blurs import known_blurs
from ppd_torch.restore._calls import plain_torch, warn_of
from ppd_torch.restore._inputs import as_batch
from ppd_torch.restore._kernel import is_identity, stacked_kernels
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._notes import outcome_notes
from ppd_torch.restore._options import (
    DeblurOptions,
    GivenNumbers,
    checked_options,
    usable_pixels,
)
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.restore._survey import Surveys, survey
from ppd_torch.solvers import Method, Status


@dataclass(frozen=True)
class DeblurInfo:
    """What `deblur` chose and how its solver ended, with one entry for each image.

    Attributes:
        noise, weight: As used, in the units of the arguments of the same names.
        iterations: The updates taken; with tiles, by the tile that took most.
        status: The number of a `Status`; with tiles, the worst.
        notes: For each image, a list of plain sentences about what was done unasked. Those that
            mean that the result may be wrong are also raised as warnings.
        psf: The kernels as used, of sum 1, as (B, C or 1, h, w) or (B, C or 1, d, h, w).
        prior, likelihood, linear_light: What was used for the arguments of the same names.
        blur: For an image whose blur was estimated, an object with its `kind` and its `size` in
            pixels, and otherwise None.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> _, info = ppd.deblur(torch.rand(2, 1, 32, 32), None, noise=0.1, return_info=True)
        >>> info.prior
        ['frame', 'frame']
    """

    noise: Tensor
    weight: Tensor
    iterations: Tensor
    status: Tensor
    notes: list[list[Note]] = field(default_factory=list)
    psf: Tensor | None = None
    prior: list[str] = field(default_factory=list)
    likelihood: list[str] = field(default_factory=list)
    linear_light: list[bool] = field(default_factory=list)
    blur: list[BlurEstimate | None] = field(default_factory=list)

    @property
    def converged(self) -> Tensor:
        """Whether each image reached the tolerance."""
        return self.status == Status.CONVERGED

    def __setstate__(self, state: dict[str, Any]) -> None:
        # One that was pickled with fewer fields gets the defaults for the others.
        vars(self).update(vars(DeblurInfo(**state)))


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
) -> Any:
    """Undo a blur, by minimising ‖psf ∗ x - image‖² / 2 + weight R(x).

    All that is not given is chosen from the image: the blur, the noise, the weight, and what to do
    about borders, captions, hot pixels and clipped lights. `info.notes` says what was done, and a
    result that may be wrong comes with a warning.

    Integer images count as scaled to [0, 1], and saturate. Floats may be in any unit and have any
    offset. Each image of a batch gets the result it would get alone. The result carries no
    gradient; `ppd_torch.nn` has layers that do.

    Args:
        image: A tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image.
        psf: The blur, centred on the index `size // 2`: (h, w), (C, h, w) per channel or
            (B, 1, h, w) per image. It is scaled to sum 1, and a measured one is freed of its
            background. "auto" estimates it, and None only removes noise. A `VaryingBlur` gives a
            blur that changes over the image.
        noise: The noise's standard deviation, or one per image. Estimated by default.
        weight: Of the prior, or one per image. By default it follows from the noise.
        prior: R is "frame" (shift-invariant Haar details), "tv" (total variation), "wavelet"
            (orthogonal Haar, the paper's model) or a `Prior`. "learned" runs a trained network
            instead, and a callable `denoiser(image, sigma)` takes the place of R's prox. "auto"
            takes "learned" for an 8-bit colour photograph whose blur was estimated, and "frame"
            for other images that do not count photons.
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
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 for images or 3 for volumes, not {ndim!r}")
    choices: dict[str, Any] = {
        "prior": prior,
        "likelihood": likelihood,
        "boundary": boundary,
        "method": method,
        "iterations": iterations,
        "linear_light": linear_light,
        "tile": tile,
    }
    numbers = {"noise": noise, "weight": weight, "strength": strength, "scale": scale}
    camera = {"gain": gain, "offset": offset, "read_noise": read_noise, "background": background}
    options = checked_options(**choices)
    pixels, rebuild = as_batch(image, ndim)
    usable = usable_pixels(mask, pixels)
    is_surveyed = isinstance(psf, Surveys)
    surveys = psf if is_surveyed else survey(pixels, usable, psf, **choices, **numbers, **camera)

    with plain_torch(pixels.device):
        restored, outcomes = restore_all(pixels, usable, [s.model for s in surveys], options)
        for item, own in enumerate(surveys):
            own_mask = None if usable is None else usable[item]
            _keep_what_was_sharp(restored[item], pixels[item], own_mask, *own)
        info = _info(surveys, outcomes, options)
    warn_of(info.notes)
    return (rebuild(restored), info) if return_info else rebuild(restored)


def _keep_what_was_sharp(
    restored: Tensor,
    given: Tensor,
    mask: Tensor | None,
    model: ImageModel,
    estimate: BlurEstimate | None,
) -> None:
    if restored.shape != given.shape:
        return
    is_exact = model.parameters.weight == 0 and is_identity(model.degradation.kernel[0])
    if is_exact or estimate:
        given = given if mask is None else given.where(mask, restored)
    if is_exact:  # The image is its own solution, and so is free of rounding.
        restored.copy_(given)
    elif estimate:
        restored.copy_(keep_sharp_parts(given, restored, estimate))


def _info(surveys: Surveys, outcomes: Outcomes, options: DeblurOptions) -> DeblurInfo:
    models = [own.model for own in surveys]
    used = [(model.noise, model.parameters.weight) for model in models]
    noise, weight = torch.tensor(used, dtype=torch.float64).T
    ends = zip(models, outcomes.status.tolist(), outcomes.lost, strict=True)
    return DeblurInfo(
        noise=noise,
        weight=weight,
        iterations=outcomes.iterations,
        status=outcomes.status,
        notes=[[*m.notes, *outcome_notes(Status(end), cut, options)] for m, end, cut in ends],
        psf=stacked_kernels([model.degradation.psf for model in models]),
        prior=[model.prior.name for model in models],
        likelihood=[model.likelihood.name for model in models],
        linear_light=[model.linear_light for model in models],
        blur=[own.estimate for own in surveys],
    )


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
    pixels, options = as_batch(image).pixels, DeblurOptions()
    with plain_torch(pixels.device):
        blurs = known_blurs(psf, pixels, [None] * len(pixels), options)
        levels = [
            photograph_model(one, None, blur.degradation, options, GivenNumbers()).noise
            for one, blur in zip(pixels, blurs, strict=True)
        ]
        is_batch = isinstance(image, Tensor) and image.ndim == 4
        return torch.tensor(levels, dtype=torch.float64) if is_batch else levels[0]
