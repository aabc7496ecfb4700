"""How strongly an image speaks for a kernel, against there being no blur.

A kernel's transfer function has a modulus and a phase, and each has its own test. The modulus is
right if the image lacks the frequencies that the kernel removes. The phase is right if undoing it
gathers the gradients into fewer places. Neither test favours a wide or a narrow kernel as such.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate

from ppd_torch.core.caching import cached_property
from ppd_torch.core.fourier import fast_length
from ppd_torch.estimate._regions import dilated
from ppd_torch.estimate.blur._canvas import differences, roughness, squared_modulus
from ppd_torch.estimate.blur._notches import Spectrum
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.operators import transfer_function

_SIDE, _WINDOWS, _PHASE_WINDOWS = 400, 6, 2
_WIENER_WEIGHT, _PHASE_WEIGHT = 0.03, 8.0
DOUBTFUL_PHASE = -0.03
LIGHT_MARGIN = 0.03  # Weaker evidence for or against linear light may be chance.
_MOST_DEPTH = 1.7  # Notches much deeper than predicted have some other cause than the kernel.
_CHANCE_PER_TAP = 12.0  # over the number of pixels


class Support(NamedTuple):
    """What speaks for one kernel. All is zero for no blur, and more is better.

    Attributes:
        phase: How much sparser the gradients become when the kernel's phase is undone.
        notches: How much of the variance of the log spectrum the kernel explains.
        depth: The depth of its notches in the image, as a share of what it predicts.
    """

    phase: float
    notches: float
    depth: float

    @property
    def is_doubtful(self) -> bool:
        """Whether the phase seems wrong, or the image lacks far more than the kernel removes."""
        return self.phase < DOUBTFUL_PHASE or (self.depth > _MOST_DEPTH and self.notches > 0.1)

    @property
    def total(self) -> float:
        """The phase only scales the evidence, as a nearly right kernel may fail its test."""
        return self.notches * math.exp(_PHASE_WEIGHT * self.phase)


class Evidence:
    """The best square windows of some regions, as they are stored or in linear light."""

    def __init__(self, regions: Regions, linear: bool) -> None:
        self.regions, self.linear = regions, linear
        most = min(_SIDE, *regions.shape)
        side = next(n for n in range(most, 0, -1) if fast_length(n, (2, 3, 5, 7), 2) == n)
        self.shape = side, side

    @cached_property
    def gradients(self) -> Tensor:
        """The spectra of the windows' gradients, faded at the edge and near doubtful pixels."""
        parts = self.regions.best_parts(self.shape, _WINDOWS)
        doubt = dilated(avg_pool2d(parts.doubt[:, None], 8, ceil_mode=True), 1)
        trust = 1 - 0.9 * (4 * avg_pool2d(doubt, 3, 1, 1)).clamp(max=1)
        position = torch.linspace(0, 1, self.shape[0]).to(doubt)
        fade = torch.sin(math.pi / 2 * (5 * position.minimum(1 - position)).clamp(max=1)).square()
        weight = interpolate(trust, self.shape, mode="bilinear") * (fade[:, None] * fade)
        # Gradients have a nearly flat spectrum, so little leaks from strong frequencies to weak.
        return rfft2(differences(parts.values(self.linear)) * weight)

    @cached_property
    def spectrum(self) -> Spectrum:
        power = squared_modulus(self.gradients).sum(1)
        power = (power / (power.mean((1, 2), keepdim=True).sqrt() + 1e-20)).sum(0)
        power = power / (power.mean() + 1e-20) + 1e-9
        lowest = (2 * math.pi / self.shape[0]) ** 2
        return Spectrum(power / roughness(self.shape, power).clamp(min=lowest))

    def support(self, kernel: Tensor, is_free: bool) -> Support:
        """A free kernel was fitted tap by tap, and explains some of any image by chance."""
        taps = int((kernel > 0.1 * kernel.square().sum()).sum()) if is_free else 0
        chance = _CHANCE_PER_TAP * taps / (len(self.gradients) * math.prod(self.shape))
        depth, _ = self.spectrum.agreement(kernel)
        return Support(self.phase(kernel), self.spectrum.explained(kernel) - chance, depth)

    def phase(self, kernel: Tensor) -> float:
        """Compare a Wiener filter's result with that of the same filter without its phase."""
        gradients = self.gradients[:_PHASE_WINDOWS]
        transfer = transfer_function(kernel, self.shape)
        passed = squared_modulus(transfer)
        inverse = (passed + _WIENER_WEIGHT * roughness(self.shape, passed)).reciprocal()
        spreads = []
        for response in (passed.sqrt() * inverse, transfer.conj() * inverse):
            energy = irfft2(gradients * response, self.shape).square().sum(1)
            energy = _neighbours_summed(_neighbours_summed(energy, 1), 2)
            floor = 0.02 * energy.mean((1, 2), keepdim=True) + 1e-30
            spreads.append(float((energy + floor).log().mean()))
        return spreads[0] - spreads[1]


def for_linear_light(both: tuple[Evidence, Evidence], kernel: Tensor) -> float:
    """Positive if the blur acted before a tone curve, which partly fills its notches again."""
    if both[True].regions.light is None:
        return -1.0
    (stored, energy), (linear, other) = (own.spectrum.agreement(kernel) for own in both)
    return (linear - stored) * min((energy + other) / 0.4, 1.0)


def _neighbours_summed(values: Tensor, dim: int) -> Tensor:
    return values.roll(1, dim).add_(values).add_(values.roll(-1, dim))
