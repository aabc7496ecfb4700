"""Pixels that the blur never touched: bars, captions, hot and dead pixels.

Deblurring turns each of them into a pattern of ripples, so they must be kept out of the fit. They
show as detail that is too sharp for the kernel. So does the rim of a light that is far brighter
than white, and the two are told apart by asking whether any scene could have given such a rim.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.pixels import as_floats, masked, rounding_step
from ppd_torch.estimate._extremes import Extremes
from ppd_torch.estimate._lights import NEAR_WHITE, LightFit
from ppd_torch.estimate._regions import closed, connected_parts, dilated, eroded
from ppd_torch.estimate.pixels._bars import bar_widths, painted_corners
from ppd_torch.estimate.pixels._sharpness import RADIUS, SharpnessFilter, sharpness_filter
from ppd_torch.imaging import (
    Box,
    Degradation,
    Pixels,
    UniformBlur,
    fill_holes,
    to_encoded,
    to_linear,
)

# What each pixel is. A suspect lies near an untouched pixel, and may or may not be one.
ORDINARY, LIGHT, SUSPECT, UNTOUCHED = range(4)

_BLOCKS, _OVERLAP = (96, 1024), 32  # The least and the most side of the blocks that are searched.
_LEAST_SIDE = 24
_ROUNDING_STEPS, _DEVIATIONS = 4, 6.5
_MOST_OVERLAYS = 0.2  # If this much of an image is too sharp, the kernel is at fault.
_MOST_LEAK = 0.15  # Past this the blur is so slight that nothing is too sharp for it, nor harmed.
_FIT_UPDATES, _HEAD_START = 30, 8.0
_FIT_PIXELS = 2**19  # The most that are fitted in one block; the sharpest details come first.
# The share of a detail's sharpness that a fit must miss to refute it.
_MISSED, _MISSED_IN_LIGHTS = 0.15, 0.5
_MISSED_IN_CLEAR_LIGHTS = 0.1, 0.35  # For a blur of the encoded values, and for one of light.
_HARD_RIM = 0.2  # A response of the sharpness filter, over the range.
_FLAT = 0.006  # of the range: a step and a half of an 8-bit image
_SHARP_RIM = 0.25  # The share of a flat area's rim that must be sharp for it to be an overlay.


@dataclass
class Faults:
    """What is wrong with the pixels of one image.

    Attributes:
        kinds: One byte for each pixel, as (1, ...), or as (C, ...) if the channels differ.
        bars, spikes, overlays: Counts of the untouched pixels in flat areas, of the lone ones,
            and of the others with their suspects.
        strays: The count of those that no source of photons can explain.
        details: How many separate details were too sharp for any scene.
        linear_evidence: Positive if the lights fit better in linear light than as encoded.
        is_too_sharp: Whether so much was too sharp that none of it is marked.
    """

    kinds: Tensor
    bars: int = 0
    spikes: int = 0
    overlays: int = 0
    strays: int = 0
    details: int = 0
    has_lights: bool = False
    linear_evidence: float = 0.0
    is_too_sharp: bool = False

    @classmethod
    def none(cls, size: Sequence[int]) -> "Faults":
        # NumPy's zeros take no memory until they are written to.
        return cls(torch.from_numpy(np.zeros((1, *size), np.uint8)))


def find_faults(
    pixels: Tensor,
    mask: Tensor | None,
    forward: Degradation,
    limits: Extremes,
    shot_noise: float = 0.0,
    may_be_painted: bool = True,
) -> Faults:
    """Classify the pixels of a (C, ...) image on the CPU. Only 2-D images are searched.

    Args:
        shot_noise: The deviation of the brightest pixels, if the noise grows with the light.
        may_be_painted: False for an instrument's image, in which stars would pass for captions
            and the sky for bars. Only single pixels are looked for then.
    """
    span, size = limits.high - limits.low, pixels.shape[1:]
    found = Faults.none(size)
    if not (len(size) == 2 and min(size) >= _LEAST_SIDE and span and forward.is_blur):
        return found
    kernel = forward.kernel_within(forward.steadiest_box(size)).mean(0)
    whole = tuple(slice(0, side) for side in size)
    inside = _mark_paint(found, pixels, kernel, span) if may_be_painted else whole
    paint = replace(found, kinds=found.kinds.clone())
    # In a faint image, rounding or single photons make sharp steps.
    least = max(_ROUNDING_STEPS * rounding_step(pixels.dtype), _DEVIATIONS * shot_noise) / span
    side = np.clip(forward.steady_length, *_BLOCKS)
    for box in product(*(_blocks(lines, side) for lines in inside)):
        kernels, where = forward.kernel_within(box), (slice(None), *box)
        sharpness = sharpness_filter(kernels.mean(0))
        sharpness = sharpness._replace(least=max(sharpness.least, least))
        if sharpness.leak > _MOST_LEAK:
            continue
        values = ((as_floats(pixels[where]) - limits.low) / span).float()
        usable = torch.from_numpy(paint.kinds[where].numpy() == ORDINARY)
        if mask is not None:
            usable &= mask[where]
        if not usable.numpy().all():
            values = fill_holes(values[None], usable[None])[0]
        # The filling has a rim of its own, which is not judged.
        response = masked(sharpness(values.mean(0, keepdim=True)), eroded(usable, RADIUS), 0.0)
        if response.abs().max() > sharpness.threshold(response):
            values, spikes = _without_spikes(values, usable[0], sharpness)
            found.kinds[where].masked_fill_(spikes & usable, UNTOUCHED)
            found.spikes += int(spikes.sum())
            if may_be_painted:
                kinds = _classify(values, usable[0], kernels, sharpness, found)
                found.kinds[where].clamp_(min=kinds)
    if found.overlays > _MOST_OVERLAYS * size.numel():
        return replace(paint, details=found.details, overlays=found.overlays, is_too_sharp=True)
    return found


def _mark_paint(found: Faults, pixels: Tensor, kernel: Tensor, span: float) -> Box:
    """Mark bars, or else the corners of a rotated scan. Return the box that the bars leave."""
    kinds, (height, width) = found.kinds[0], pixels.shape[1:]
    top, bottom, left, right = bar_widths(pixels, kernel, span)
    # The line after a bar may be partly covered, or tinted by a codec that halves the colours.
    inside = (
        slice(top + bool(top), height - bottom - bool(bottom)),
        slice(left + bool(left), width - right - bool(right)),
    )
    found.bars = height * width - (height - top - bottom) * (width - left - right)
    if found.bars:
        kinds[:] = UNTOUCHED
        kinds[top : height - bottom, left : width - right] = SUSPECT
        kinds[inside] = ORDINARY
        return inside
    for corner in painted_corners(pixels, max(kernel.shape) // 2, span):
        box, depth = corner.depth((height, width))
        kinds[box].clamp_(min=(SUSPECT * (depth > -2.5)).byte().masked_fill(depth > 1, UNTOUCHED))
        found.bars += int((depth > 0).sum())
    return inside


def _blocks(lines: slice, side: float) -> list[slice]:
    start, length = lines.start, lines.stop - lines.start
    if length < _LEAST_SIDE:
        return []
    count = int(np.ceil(length / side))
    cuts = [start + length * n // count for n in range(count + 1)]
    return [slice(max(cuts[n] - _OVERLAP, start), cuts[n + 1]) for n in range(count)]


def _classify(
    values: Tensor, usable: Tensor, kernel: Tensor, sharpness: SharpnessFilter, found: Faults
) -> Tensor:
    """The kinds of the pixels of one (C, h, w) block, scaled to [0, 1]. Updates the counts."""
    response = sharpness(values) * eroded(usable, RADIUS)
    threshold = sharpness.threshold(response)
    strongest, channels = response.abs().max(0)
    if strongest.max() <= threshold:
        return torch.zeros_like(usable, dtype=torch.uint8)

    # A detail reaches as far as half the threshold, but must pass all of it somewhere.
    sharp = strongest > sharpness.threshold(response, 0.5)
    parts, count = connected_parts(dilated(sharp, 2))
    peaks = strongest.new_zeros(count + 1).scatter_reduce(0, parts[sharp], strongest[sharp], "amax")
    is_peak = (strongest == peaks[parts]) & (strongest > threshold)
    places = torch.full((count + 1,), -1).index_put(
        (parts[is_peak],), is_peak.flatten().nonzero()[:, 0]
    )
    order = peaks.argsort(descending=True)[: int((places >= 0).sum())]
    missed = _missed_sharpness(values, usable, sharp, kernel, sharpness, places[order], channels)
    fitted = places[order[: missed.shape[1]]]
    is_bright = dilated(values.amax(0), RADIUS).flatten()[fitted] > 0.7
    # Near white an unknown tone curve hides much, so the fit is asked for less at a clipped area.
    is_white = values.amax(0) >= NEAR_WHITE
    is_white = is_white & is_white.roll(1, 0) & is_white.roll(1, 1)
    is_white = dilated(is_white, RADIUS + 1).flatten()[fitted]
    # The rim of a white caption would pass that lenient test too. So a very sharp rim counts as a
    # light's only if the fit explains at least one such rim in this block almost fully.
    is_hard = is_white & (strongest.flatten()[fitted] > _HARD_RIM)
    if not (missed.T[is_hard] < torch.tensor(_MISSED_IN_CLEAR_LIGHTS, device="cpu")).any():
        is_white &= ~is_hard
    is_refuted = missed.amin(0) > torch.where(is_white, _MISSED_IN_LIGHTS, _MISSED)
    labels = torch.zeros(count + 1, dtype=torch.uint8)
    labels[order] = SUSPECT if 2 * is_refuted.sum() > len(is_refuted) else LIGHT
    labels[order[: len(is_refuted)]] = torch.where(is_refuted, SUSPECT, LIGHT).byte()
    label = labels[parts]

    suspects = dilated(sharp & (label == SUSPECT), 1)
    flat = _flat_overlays(values, suspects, sharp & (label > 0), max(kernel.shape))
    suspects = closed(suspects | dilated(flat, 3), 4)
    lights = (label == LIGHT) & ~suspects
    kinds = (LIGHT * lights + SUSPECT * suspects).byte().masked_fill(flat, UNTOUCHED)
    found.details += int((labels == SUSPECT).sum())
    found.overlays += int((suspects & ~flat).sum())
    found.bars += int(flat.sum())
    stands_apart = (lights & sharp).sum() > 0.1 * (sharp & (label == LIGHT)).sum()
    if (is_bright & ~is_refuted).any() and stands_apart:
        found.has_lights = True
        found.linear_evidence += float((missed[0] / missed[1]).log()[~is_refuted].sum())
    return kinds * usable


def _without_spikes(
    values: Tensor, usable: Tensor, sharpness: SharpnessFilter
) -> tuple[Tensor, Tensor]:
    """Find the pixels that stand far out from all eight neighbours, and put the median there."""
    response = sharpness(values) * eroded(usable, RADIUS)
    least = sharpness.threshold(response)
    candidates = (response.abs() > least / 2) & (not sharpness.allows_spikes)
    channel, row, column = candidates.nonzero().T
    padded = pad(values, (2, 2, 2, 2), "reflect")
    shifts = [(i, j) for i, j in product((-1, 0, 1), repeat=2) if i or j]
    around, beyond = (
        torch.stack([padded[channel, row + 2 + n * i, column + 2 + n * j] for i, j in shifts])
        for n in (1, 2)
    )
    value, median = values[candidates], around.median(0).values
    clearance = torch.maximum(value - around.amax(0), around.amin(0) - value)
    # A star stands out too, but its neighbours rise with it above what lies beyond them.
    height = (value - beyond.median(0).values).abs()
    is_spike = (clearance > 0.7 * least) & (clearance > 0.6 * height)
    mended, spikes = values.clone(), torch.zeros_like(candidates[0])
    mended[candidates] = torch.where(is_spike, median, value)
    spikes[row[is_spike], column[is_spike]] = True
    return mended, spikes


def _missed_sharpness(
    values: Tensor,
    usable: Tensor,
    sharp: Tensor,
    kernel: Tensor,
    sharpness: SharpnessFilter,
    places: Tensor,
    channels: Tensor,
) -> Tensor:
    """Fit a scene to a window round each place, and measure how much sharpness the fit lacks.

    Returns:
        (2, n) shares of the energy, for a blur of the encoded values and for one of light. The
        places that the budget leaves out are missing from the end.
    """
    size = values.shape[1:]
    sides = [min(taps + 24, side) for taps, side in zip(kernel.shape[1:], size, strict=True)]
    places = places[: max(_FIT_PIXELS // (8 * sides[0] * sides[1]), 1)]
    channel = channels.flatten()[places]
    middles = places // size[1], places % size[1]
    rows, columns = (
        (middle - side // 2).clamp(0, length - side)[:, None] + torch.arange(side)
        for middle, side, length in zip(middles, sides, size, strict=True)
    )
    window = rows[:, :, None], columns[:, None]
    encoded = values[(channel[:, None, None], *window)][:, None]
    clipped, taps = encoded >= NEAR_WHITE, kernel.expand(len(values), -1, -1)[channel, None]
    light = torch.cat([encoded, to_linear(encoded)], 1)
    windows = Pixels(light, usable[window][:, None], clipped.expand_as(light))
    fit = LightFit(windows, UniformBlur(taps), _FIT_UPDATES, _HEAD_START)
    fitted = fit.blurred(fit.scene).clamp(0, 1)
    fitted[:, 1] = to_encoded(fitted[:, 1])
    counted = sharp[window] & pad(torch.ones(sides[0] - 4, sides[1] - 4), (2,) * 4).bool()
    counted = counted | sharp[window] & ~counted.flatten(1).any(1)[:, None, None]
    present, *missed = (
        (sharpness(x) * counted).square().sum((1, 2)) + 1e-9
        for x in (encoded[:, 0], *(encoded - fitted).unbind(1))
    )
    return torch.stack(missed) / present


def _flat_overlays(values: Tensor, suspects: Tensor, sharp: Tensor, reach: int) -> Tensor:
    """The flat areas with a sharp rim, such as boxes and the insides of bold letters."""
    flat = (dilated(values, 1) - eroded(values, 1)).amax(0) <= _FLAT
    parts, count = connected_parts(flat)

    def lengths(line: Tensor) -> Tensor:
        return parts[line].bincount(minlength=count + 1)

    rim = flat & ~eroded(flat, 1)
    is_enclosed = lengths(rim & dilated(suspects, 3)) > _SHARP_RIM * lengths(rim)
    # A white box looks like a dazzling light, but a blur would have rounded its corners.
    boxes = ndimage.find_objects(parts.numpy())
    rows, columns = torch.tensor([[0, 0], *([s.stop - s.start for s in box] for box in boxes)]).T
    is_box = (lengths(flat) > 0.97 * rows * columns) & (rows + columns > 4 * reach)
    is_box &= lengths(rim & dilated(sharp, 3)) > 2 * _SHARP_RIM * lengths(rim)
    # A flat part of the scene may be enclosed too, but its values drift, which paint's do not.
    level = values.mean(0)[flat]
    high, low = (
        level.new_zeros(count + 1).scatter_reduce(0, parts[flat], level, way, include_self=False)
        for way in ("amax", "amin")
    )
    return ((is_enclosed | is_box) & (high - low <= 4 * _FLAT) & (lengths(rim) >= 24))[parts]
