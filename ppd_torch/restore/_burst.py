"""The plan for several frames. They are pooled into one image, which is planned as any other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.choices import AUTO
from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import both, store
from ppd_torch.estimate import SUSPECT, is_everyday_photograph
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import UniformBlur
from ppd_torch.operators import VaryingBlur
from ppd_torch.restore._arguments import checked_settings, is_left_open
from ppd_torch.restore._blind import estimate_blur
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._burst_blurs import refitted
from ppd_torch.restore._calls import plain_torch
from ppd_torch.restore._deblur import PLAN_DEFAULTS
from ppd_torch.restore._frames import Frame, pooled_image
from ppd_torch.restore._image_plan import ImagePlan
from ppd_torch.restore._inputs import ImageBatch, as_batch, each_mask, usable_pixels
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._plan import Plan, execute

_REMEDY = "compare it with the sharpest frame, and leave out frames in which much has moved"
_LEAST_NOISE = 1e-4  # of the range


def merge_plan(
    frames: Any, arguments: Mapping[str, Any], names: Sequence[str] = ()
) -> tuple[Plan, int]:
    """Measure and align the frames, and plan the restoration of all that match the first.

    Args:
        arguments: Some of those of `ppd.plan`.
        names: What the notes call the frames.

    Returns:
        The plan, and how many frames it uses.
    """
    names = names or [f"frame {number + 1}" for number in range(_count(frames))]
    batches, arguments = _checked_frames(frames, names), PLAN_DEFAULTS | dict(arguments)
    psfs, masks = (_for_each(arguments[name], name, len(batches)) for name in ("psf", "mask"))
    each = [arguments | {"psf": psf, "mask": mask} for psf, mask in zip(psfs, masks, strict=True)]
    if len(batches) == 1:
        return ImagePlan(frames[0], each[0]), 1
    with plain_torch(batches[0].pixels.device):
        measured, models = zip(*map(_measured, batches, each), strict=True)
        # Most frames decide the tone curve for all, as only light can be added up.
        sensor = sorted(models, key=lambda own: own.linear_light)[(len(models) - 1) // 2].sensor
        first, *others = (
            replace(own, tone=sensor.tone, noise=own.noise * sensor.noise_gain) for own in measured
        )
        aligned = [first, *map(partial(Frame.aligned_with, first=first.reduced()), others)]
        notes = [
            Note(f"Left out {name}, which does not match the first frame.", topic="advice")
            for name, frame in zip(names, aligned, strict=True)
            if frame is None
        ]
        if len(used := [frame for frame in aligned if frame]) == 1:
            notes.append(Note("No frame matches the first, so that was restored alone.", True))
            result = ImagePlan(frames[0], each[0])
        else:
            result = _pooled_plan(used, models, batches[0], each[0])
    result.add_notes(notes)
    return result, len(used)


def _count(frames: Any) -> int:
    is_several = isinstance(frames, list | tuple) or len(getattr(frames, "shape", ())) > 2
    if not (is_several and len(frames)):
        raise ValueError("give the frames as a list of images, with at least one in it")
    return len(frames)


def _checked_frames(frames: Any, names: Sequence[str]) -> list[ImageBatch]:
    def kind(batch: ImageBatch) -> str:
        _, channels, height, width = batch.pixels.shape
        dtype = str(batch.pixels.dtype).removeprefix("torch.")
        return f"{width} × {height} pixels in {channels} channel(s) of {dtype}"

    batches = [as_batch(frame) for frame in frames]
    for name, batch in zip(names, batches, strict=True):
        if len(batch.pixels) > 1:
            raise ValueError(f"{name} is a batch; give each of its images as a frame")
        if kind(batch) != kind(batches[0]):
            raise ValueError(
                f"{name} has {kind(batch)}, but the first has {kind(batches[0])}; "
                "give frames of one size and type"
            )
    return batches


def _for_each(value: Any, name: str, count: int) -> Sequence[Any]:
    """One value for each frame. Rows of numbers are one kernel, and not a list of them."""
    is_rows = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    is_rows = is_rows and not isinstance(value[0][0], list | tuple)
    is_stack = len(getattr(value, "shape", ())) == 4
    if not (isinstance(value, list | tuple) or is_stack) or is_rows:
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries for {count} frames; give one for each")
    return value


def _measured(batch: ImageBatch, arguments: Mapping[str, Any]) -> tuple[Frame, ImageModel]:
    """One frame, and the model that `deblur` would choose for it under one kernel."""
    (settings,), psf, estimate = checked_settings(arguments), arguments["psf"], None
    if isinstance(psf, VaryingBlur) or (isinstance(psf, str) and psf == "field"):
        raise ValueError("merge takes one kernel for each frame, and not a field of them")
    pixels = batch.pixels.cpu()
    (mask,) = each_mask(usable_pixels(arguments["mask"], pixels), 1)
    if isinstance(psf, str):
        estimate = _one_blur(batch.pixels[0], psf, mask, settings.asks_for_counts)
        psf = estimate.kernel
    # A kernel that was not given lies on the frame's own grid.
    zoom = 1 if estimate or psf is None else settings.scale
    (model,) = ImagePlan(pixels, {**arguments, "psf": psf, "scale": zoom, "prior": AUTO}).models
    sensor = model.sensor
    if sensor.channels and sensor.kinds is not None:  # Other frames fill in a cosmic ray's place.
        mask = both(mask, (sensor.kinds < SUSPECT).all(0, keepdim=True))
    noise = max(sensor.deviation, _LEAST_NOISE * sensor.span)
    white = sensor.limits.high if sensor.limits.share_high else torch.inf
    frame = Frame(pixels[0], mask, model.forward.psf[0].float(), zoom, noise, sensor.tone, white)
    return frame, replace(model, estimate=estimate, sensor=replace(sensor, kinds=None))


def _one_blur(image: Tensor, kind: str, mask: Tensor | None, is_counts: bool) -> BlurEstimate:
    """The estimate with one kernel on the CPU, which is the mean of a sky's if those vary."""
    estimate = estimate_blur(image, kind, None, mask, is_counts, may_vary=False)
    kernel = estimate.kernel.cpu()
    return replace(estimate, kernel=kernel.mean((0, 1)) if kernel.ndim > 3 else kernel)


def _pooled_plan(
    frames: list[Frame],
    models: Sequence[ImageModel],
    first: ImageBatch,
    arguments: Mapping[str, Any],
) -> ImagePlan:
    scale, device, dtype = arguments["scale"], first.pixels.device, first.pixels.dtype
    estimates = [model.estimate for model in models if model.estimate]
    kinds = [own.kind for own in estimates]
    votes = sum(model.likelihood.counts_photons for model in models)
    counts_photons = "stars" in kinds or 2 * votes > len(models)
    if counts_photons and "none" in kinds:
        frames = _under_one_psf(frames, device)
    # The shifts of frames that are sharp and aliased would pass for blur.
    elif kinds and not counts_photons and (scale == 1 or {*kinds} != {"none"}):
        frames = refitted(frames, _plain_scene)
    image, kernel = pooled_image(frames, scale, device)
    if not dtype.is_floating_point:
        image.clamp_(-dtype.is_signed, 1)
        # Only eight bits are too coarse for pooled frames. Others keep the warning of a cut peak.
        image = _stored(image, dtype) if dtype.itemsize > 1 else image

    blur = KnownBlur(UniformBlur(kernel[None].double()), remedy=_REMEDY)
    chosen: dict[str, Any] = {"psf": None, "mask": None, "scale": 1}
    chosen["linear_light"] = frames[0].tone.is_curved
    is_free = is_left_open(arguments["prior"]) and is_left_open(arguments["likelihood"])
    # No instrument shakes in most of its frames, so such a burst is a camera's, even in grey.
    is_shaken = 2 * sum(kind in ("shake", "motion") for kind in kinds) >= len(models)
    if is_free and counts_photons:
        chosen["likelihood"] = "photons"
    elif kinds and (is_shaken or is_everyday_photograph(frames[0].pixels, frames[0].mask)):
        size = fmean(own.size for own in estimates)
        blur = replace(blur, estimate=BlurEstimate(kernel.mean(0), "shake", size))
        chosen |= {"prior": "learned"} if is_free and arguments["strength"] else {}
    result = ImagePlan.under(
        blur, image, {**arguments, **chosen}, lambda result: first.rebuild(_stored(result, dtype))
    )
    # Notes on the noise compare the result with the pooled image, which the user never sees.
    (model,) = result.models
    result.models = [replace(model, notes=tuple(n for n in model.notes if n.topic != "noise"))]
    return result


def _under_one_psf(frames: list[Frame], device: torch.device) -> list[Frame]:
    """Where single frames show too few stars, their mean shows the mean of their blurs."""
    sharp = [replace(own, kernel=torch.ones(1, 1, 1)) for own in frames]
    kernel = _one_blur(pooled_image(sharp, 1, device)[0], AUTO, None, is_counts=True).kernel
    return [replace(own, kernel=kernel.view(-1, *kernel.shape[-2:])) for own in frames]


def _plain_scene(image: Tensor, kernel: Tensor) -> Tensor:
    arguments = PLAN_DEFAULTS | {"psf": None, "prior": "frame", "linear_light": False}
    blur = KnownBlur(UniformBlur(kernel[None].double()))
    return execute(ImagePlan.under(blur, image, arguments, lambda result: result[0])).result


def _stored(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.dtype == dtype:
        return values
    store(values, stored := torch.empty_like(values, dtype=dtype))
    return stored
