"""Tell a picture that is meant to be looked at from one that may be a measurement."""

import math

from torch import Tensor

_SAMPLES = 2**14
_MOST_LEVELS = 256
_LEAST_COLOUR = 0.004  # The mean spread of the channels, as a share of the range.
_DARK, _MOST_DARK = 0.1, 0.5  # A part of the range, and the share of the pixels within it.


def is_everyday_photograph(pixels: Tensor, mask: Tensor | None) -> bool:
    """Whether a (C, ...) image is an 8-bit colour picture whose frame is mostly lit.

    Instruments give grey values, more levels, or objects on a dark ground. Any of these signs
    counts against, since a photograph loses little by the doubt. Units and offset do not matter.
    """
    if pixels.ndim != 3 or len(pixels) != 3:
        return False
    step = math.ceil((pixels[0].numel() / _SAMPLES) ** 0.5)
    sample = pixels[:, ::step, ::step].double().flatten(1)
    if mask is not None:
        sample = sample[:, mask[0, ::step, ::step].flatten()]
    levels = sample.unique()
    if not 1 < len(levels) <= _MOST_LEVELS:
        return False
    least, most = ((sample - levels[0]) / (levels[-1] - levels[0])).aminmax(dim=0)
    is_coloured = (most - least).mean() > _LEAST_COLOUR
    return bool(is_coloured and (most < _DARK).double().mean() < _MOST_DARK)
