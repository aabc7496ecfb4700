"""Random observations that break the model of `deblur`, one function for each kind of trouble.

Each takes a sharp (C, H, W) scene and a kernel, and draws the rest from torch's global generator.
The results are 8-bit values in [0, 1].
"""

from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate, pad
from training.kernels import chance, log_uniform, shake, uniform

from ppd_torch.operators import Blur, disk_kernel, gaussian_kernel, motion_kernel
from restoration.scenes import Case, as_jpeg, blurred, demosaiced, eight_bit, noisy, photographed


def any_kernel(kind: int, growth: float = 1.0) -> Tensor:
    """A Gaussian, a disk, a shake or a straight motion, as `kind` counts on."""
    size = uniform(0, 1)
    if kind % 4 == 0:
        kernel = gaussian_kernel(growth * (1 + 2 * size))
    elif kind % 4 == 1:
        kernel = disk_kernel(growth * (2 + 5 * size))
    elif kind % 4 == 2:
        kernel = shake(2 * round(growth * (5 + 8 * size)) + 1)
    else:
        kernel = motion_kernel(growth * (6 + 12 * size), uniform(0, 180))
    return (kernel / kernel.sum()).float()


def clean(scene: Tensor, kernel: Tensor) -> Case:
    return photographed(scene, kernel, log_uniform(0.002, 0.02))


def quiet(scene: Tensor, kernel: Tensor) -> Case:
    return photographed(scene, kernel, log_uniform(0.002, 0.01))


def _overlaid(case: Case, cover: Tensor, colour: Tensor | float) -> Case:
    """Paint over the observation and the truth alike, and sometimes compress the former."""
    truth, observed = (eight_bit(x + cover * (colour - x)) for x in case[:2])
    return Case(truth, as_jpeg(observed, 90) if chance(0.3) else observed, case.kernel)


def _paint() -> Tensor | float:
    return [0.0, 16 / 255, 1.0, 1.0, torch.tensor([1.0, 0.5, 0.1])[:, None, None]][below(5)]


def below(count: int) -> int:
    return int(torch.randint(count, ()))


def bars(scene: Tensor, kernel: Tensor) -> Case:
    case, width = quiet(scene, kernel), 3 + below(25)
    across, down = [(width, 0), (0, width), (width, width)][below(3)]
    inside = torch.zeros(case.truth.shape[1] - 2 * down, case.truth.shape[2] - 2 * across)
    return _overlaid(case, pad(inside, (across, across, down, down), value=1), _paint())


def rotated_scan(scene: Tensor, kernel: Tensor) -> Case:
    case = quiet(scene, kernel)
    sheet = Image.new("L", tuple(case.truth.shape[:0:-1]), 255)
    sheet = sheet.rotate(uniform(3, 20), Image.Resampling.BILINEAR)
    return _overlaid(case, 1 - torch.from_numpy(np.array(sheet)) / 255, _paint())


def caption(scene: Tensor, kernel: Tensor) -> Case:
    case = quiet(scene, kernel)
    sheet = Image.new("L", tuple(case.truth.shape[:0:-1]))
    font, place = ImageFont.load_default(12 + below(24)), (below(40), below(sheet.height - 40))
    ImageDraw.Draw(sheet).text(place, "'98 7 24 Lake", 255, font, stroke_width=below(2))
    return _overlaid(case, torch.from_numpy(np.array(sheet)) / 255, _paint())


def faulty_sensor(scene: Tensor, kernel: Tensor) -> Case:
    """Hot or dead pixels, and sometimes a dead column."""
    case = quiet(scene, kernel)
    cover = torch.rand(case.truth.shape[-3 if chance(0.3) else -2 :]) < log_uniform(2e-4, 1e-2)
    if chance(0.4):
        cover[..., below(cover.shape[-1])] = True
    truth, observed = (
        x.masked_fill(cover, value) for value in [float(chance(0.6))] for x in case[:2]
    )
    return Case(truth, observed, kernel)


def enlarged(scene: Tensor, kernel: Tensor) -> Case:
    """Recorded at a lower resolution, perhaps as JPEG, and then enlarged."""
    factor = 2 + below(3)
    case = blurred(scene, kernel)
    height, width = (side // factor * factor for side in case.truth.shape[1:])
    small = interpolate(
        case.observed[None, :, :height, :width], scale_factor=1 / factor, mode="bilinear"
    )
    small = eight_bit(noisy(small[0], log_uniform(0.004, 0.02)))
    small = as_jpeg(small, 85) if chance(0.4) else small
    large = interpolate(small[None], (height, width), mode="bicubic")[0]
    return Case(case.truth[:, :height, :width], eight_bit(large), kernel)


def smoothed_grain(scene: Tensor, kernel: Tensor) -> Case:
    case = blurred(scene, kernel)
    grain = torch.randn_like(case.truth[: 1 if chance(0.5) else 3])
    grain = Blur(gaussian_kernel(uniform(0.6, 1.8)))(grain)
    grain *= log_uniform(0.005, 0.03) / grain.std()
    return case._replace(observed=eight_bit(case.observed + grain))


def bayer_noise(scene: Tensor, kernel: Tensor) -> Case:
    case = blurred(scene, kernel)
    observed = demosaiced(noisy(case.observed, log_uniform(0.005, 0.03)))
    return case._replace(observed=eight_bit(observed))


def compressed(scene: Tensor, kernel: Tensor) -> Case:
    case = quiet(scene, kernel)
    return case._replace(observed=as_jpeg(case.observed, 60 + below(36)))


def _recorded(light: Tensor, kernel: Tensor, contrast: float) -> Case:
    """Blur light, add shot noise, and encode it with a gamma and an S-curve."""

    def encode(x: Tensor) -> Tensor:
        x = x.clamp(0, 1) ** (1 / 2.2)
        return x - contrast * torch.sin(2 * torch.pi * x) / (2 * torch.pi)

    case, full_well = blurred(light, kernel), log_uniform(1000, 20000)
    noise = (
        demosaiced(torch.randn_like(case.observed))
        if chance(0.7)
        else torch.randn_like(case.observed)
    )
    observed = (
        case.observed + noise * (case.observed.clamp(min=0) * full_well + 9).sqrt() / full_well
    )
    return Case(encode(case.truth), eight_bit(encode(observed)), kernel)


def camera(scene: Tensor, kernel: Tensor) -> Case:
    """A blur of light whose highlights pass white, delivered as JPEG."""
    light = (uniform(0.9, 1.15) * scene) ** 2.2
    light = light * (1 + uniform(0, 6) * (light.mean(0) - 0.75).clamp(0, 0.25) / 0.25)
    case = _recorded(light, kernel, uniform(0, 0.5))
    return case._replace(observed=as_jpeg(case.observed, 82 + below(16)))


def night(scene: Tensor, kernel: Tensor) -> Case:
    """A dim scene with small lamps that are far brighter than white."""
    light = (uniform(0.25, 0.6) * scene) ** 2.2
    for _ in range(3 + below(12)):
        top, left, side = below(scene.shape[1]), below(scene.shape[2]), 1 + below(6)
        tint = (0.4 + 0.6 * torch.rand(len(scene)))[:, None, None]
        light[:, top : top + side, left : left + side] = log_uniform(4, 150) * tint
    case = _recorded(light, kernel, uniform(0, 0.3) * chance(0.5))
    return case._replace(observed=as_jpeg(case.observed, 92)) if chance(0.3) else case


def resized(kernel: Tensor, factor: float) -> Tensor:
    padded = pad(kernel, [2] * 4)[None, None]
    size = [2 * round(factor * side / 2 - 0.5) + 1 for side in padded.shape[2:]]
    resized = interpolate(padded, size, mode="bilinear")[0, 0]
    return resized / resized.sum()


def kernel_a_little_wide(scene: Tensor, kernel: Tensor) -> Case:
    return quiet(scene, kernel)._replace(kernel=resized(kernel, uniform(1.1, 1.3)))


def kernel_far_too_wide(scene: Tensor, kernel: Tensor) -> Case:
    return quiet(scene, kernel)._replace(kernel=resized(kernel, uniform(1.6, 2.5)))


def another_kernel(scene: Tensor, kernel: Tensor) -> Case:
    return quiet(scene, kernel)._replace(kernel=any_kernel(below(4)))


def no_blur(scene: Tensor, kernel: Tensor) -> Case:
    return quiet(scene, torch.ones(1, 1))._replace(kernel=kernel)


def measured_kernel(scene: Tensor, kernel: Tensor) -> Case:
    """The kernel as a camera records it, with an offset or with that taken off and clipped."""
    counts = torch.poisson(pad(kernel, [8 + below(16)] * 4) / kernel.max() * log_uniform(1e3, 2e4))
    counts += uniform(1, 5) * torch.randn_like(counts)
    return quiet(scene, kernel)._replace(
        kernel=counts + 100 if chance(0.6) else counts.clamp(min=0)
    )


TROUBLES: dict[str, Callable[[Tensor, Tensor], Case]] = {
    trouble.__name__: trouble
    for trouble in (
        *(clean, bars, rotated_scan, caption, faulty_sensor),
        *(enlarged, smoothed_grain, bayer_noise, compressed, camera, night),
        *(kernel_a_little_wide, kernel_far_too_wide, another_kernel, no_blur, measured_kernel),
    )
}
