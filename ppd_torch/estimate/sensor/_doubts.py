"""How far an image obeys the model, judged from its features by a small perceptron.

No one feature tells coloured noise, a wrong kernel and a finely textured scene apart, but together
they mostly do. `scripts/fit_constants.py` fits the perceptron to the PSNR that each answer gives on
simulated troubles, and holds it to changing nothing for an image that obeys the model.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import linear, silu

from ppd_torch.core.constants import fitted
from ppd_torch.estimate.sensor._features import ring_features, shows_harmonics

LARGEST_NOISE_FACTOR = 64.0
_SURE = 0.9


class Doubts(NamedTuple):
    """The defaults describe an image that obeys the model.

    Attributes:
        noise_factor: The white noise that does as much harm as all that the model does not explain,
            over the noise that was measured.
        share: How much of the way from the image to its restoration to go.
        harm: The probability that a full restoration does not improve the image.
        wrong_kernel: The probability that the kernel is not the blur.
        linear_light: The probability that the blur acted on light, before a tone curve.
    """

    noise_factor: float = 1.0
    share: float = 1.0
    harm: float = 0.0
    wrong_kernel: float = 0.0
    linear_light: float = 0.0


def doubts_from(features: NDArray, has_lamps: bool) -> Doubts:
    """Judge one image. It `has_lamps` if it is clipped, and has rims that only lights explain."""
    outputs = perceptron(torch.from_numpy(features), _layers())
    boost, caution = outputs[:2].clamp(min=0).tolist()
    factor = min(2.0 ** min(boost, 30), LARGEST_NOISE_FACTOR)
    harm, wrong_kernel, linear_light = outputs[2:].sigmoid().tolist()
    # Lamps that stay clipped after the blur were far past white, as only light is.
    linear_light **= 1 / (1 + has_lamps)
    # Undoing a curve that is not there costs far more than missing one, and the perceptron may go
    # by the mere look of a camera. So unless it is sure, the curve's harmonics must show too, or
    # lamps, whose clipping hides them.
    linear_light *= linear_light > _SURE or has_lamps or shows_harmonics(features)
    return Doubts(factor, max(1 - caution, 0), harm, wrong_kernel, linear_light)


def perceptron(features: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """The raw outputs for (..., features).

    One hidden layer reads each ring of frequencies in the same way, since a wider blur only moves
    the same signs to lower rings. The next reads the largest and the mean of its answers.

    Args:
        layers: The means and the spreads of the features, then three pairs of weights and biases.
    """
    mean, spread, *rest = layers
    # The limit keeps an image unlike any in the fit from getting an extreme answer.
    rings, others = ring_features(((features - mean) / spread).clamp(-4, 4))
    rings = silu(linear(rings, *rest[:2]))
    pooled = torch.cat([rings.amax(-2), rings.mean(-2), others], -1)
    return linear(silu(linear(pooled, *rest[2:4])), *rest[4:])


@cache
def _layers() -> list[Tensor]:
    stored = fitted("doubts")["layers"]
    return [torch.tensor(values, dtype=torch.float32, device="cpu") for values in stored]
