"""Training batches: random patches, photographed through random kernels with random noise."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from ppd_torch.operators import Blur
from training.kernels import chance, guessed_kernel, log_uniform, misjudge, random_kernel, uniform

KERNEL_SIZES = (5, 7, 9, 9, 9, 11, 13, 15, 17, 19, 19, 21, 23, 27)
GUESSED_SHARE, MISJUDGED_SHARE = 0.14, 0.05

_FLIP = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
_RECOLOUR = v2.Compose(
    [
        v2.RandomApply([v2.RandomChannelPermutation()], 0.3),
        v2.RandomApply([v2.ColorJitter((0.8, 1.3), (0.8, 1.6), (0.8, 2.0))], 0.6),
    ]
)


@dataclass(frozen=True)
class Batch:
    """Pictures are (B, C, H, W), kernels (B, 1, h, w) and noise levels (B,).

    A batch that went through `deblur` has all the fields of `Evidence`, in their shapes, and the
    value of white in each patch.
    """

    sharp: Tensor
    observed: Tensor
    kernel: Tensor
    noise: Tensor
    boundary: str
    mask: Tensor | None
    trust: Tensor | None = None
    lights: Tensor | None = None
    is_light: Tensor | None = None
    excess: Tensor | None = None
    is_estimated: Tensor | None = None
    white: Tensor | None = None

    def to(self, device: str) -> "Batch":
        return Batch(*(x.to(device) if isinstance(x, Tensor) else x for x in vars(self).values()))


def draw_batch(
    pictures: list[Tensor], count: int, side: int, level: float | None = None, plain: bool = False
) -> Batch:
    """Draw `count` patches from torch's global generator.

    Args:
        side: The side of a patch, with the border that the blur sees and the observation lacks.
        level: The noise level; None draws one for each patch.
        plain: No wrapping round and no holes, for a model that cannot be told about them.
    """
    size = KERNEL_SIZES[int(torch.randint(len(KERNEL_SIZES), ()))]
    grey = chance(0.45)
    chosen = torch.randint(len(pictures), (count,))
    sharp = torch.stack([random_patch(pictures[index], side, grey) for index in chosen])
    kernels, tolds, levels = zip(*(_kernels_and_noise(size) for _ in chosen), strict=True)
    kernel, told = torch.stack(kernels)[:, None], torch.stack(tolds)[:, None]
    blurred = Blur(kernel, "circular")(sharp)

    # Most of a real picture is far from its border. A patch that wraps round stands for that part.
    boundary = "circular" if not plain and chance(0.55) else "unknown"
    if boundary == "unknown":
        margin = size // 2 + 2
        sharp, blurred = (x[..., margin:-margin, margin:-margin] for x in (sharp, blurred))

    noise = torch.tensor([level or drawn for drawn in levels])
    observed = blurred + noise.view(-1, 1, 1, 1) * torch.randn_like(blurred)
    if chance(0.85):
        observed = (observed.clamp(0, 1) * 255).round() / 255
        noise = noise.hypot(torch.tensor(12**-0.5 / 255))

    # The restorer is told what a user could know: neither noise level nor kernel is exact.
    noise = noise * (0.05 * torch.randn(count)).exp()
    mask = _holes(count, observed.shape[-1]) if not plain and chance(0.05) else None
    return Batch(sharp, observed, told, noise, boundary, mask)


def _kernels_and_noise(size: int) -> tuple[Tensor, Tensor, float]:
    """The true kernel, the one that the restorer is told, and a noise level."""
    if size >= 9 and chance(GUESSED_SHARE):  # Only low noise lets the error of a kernel show.
        return *guessed_kernel(size), log_uniform(0.002, 0.012)
    kernel = random_kernel(size)
    told = misjudge(kernel) if chance(MISJUDGED_SHARE) else kernel
    return kernel, told, log_uniform(0.007 if chance(0.5) else 0.0015, 0.12)


def random_patch(picture: Tensor, side: int, grey: bool) -> Tensor:
    zoom = 1.0 if chance(0.3) else log_uniform(0.7, 2.2)
    patch = v2.RandomCrop(min(round(side * zoom), *picture.shape[-2:]))(picture)
    patch = v2.functional.resize(patch, [side, side], v2.InterpolationMode.BICUBIC).clamp(0, 1)
    patch = _FLIP(patch.mT if chance(0.5) else patch).expand(3, -1, -1)
    patch = _RECOLOUR(patch)
    if grey:
        patch = v2.functional.rgb_to_grayscale(patch)
    if chance(0.2):  # Film grain, which JPEG has taken out of most training pictures.
        patch = (patch + uniform(0, 0.015) * torch.randn_like(patch)).clamp(0, 1)
    return patch


def _holes(count: int, side: int) -> Tensor:
    """A mask that loses single pixels or blobs."""
    cells = round(side / log_uniform(1, 12))
    field = interpolate(torch.rand(count, 1, cells, cells), (side, side), mode="bilinear")
    return field > uniform(0.05, 0.4)
