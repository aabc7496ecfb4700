"""What the restorers of photographs do before and after they solve."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ppd_torch.estimate import LIGHT, NEAR_WHITE, SUSPECT, UNTOUCHED, eroded
from ppd_torch.imaging import Pixels, ToneCurve, fill_holes
from ppd_torch.operators import Blur
from ppd_torch.restore._clipping import saturated, solid_black, with_clipped_noise_restored
from ppd_torch.restore._lights import Lights, find_lights
from ppd_torch.restore._model import ImageModel, Restored, Restorer, column
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._tiles import cut

_LIGHT_ERROR = 0.4  # of the light that was taken out of a pixel
_FAINT = 0.005  # of white
_MOST_TRUST = 4.0


class NormalisedRestorer(Restorer):
    """A restorer that is handed only what obeys the model, in the model's units.

    Untouched pixels are masked, the tone curve is undone, and lights past white are taken out.
    All three come back in the result. A subclass writes `solve`.

    Attributes:
        unclips_noise: Whether `solve` itself gives back what clipping took from the noise.
    """

    unclips_noise = False

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        """Like `restore`, with the values in the units of each model."""
        raise NotImplementedError

    def restore(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        model, given, present = models[0], pixels.values, pixels.mask
        kinds = _kinds(model, pixels)
        if kinds is not None and (kinds >= SUSPECT).any():
            pixels = pixels._replace(
                mask=(kinds < SUSPECT) & (True if present is None else present)
            )
        black = None if model.prior.is_verbatim else solid_black(given, pixels.mask, models)
        is_plain = model.prior.is_verbatim or model.likelihood.counts_photons
        if not is_plain:
            values = given if self.unclips_noise else with_clipped_noise_restored(given, models)
            pixels = pixels._replace(values=values, clipped=saturated(given, models))
        tone = ToneCurve(*_columns([m.tone for m in models], given)) if model.linear_light else None
        if tone:
            pixels = pixels._replace(values=tone.decode(pixels.values))
        lights = _lights(pixels, given, kinds, model) if model.has_lights else None
        if lights:
            pixels = self._without(lights, pixels, given, model)
        if (tone or lights) and not is_plain:
            pixels = pixels._replace(trust=_trust(given, present, tone, lights, models))

        offset, scale = _columns([m.units for m in models], given)
        normalised = pixels._replace(values=(pixels.values - offset).div_(scale))
        if lights:
            dark, white = model.light_range
            normalised = normalised._replace(lights=lights.sharp * ((white - dark) / scale))
        result = self.solve(normalised, models, options)
        images = torch.addcmul(offset, result.images, scale)
        if model.likelihood.counts_photons:
            images.clamp_(min=0)
        if lights:
            # The rest was continued under the lights, which already hold all of the scene there.
            images = images - lights.cover * (images - dark) + (white - dark) * lights.sharp
            images = torch.where(lights.cores, images.clamp(min=white), images)
        untouched = None if kinds is None else _untouched(kinds, images, given, tone, model)
        if tone:
            images = tone.encode(images)
        return result._replace(
            images=_with_input(images, given, present, [black, untouched], models)
        )

    def _without(self, lights: Lights, pixels: Pixels, given: Tensor, model: ImageModel) -> Pixels:
        dark, white = model.light_range
        rest = pixels.values - (white - dark) * lights.blurred
        clipped = _near_white(given, model)
        # Where a light outshines the rest, its errors drown it, so it is guessed from around.
        is_clear = (lights.blurred - (rest - dark) / (white - dark)).mean(1, keepdim=True) < _FAINT
        is_clear = is_clear if pixels.mask is None else is_clear & pixels.mask
        rest = fill_holes(rest, is_clear)
        return pixels._replace(values=rest, clipped=clipped & is_clear)


def _columns(rows: Sequence[tuple], like: Tensor) -> list[Tensor]:
    return [column(values, like) for values in zip(*rows, strict=True)]


def _kinds(model: ImageModel, pixels: Pixels) -> Tensor | None:
    """The kind of each pixel of the tile. `ImageModel.batch_key` keeps such a tile alone."""
    if model.kinds is None:
        return None
    return cut(model.kinds[None], pixels.region or ()).to(pixels.values.device)


def _near_white(given: Tensor, model: ImageModel) -> Tensor:
    low, high = model.limits.low, model.limits.high
    return given >= low + NEAR_WHITE * (high - low) if model.limits.share_high else given > high


def _lights(
    pixels: Pixels, given: Tensor, kinds: Tensor | None, model: ImageModel
) -> Lights | None:
    clipped = _near_white(given, model)
    near = eroded(clipped, 1).any(1, keepdim=True)  # Single clipped pixels are mostly noise.
    near = near if kinds is None else near | (kinds == LIGHT)
    near = near if pixels.mask is None else near & pixels.mask
    if not near.any():
        return None
    dark, white = model.light_range
    light = (pixels.values - dark) / (white - dark)
    light = light if pixels.mask is None else fill_holes(light, pixels.mask)
    return find_lights(light, clipped, near, model.degradation.kernel, pixels.mask)


def _trust(
    given: Tensor,
    mask: Tensor | None,
    tone: ToneCurve | None,
    lights: Lights | None,
    models: Sequence[ImageModel],
) -> Tensor:
    """Weigh each pixel so that the prior is as strong beside it as its own errors call for."""
    # Undoing the curve multiplies the noise by the slope s, but the scene's contrast too. So the
    # best weight for the prior grows as s, and not as s², which is where a variance would lead.
    error = torch.ones_like(given[:, :1])
    if tone:
        slope = tone.slope(
            given if mask is None else given.where(mask, 0.5 * (tone.black + tone.white))
        )
        error = slope.mean(1, keepdim=True) / column([m.noise_gain for m in models], given)
        error = _smoothed(error, 2)
    if lights:
        model = models[0]
        dark, white = model.light_range
        noise = max(model.noise * model.noise_gain / (white - dark), 1e-4)
        removed = _smoothed(lights.blurred.mean(1, keepdim=True).clamp(0, 1), 1)
        error = error + (_LIGHT_ERROR * removed / noise) ** 1.7
    return (1 / error).clamp(max=_MOST_TRUST)


def _smoothed(planes: Tensor, radius: int) -> Tensor:
    if planes.ndim != 4:
        return planes
    return avg_pool2d(planes, 2 * radius + 1, 1, radius, count_include_pad=False)


def _untouched(
    kinds: Tensor, images: Tensor, given: Tensor, tone: ToneCurve | None, model: ImageModel
) -> Tensor:
    """The pixels known to be untouched, and the suspects that the result cannot explain."""
    if images.shape != given.shape or not (kinds == SUSPECT).any():
        return kinds >= SUSPECT
    expected = Blur(model.degradation.kernel.to(images), "symmetric")(images)
    error = ((tone.encode(expected) if tone else expected) - given).abs().amax(1, keepdim=True)
    tolerance = min(3 * model.noise, 0.03 * (model.limits.high - model.limits.low))
    return (kinds == UNTOUCHED) | (kinds == SUSPECT) & (error > tolerance)


def _with_input(
    images: Tensor,
    given: Tensor,
    present: Tensor | None,
    kept: Sequence[Tensor | None],
    models: Sequence[ImageModel],
) -> Tensor:
    """Put the input back where it is `kept`, and go only each model's share of the way from it."""
    areas = [area for area in kept if area is not None]
    is_gentle = any(model.share < 1 for model in models)
    if images.shape != given.shape:  # The result is an enlargement.
        areas = [interpolate(area.byte(), images.shape[2:]).bool() for area in areas]
        given, is_gentle = interpolate(given, images.shape[2:]) if areas else given, False
    if is_gentle:
        start = given if present is None else given.where(present, images)
        images = start.lerp(images, column([model.share for model in models], given))
    for area in areas:
        images = given.where(area, images)
    return images
