"""Pixels that the blur never touched: bars, captions, hot and dead pixels.

Deblurring turns each of them into a pattern of ripples, so they must be kept out of the fit. They
show as detail that is too sharp for the kernel. So does the rim of a light that is far brighter
than white, and the two are told apart by asking whether any scene could have given such a rim.
"""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.pixels import as_floats
from ppd_torch.estimate._bars import bar_widths, painted_corners
from ppd_torch.estimate._extremes import Extremes
from ppd_torch.estimate._lights import NEAR_WHITE, LightFit
from ppd_torch.estimate._regions import closed, connected_parts, dilated, eroded
from ppd_torch.estimate._sharpness import RADIUS, SharpnessFilter, sharpness_filter
from ppd_torch.imaging import fill_holes, to_encoded, to_linear

# What each pixel is. A suspect lies near an untouched pixel, and may or may not be one.
ORDINARY, LIGHT, SUSPECT, UNTOUCHED = range(4)

_BLOCK, _OVERLAP = 1024, 32
_LEAST_SIDE = 24
_ROUNDING_STEPS = 4
_MOST_LEAK = 0.15  # Past this the blur is so slight that nothing is too sharp for it, nor harmed.
_FIT_UPDATES = 30
_FIT_PIXELS = 2**19  # The most that are fitted in one block; the sharpest details come first.
# The share of a detail's sharpness that a fit must miss to refute it.
_MISSED, _MISSED_IN_LIGHTS = 0.15, 0.5
_MISSED_IN_CLEAR_LIGHTS = 0.1, 0.35  # For a blur of the encoded values, and for one of light.
_HARD_RIM = 0.2  # A response of the sharpness filter, over the range.
_FLAT = 0.006  # of the range: a step and a half of an 8-bit image
_SHARP_RIM = 0.25  # The share of a flat area's rim that must be sharp for it to be an overlay.


@dataclass
class PixelKinds:
    """What was found in one image.

    Attributes:
        kinds: (1, H, W) bytes, or None if every pixel is ordinary.
        bars, spikes, overlays: Counts of the untouched pixels in flat areas, of the lone ones,
            and of the others with their suspects.
        details: How many separate details were too sharp for any scene.
        linear_evidence: Positive if the lights fit better in linear light than as encoded.
        is_too_sharp: Whether so much was too sharp that none of it is marked.
    """

    kinds: Tensor | None = None
    bars: int = 0
    spikes: int = 0
    overlays: int = 0
    details: int = 0
    has_lights: bool = False
    linear_evidence: float = 0.0
    is_too_sharp: bool = False

    def mark(self, like: Tensor, where: tuple[slice, slice], kinds: Tensor | int) -> None:
        if self.kinds is None:
            self.kinds = torch.zeros(1, *like.shape[1:], dtype=torch.uint8, device="cpu")
        self.kinds[0][where].clamp_(min=kinds)  # type: ignore[arg-type]


def classify_pixels(
    pixels: Tensor, mask: Tensor | None, kernel: Tensor, limits: Extremes, only_bars: bool = False
) -> PixelKinds:
    """Classify the pixels of a (C, H, W) image that is said to show a (C or 1, h, w) blur.

    Args:
        only_bars: Look no further, because the kernel does not hold everywhere.
    """
    found, span, (height, width) = PixelKinds(), limits.high - limits.low, pixels.shape[1:]
    if not span or min(height, width) < _LEAST_SIDE:
        return found
    top, bottom, left, right = widths = bar_widths(pixels, kernel.mean(0), span)
    everything = slice(None)
    for side, bar in enumerate(widths):
        # The next line may be partly covered, or tinted by a codec that halves the colours.
        for count, kind in ((bar + 1, SUSPECT), (bar, UNTOUCHED)) if bar else ():
            lines = slice(-count, None) if side % 2 else slice(count)
            found.mark(pixels, (lines, everything) if side < 2 else (everything, lines), kind)
    found.bars = height * width - (height - top - bottom) * (width - left - right)
    corners = [] if found.bars else painted_corners(pixels, max(kernel.shape) // 2, span)
    for box, depth in (corner.depth((height, width)) for corner in corners):
        found.mark(pixels, box, (SUSPECT * (depth > -2.5)).byte().masked_fill(depth > 1, UNTOUCHED))
        found.bars += int((depth > 0).sum())
    if corners and found.kinds is not None:
        inside = (found.kinds == ORDINARY).to(pixels.device)
        mask = inside if mask is None else mask & inside

    sharpness = sharpness_filter(kernel.mean(0))
    if not pixels.is_floating_point():  # In a faint image, rounding alone makes sharp steps.
        step = 1.0 if pixels.dtype == torch.bool else 1 / torch.iinfo(pixels.dtype).max
        sharpness = sharpness._replace(least=max(sharpness.least, _ROUNDING_STEPS * step / span))
    if only_bars or sharpness.leak > _MOST_LEAK:
        return found
    rows = _blocks(top + bool(top), height - bottom - bool(bottom))
    columns = _blocks(left + bool(left), width - right - bool(right))
    for where in product(rows, columns):
        values = ((as_floats(pixels[(everything, *where)]) - limits.low) / span).float()
        usable = None if mask is None else mask[(everything, *where)]
        values = values if usable is None else fill_holes(values[None], usable[None])[0]
        response = sharpness(values.mean(0, keepdim=True))
        if usable is not None:  # The filling has a rim of its own.
            response *= eroded(usable, RADIUS)
        if response.abs().max() > sharpness.threshold(response):
            usable = torch.ones_like(response, dtype=torch.bool) if usable is None else usable
            kinds = _classify(values.cpu(), usable[0].cpu(), kernel, sharpness, found)
            if kinds.any():
                found.mark(pixels, where, kinds)
    return found


def _blocks(start: int, stop: int) -> list[slice]:
    if stop - start < _LEAST_SIDE:
        return []
    count = -(-(stop - start) // _BLOCK)
    cuts = [start + (stop - start) * n // count for n in range(count + 1)]
    return [slice(max(cuts[n] - _OVERLAP, start), cuts[n + 1]) for n in range(count)]


def _classify(
    values: Tensor, usable: Tensor, kernel: Tensor, sharpness: SharpnessFilter, found: PixelKinds
) -> Tensor:
    """The kinds of the pixels of one (C, h, w) block, scaled to [0, 1]. Updates the counts."""
    kinds, judged = torch.zeros_like(usable, dtype=torch.uint8), eroded(usable, RADIUS)
    response = sharpness(values) * judged
    threshold = sharpness.threshold(response)
    if not sharpness.allows_spikes:
        values, spikes = _without_spikes(values, response.abs() > threshold / 2, threshold)
        kinds[spikes & usable] = UNTOUCHED
        found.spikes += int(spikes.sum())
        if spikes.any():
            response = sharpness(values) * judged
            threshold = sharpness.threshold(response)
    strongest, channels = response.abs().max(0)
    if strongest.max() <= threshold:
        return kinds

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
    # A white caption would pass that test too, so a hard rim must keep company with a clear light.
    is_hard = is_white & (strongest.flatten()[fitted] > _HARD_RIM)
    if not (missed.T[is_hard] < torch.tensor(_MISSED_IN_CLEAR_LIGHTS, device="cpu")).any():
        is_white &= ~is_hard
    is_refuted = missed.amin(0) > torch.where(is_white, _MISSED_IN_LIGHTS, _MISSED)
    verdicts = torch.zeros(count + 1, dtype=torch.uint8)
    verdicts[order] = SUSPECT if 2 * is_refuted.sum() > len(is_refuted) else LIGHT
    verdicts[order[: len(is_refuted)]] = torch.where(is_refuted, SUSPECT, LIGHT).byte()
    verdict = verdicts[parts]

    suspects = dilated(sharp & (verdict == SUSPECT), 1)
    flat = _flat_overlays(values, suspects, sharp & (verdict > 0), max(kernel.shape))
    suspects = closed(suspects | dilated(flat, 3), 4)
    lights = (verdict == LIGHT) & ~suspects
    kinds = kinds.maximum((LIGHT * lights + SUSPECT * suspects).byte()).masked_fill(flat, UNTOUCHED)
    found.details += int((verdicts == SUSPECT).sum())
    found.overlays += int((suspects & ~flat).sum())
    found.bars += int(flat.sum())
    if (is_bright & ~is_refuted).any() and (lights & sharp).sum() > 0.1 * (
        sharp & (verdict == LIGHT)
    ).sum():
        found.has_lights = True
        found.linear_evidence += float((missed[0] / missed[1]).log()[~is_refuted].sum())
    return kinds * usable


def _without_spikes(values: Tensor, candidates: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Find candidates that stand far out from all eight neighbours, and put the median there."""
    channel, row, column = candidates.nonzero().T
    padded = pad(values, (1, 1, 1, 1), "reflect")
    shifts = [(i, j) for i, j in product(range(3), repeat=2) if (i, j) != (1, 1)]
    around = torch.stack([padded[channel, row + i, column + j] for i, j in shifts])
    value, median = values[candidates], around.median(0).values
    clearance = torch.maximum(value - around.amax(0), around.amin(0) - value)
    is_spike = (clearance > 0.7 * least) & (clearance > 0.6 * (value - median).abs())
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
    fit = LightFit(light, clipped, taps, usable[window][:, None], _FIT_UPDATES)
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
    rows, columns = (_extents(parts, count, dim) for dim in (0, 1))
    is_box = (lengths(flat) > 0.97 * rows * columns) & (rows + columns > 4 * reach)
    is_box &= lengths(rim & dilated(sharp, 3)) > 2 * _SHARP_RIM * lengths(rim)
    # A flat part of the scene may be enclosed too, but its values drift, which paint's do not.
    level = values.mean(0)[flat]
    high, low = (
        level.new_zeros(count + 1).scatter_reduce(0, parts[flat], level, way, include_self=False)
        for way in ("amax", "amin")
    )
    return ((is_enclosed | is_box) & (high - low <= 4 * _FLAT) & (lengths(rim) >= 24))[parts]


def _extents(parts: Tensor, count: int, dim: int) -> Tensor:
    """How many rows (dim 0) or columns (dim 1) each numbered part spans."""
    place = torch.arange(parts.shape[dim]).unsqueeze(1 - dim).expand_as(parts).flatten()
    last, first = (
        place.new_zeros(count + 1).scatter_reduce(
            0, parts.flatten(), place, way, include_self=False
        )
        for way in ("amax", "amin")
    )
    return last - first + 1
