"""What the power spectrum says about a blur.

A scene's spectrum is smooth, whereas most kernels remove some frequencies altogether. These
notches give the radius of a disk and the length of a line, and they test any other kernel.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from ppd_torch.core.caching import cached_property
from ppd_torch.estimate.blur._canvas import squared_modulus
from ppd_torch.operators import transfer_function

_FIRST_ZERO = 0.61  # of a disk's spectrum, in cycles per radius
_NOTCH_FLOOR = 0.03  # No real notch is deeper than this share of its surroundings.


@dataclass(frozen=True)
class Spectrum:
    """The power spectrum of an image, on the CPU, for `rfft2` on a square of even side."""

    power: Tensor
    _agreements: dict[Tensor, tuple[float, float]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.power), len(self.power)

    @cached_property
    def ripples(self) -> Tensor:
        return self._ripples(self.power)

    @cached_property
    def frequency(self) -> Tensor:
        """In cycles per pixel."""
        return torch.hypot(fftfreq(len(self.power))[:, None], rfftfreq(len(self.power))).float()

    def agreement(self, kernel: Tensor) -> tuple[float, float]:
        """How well the ripples of the log spectrum follow those that the kernel would cause.

        Returns the regression slope, which is near 1 for the true kernel and near 0 for an
        unrelated one, and the mean square of the predicted ripples.
        """
        if kernel not in self._agreements:
            self._agreements[kernel] = self._regression(kernel)
        return self._agreements[kernel]

    def _regression(self, kernel: Tensor) -> tuple[float, float]:
        passed = squared_modulus(transfer_function(kernel.float(), self.shape))
        frequency = self.frequency.clamp(min=1 / len(self.power))
        expected = (passed + _NOTCH_FLOOR * self._smoothed(passed, 3.0).relu()) / frequency**2
        # The scene's level comes from low frequencies, and the noise's from the weakest ones.
        scene = (self.power / expected)[(frequency < 0.15) & (passed > 0.05)].median()
        middle = frequency < 0.35
        weakest = middle & (expected <= expected[middle][::7].quantile(0.2))
        noise = self.power[weakest].median()
        predicted, seen = self._ripples(scene * expected + noise), self.ripples
        weight = middle / (frequency + 0.02)
        energy = float((weight * predicted.square()).sum() / weight.sum())
        return float((weight * predicted * seen).sum() / weight.sum()) / (energy + 1e-4), energy

    def explained(self, kernel: Tensor) -> float:
        """By how much the kernel lowers the variance of the ripples. It may be negative."""
        depth, predicted = self.agreement(kernel)
        return predicted * (2 * depth - 1)

    def disk_radius(self, most: float) -> tuple[float, float]:
        """The radius whose dark rings show best, and their depth, which is about 1 at most."""
        side = len(self.power)
        ring = (self.frequency * side).round().long().flatten()
        total = torch.bincount(ring, self.power.log().flatten().double())
        profile = (total / torch.bincount(ring))[2 : side // 2]
        frequency = torch.arange(2, side // 2, dtype=torch.float64) / side
        most = min(most, side / 9)
        radii = torch.arange(math.log(min(1.8, most)), math.log(most) + 0.005, 0.005).double().exp()
        phase = 2 * math.pi * radii[:, None] * frequency
        # The second term is the mean level of the rings, which noise and depth never let go.
        rings = (disk_spectrum(phase) ** 2 + 2 / (math.pi * phase**3)).log()
        order = radii[:, None] * frequency / _FIRST_ZERO
        band = ((order > 0.45) & (order < 3.2)).double()
        trends = torch.linalg.qr(band[..., None] * order.log()[..., None] ** torch.arange(4)).Q
        rings = band * rings
        rings = rings - (trends @ (trends.mT @ rings[..., None]))[..., 0]
        depth = (rings @ profile) / (rings.square().sum(1) + 0.3)
        return float(radii[depth.argmax()]), float(depth.max())

    def line(self, most: float) -> tuple[float, float]:
        """The length and angle of the motion whose evenly spaced notches show best.

        They make a negative peak in the cepstrum, at the offset from one end to the other.
        """
        side = len(self.power)
        ripples = self.ripples * torch.exp(-((self.frequency / 0.2) ** 2))
        cepstrum = irfft2(ripples, self.shape)
        lags = fftfreq(side, 1 / side)
        distance = torch.hypot(lags[:, None], lags)
        allowed = (distance >= 4) & (distance <= min(most, side / 2.5))
        row, column = divmod(int((cepstrum * distance**0.4 * allowed).argmin()), side)
        around = cepstrum.roll((1 - row, 1 - column), (0, 1))[:3, :3]
        down, right = (
            float(lags[row]) + _vertex(around[:, 1]),
            float(lags[column]) + _vertex(around[1]),
        )
        return max(math.hypot(down, right), 1.0), math.degrees(math.atan2(-down, right))

    def _ripples(self, power: Tensor) -> Tensor:
        whitened = (power * self.frequency.clamp(min=1 / len(power)) ** 2).log()
        return whitened - self._smoothed(whitened, 2.0)

    def _smoothed(self, values: Tensor, lags: float) -> Tensor:
        side = len(values)
        bell = torch.exp(-0.5 * (fftfreq(side, 1 / side).float() / lags).square().clamp(max=30))
        return rfft2(irfft2(values, self.shape) * (bell[:, None] * bell)).real


def disk_spectrum(phase: Tensor) -> Tensor:
    """The transfer function of a disk, at 2π times its radius times the frequency."""
    return 2 * torch.special.bessel_j1(phase) / phase


def _vertex(three: Tensor) -> float:
    """Where the parabola through three values has its minimum, counted from the middle one."""
    before, at, after = three.tolist()
    return min(max((before - after) / max(2 * (before - 2 * at + after), 1e-12), -0.5), 0.5)
