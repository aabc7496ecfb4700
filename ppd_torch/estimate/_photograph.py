"""What is measured from an image for the model of photographs."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppd_torch.core.pixels import both, mask_in
from ppd_torch.estimate._extremes import Extremes, extremes
from ppd_torch.estimate._windows import Windows, sample_windows
from ppd_torch.estimate.pixels._faults import LIGHT, ORDINARY, Faults
from ppd_torch.estimate.sensor._doubts import Doubts, doubts_from
from ppd_torch.estimate.sensor._features import features
from ppd_torch.estimate.sensor._statistics import ImageStatistics, image_statistics
from ppd_torch.imaging import Degradation, NoCurve, ToneCurve

_LEAST_SIDE = 32  # A smaller image shows too little to be judged.
# Eight-bit cameras clip at 255 or near it, so a flat top under this level belongs to the scene.
_LEAST_CLIPPING = 0.9


@dataclass(frozen=True)
class Photograph:
    """The measurements, all of which leave out the pixels that the blur never touched.

    Attributes:
        features: What the doubts follow from, or None if the image cannot be judged.
    """

    limits: Extremes
    faults: Faults
    windows: Windows
    statistics: ImageStatistics
    features: NDArray | None = None
    doubts: Doubts = field(default_factory=Doubts)
    _under_curves: dict[tuple, ImageStatistics] = field(default_factory=dict)

    def statistics_under(self, tone: ToneCurve) -> ImageStatistics:
        """The statistics once this curve is undone."""
        known = self._under_curves
        known.setdefault((NoCurve, NoCurve()), self.statistics)
        if (key := (type(tone), tone)) not in known:
            known[key] = _statistics(self.windows._replace(values=tone.decode(self.windows.values)))
        return known[key]


def measure_photograph(
    pixels: Tensor, mask: Tensor | None, forward: Degradation, limits: Extremes, faults: Faults
) -> Photograph:
    """Measure a (C, ...) image on the CPU. Its `limits` may still count the faulty pixels."""
    kinds, size = faults.kinds.numpy(), pixels.shape[1:]
    if kinds.any():
        limits = extremes(pixels, _among(mask, kinds <= LIGHT))
        # The rim of a light breaks the linear model too, which must not be taken for noise.
        mask = _among(mask, kinds == ORDINARY)
    if pixels.dtype == torch.uint8 and limits.high < _LEAST_CLIPPING:
        limits = replace(limits, share_high=0.0)
    windows = sample_windows(pixels, mask, forward.kernel[0])
    found = _statistics(windows)
    if not (forward.is_blur and len(size) == 2 and min(size) >= _LEAST_SIDE):
        return Photograph(limits, faults, windows, found)

    # A blur that varies, or that lies on a finer grid, is judged where one kernel describes it.
    box, judged, valid = forward.steadiest_box(size), found, windows.valid
    if not torch.equal(kernel := forward.kernel_within(box), forward.kernel[0]):
        where = slice(None), *box
        part = sample_windows(pixels[where], mask_in(mask, where), kernel)
        judged, valid = _statistics(part), part.valid
    # A blur that stays within each pixel of a coarse image is contradicted by no image.
    if judged.details is None or kernel[0].numel() == 1:
        return Photograph(limits, faults, windows, found)
    described = features(judged, valid, limits, faults, size.numel())
    doubts = doubts_from(described, limits.share_high > 0 and faults.has_lights)
    return Photograph(limits, faults, windows, found, described, doubts)


def _statistics(windows: Windows) -> ImageStatistics:
    return image_statistics(windows.values.numpy(), windows.valid, windows.kernel)


def _among(mask: Tensor | None, chosen: NDArray) -> Tensor | None:
    """The usable pixels that are chosen in all channels, or all usable ones if none is."""
    usable = both(mask, torch.from_numpy(np.all(chosen, 0, keepdims=True)))
    return usable if usable is not None and usable.any() else mask
