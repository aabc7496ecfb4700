"""What each command does to a batch of images or volumes."""

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from threading import Lock
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ppd_torch import restore
from ppd_torch.cli._combinations import flag
from ppd_torch.cli._console import UsageError
from ppd_torch.cli._device import placed
from ppd_torch.cli.kernels._known import PsfSource, centred_on_pixels, within_reason
from ppd_torch.cli.kernels._unknown import BlurSearch, as_record
from ppd_torch.cli.pipeline._items import ItemResult, Traits, WorkItem
from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import full_scale, mask_in
from ppd_torch.core.precision import device_for
from ppd_torch.datasets import add_noise, rescale
from ppd_torch.operators import Blur, LinearOperator, VaryingBlur

_CAMERA_OPTIONS = ("gain", "offset", "read_noise")
_DEBLUR_OPTIONS = (
    *("noise", "weight", "strength", "prior", "boundary", "method", "iterations"),
    *("likelihood", "linear_light", "scale", "amount", "resolution", *_CAMERA_OPTIONS),
)
# With any of these, the user has chosen a model, or asked for what the photon model lacks.
_MODEL_OPTIONS = set(_DEBLUR_OPTIONS) - {
    "strength",
    "amount",
    "resolution",
    "iterations",
    *_CAMERA_OPTIONS,
}
_FLAG_NAMES = {"kind": "blur", "max_size": "max_blur"} | {n: n for n in (*_DEBLUR_OPTIONS, "tile")}
_PYTHON_ARGUMENT = re.compile(rf"""\b({"|".join(_FLAG_NAMES)})=["']?(\w+(?:[.-]\w+)*)["']?""")

Progress = Callable[[int, int], object]


class Task(Protocol):
    def prepare(self, item: WorkItem) -> None:
        """Do ahead, in a reading thread, what would otherwise keep a GPU waiting."""

    def __call__(
        self,
        images: Tensor,
        mask: Tensor | None,
        items: Sequence[WorkItem],
        tile: int | None,
        progress: Progress | None = None,
    ) -> tuple[Tensor, list[ItemResult]]:
        """Change the (B, C, ...) pixels of these items, and keep their dtype."""
        ...


def with_flags(text: str) -> str:
    """Spell the arguments in a sentence of the library as flags: `prior="tv"` as --prior tv."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = _FLAG_NAMES[match[1]], match[2]
        return {"True": flag(name), "False": flag(f"no_{name}")}.get(value, f"{flag(name)} {value}")

    return _PYTHON_ARGUMENT.sub(as_flag, text.replace("with psf=None", "with ppd-torch denoise"))


class Restore:
    """The task of `deblur` and `denoise`."""

    def __init__(self, psf_for: PsfSource, options: Namespace) -> None:
        self.psf_for, self._making_a_kernel = psf_for, Lock()
        given = {name: getattr(options, name) for name in _DEBLUR_OPTIONS}
        self.given = {name: value for name, value in given.items() if value is not None}
        self.has_instrument = bool(options.widefield or options.confocal or options.moffat)
        self.has_model = any(self.given.get(name, False) is not False for name in _MODEL_OPTIONS)
        self.tile, self.keeps_residuals = options.tile, bool(options.save_residual)
        _check_flags(self.given)

    def prepare(self, item: WorkItem) -> None:
        # If this fails, so will the solve, which knows whether the file or a flag is to blame.
        with suppress(Exception):
            # A search for the blur is quicker on the device.
            if not (item.traits.is_blank or isinstance(self._psf(item.traits), BlurSearch)):
                image = torch.from_numpy(item.pixels).movedim(-1, 0)[None]
                mask = None if item.usable is None else torch.from_numpy(item.usable)[None, None]
                image, arguments, _ = _in_counts(image, item.traits, self._arguments(item))
                item.plan = _plan(
                    image, self._psf(item.traits), mask, arguments | {"tile": self.tile}, item
                )

    def __call__(
        self,
        images: Tensor,
        mask: Tensor | None,
        items: Sequence[WorkItem],
        tile: int | None,
        progress: Progress | None = None,
    ) -> tuple[Tensor, list[ItemResult]]:
        traits, scale = items[0].traits, self.given.get("scale", 1)
        if traits.is_blank:
            enlarged = images.repeat_interleave(scale, -1).repeat_interleave(scale, -2)
            return enlarged, [ItemResult() for _ in items]
        psf, arguments = self._psf(traits), self._arguments(items[0]) | {"tile": tile}
        images, arguments, units = _in_counts(images, traits, arguments)
        # A plan that was made ahead is void if a lack of memory has called for smaller tiles.
        plans: list[Any] = [item.plan for item in items] if tile == self.tile else [None]
        has_weights = any(item.pages[0].weights is not None for item in items)
        if isinstance(psf, BlurSearch) or (has_weights and not all(plans)):

            def planned(n: int, image: Tensor, usable: Tensor | None) -> Any:
                return _plan(image[None], psf, mask_in(usable, None), arguments, items[n])

            plans = restore.each_searched(planned, images, mask)
        elif not all(plans):
            plans = [_plan(images, psf, mask, arguments, items[0])]
        plan = restore.ImagePlan.joined(plans, images, mask)
        restored, info, residuals = restore.execute(plan, progress, self.keeps_residuals)
        results = item_results(info, residuals)
        for result in results:
            result.facts["noise"] /= units
        return restored if units == 1 else restored.div_(units), results

    def merge(self, items: Sequence[WorkItem], device: torch.device, progress: Progress) -> None:
        """Give the first item the result of all, which are frames of one scene."""
        first, psf = items[0], self._psf(items[0].traits)
        frames = [placed(item.pixels, device).movedim(-1, 0) for item in items]
        is_folder = first.file_name != items[-1].file_name
        arguments = self._arguments(first) | {
            "psf": "auto" if isinstance(psf, BlurSearch) else psf,
            "mask": [item.usable for item in items],
        }
        names = [item.file_name if is_folder else item.label for item in items]
        try:
            plan, used = restore.merge_plan(frames, arguments, names)
        except ValueError as error:
            raise ValueError(with_flags(str(error))) from None
        merged, info, _ = restore.execute(plan, progress)
        first.fetch, (first.result,) = merged.cpu().numpy, item_results(info, None)
        first.result.frames = used

    def for_chunks(self, traits: Traits, dtype: np.dtype) -> tuple[Callable[..., Any], float]:
        """For images that are read in parts: what makes the `Chunking` of one from it and its mask,
        and the factor by which its samples are to be multiplied."""
        nothing = WorkItem([], np.zeros(0, dtype), None, traits, "", 0, 0)
        arguments = self._arguments(nothing) | {"tile": self.tile}
        _, arguments, units = _in_counts(torch.from_numpy(nothing.pixels), traits, arguments)
        psf = self._psf(traits)
        arguments |= {"psf": "auto" if isinstance(psf, BlurSearch) else psf}
        _check_flags(arguments)
        arguments = restore.PLAN_DEFAULTS | arguments

        def chunking(image: Any, mask: Any) -> restore.Chunking:
            return restore.LazyPlan(image, arguments | {"mask": mask}).chunkings()[0]

        return chunking, units

    def _psf(self, traits: Traits) -> Any:
        # Reading threads call this too, and must not build a kernel or print its notes twice.
        with self._making_a_kernel:
            psf, scale = self.psf_for(traits), self.given.get("scale", 1)
        if isinstance(psf, Tensor):
            psf = within_reason(psf, tuple(scale * side for side in traits.shape))
        return psf if isinstance(psf, BlurSearch) else centred_on_pixels(psf, scale)

    def _arguments(self, item: WorkItem) -> dict[str, Any]:
        """The arguments of `deblur`: the flags, and what the file says where they are silent."""
        traits = item.traits
        arguments = self.given | {"ndim": len(traits.shape)}
        is_eight_bit_image = item.pixels.dtype == np.uint8 and len(traits.shape) == 2
        is_photograph = is_eight_bit_image and traits.may_be_srgb
        is_measurement = traits.holds_counts or (self.has_instrument and not is_photograph)
        if is_measurement and not self.has_model:
            arguments["likelihood"] = "photons"
        if not traits.may_be_srgb:
            arguments.setdefault("linear_light", False)
        # The camera is described in the file's own numbers, which --depth may have rescaled.
        for name in set(_CAMERA_OPTIONS) & set(arguments):
            arguments[name] /= traits.file_units
        return arguments


def _check_flags(arguments: dict[str, Any]) -> None:
    """Refuse flags with which no image could be restored."""
    try:
        restore.checked_settings({"psf": None} | arguments)
    except ValueError as error:
        raise UsageError(with_flags(str(error))) from None


def _plan(
    images: Tensor, psf: Any, mask: Tensor | None, arguments: dict[str, Any], item: WorkItem
) -> Any:
    _refuse_overflowing_flags(images, arguments)
    psf = psf.argument_for(images, mask) if isinstance(psf, BlurSearch) else psf
    if (stated := item.weights()) is not None:
        # Floats have been taken back to the file's numbers, and integers will be scaled to 1.
        weights = torch.from_numpy(stated * full_scale(images.dtype) ** 2)[None, None]
        arguments = {
            "noise": restore.NoiseMap(weights, item.pages[0].weights_are_absolute)
        } | arguments
    _check_flags(arguments | {"psf": psf})
    try:
        return restore.plan(images, psf, mask=mask, **arguments)
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None


def item_results(info: restore.DeblurInfo, residuals: Tensor | None) -> list[ItemResult]:
    numbers = {
        name: getattr(info, name).tolist()
        for name in ("noise", "weight", "iterations", "converged", "misfit")
    }
    columns = numbers | {n: getattr(info, n) for n in ("prior", "likelihood", "linear_light")}
    results = []
    for index, notes in enumerate(info.notes):
        facts = {name: values[index] for name, values in columns.items()}
        result = ItemResult(facts, [_for_the_command(note) for note in notes])
        if info.psf is not None and min(info.psf.shape[-2:]) > 1:
            widths = restore.half_widths(info.psf[index].mean(0).cpu().numpy())
            result.psf_width = float(widths[-2:].mean())
        if estimate := info.blur and info.blur[index]:
            result.facts["blur"] = {"kind": estimate.kind, "size": round(estimate.size, 1)}
            result.estimate = as_record(estimate)
        if residuals is not None:
            result.residual = residuals[index].movedim(0, -1).cpu().numpy()
        results.append(result)
    return results


def _in_counts(
    images: Tensor, traits: Traits, arguments: dict[str, Any]
) -> tuple[Tensor, dict[str, Any], float]:
    """Take photon counts that --depth float has scaled to end at 1 back to the file's numbers.

    The notes then state a gain that --gain would take. Other images are left as they are.

    Returns:
        The images, the arguments that go with them, and the factor between the two units.
    """
    is_counts = arguments.get("likelihood") == "photons" or len(traits.shape) == 3
    is_scaled = images.is_floating_point() and traits.file_units != 1
    given = {name for name, value in arguments.items() if value is not False}
    if not (is_counts and is_scaled) or given & {"noise", "weight", "linear_light"}:
        return images, arguments, 1
    units = traits.file_units
    camera = {name: arguments[name] * units for name in _CAMERA_OPTIONS if name in arguments}
    return images * units, arguments | camera, units


def _refuse_overflowing_flags(images: Tensor, arguments: dict[str, Any]) -> None:
    """Refuse a level that is out of all proportion to the pixels, before a solve overflows."""
    for name in ("noise", "weight"):
        if (level := arguments.get(name, 0)) > 1e9:
            top = float(images.nan_to_num(0, 0, 0).abs().max()) if images.is_floating_point() else 1
            if level > 1e9 * top > 0:
                raise UsageError(f"{flag(name)} is far too large for values of up to {top:g}")


def _for_the_command(note: Note) -> Note:
    text = with_flags(note).rstrip(".")
    if note.topic == "cut":  # The library's remedy, after the semicolon, is one for programs.
        text = f"{text.partition(';')[0]}; --depth float keeps it, in a TIFF or FITS file"
    return Note(text, note.is_warning, note.topic)


class Degrade:
    """The task of `degrade`."""

    def __init__(self, psf_for: PsfSource, options: Namespace) -> None:
        self.psf_for, self.boundary = psf_for, options.boundary or "symmetric"
        self.noise, self.seed = options.noise or 0.0, options.seed or 0

    def prepare(self, item: WorkItem) -> None:
        """Nothing is estimated."""

    def __call__(
        self,
        images: Tensor,
        mask: Tensor | None,
        items: Sequence[WorkItem],
        tile: int | None,
        progress: Progress | None = None,
    ) -> tuple[Tensor, list[ItemResult]]:
        blurs = self._blurs(items[0].traits)
        # Going channel by channel bounds the memory, and keeps the result independent of the batch.
        channels = [
            self._degrade(item, channel, blur, images.device)
            for item in items
            for channel, blur in enumerate(blurs)
        ]
        degraded = torch.from_numpy(np.stack(channels)).unflatten(0, images.shape[:2])
        return degraded, [ItemResult({"noise": self.noise}) for _ in items]

    def _blurs(self, traits: Traits) -> list[LinearOperator]:
        """The blur of each channel."""
        psf, ndim, count = self.psf_for(traits), len(traits.shape), len(traits.channels)
        if isinstance(psf, VaryingBlur):
            grids = psf.kernels.reshape(*psf.kernels.shape[:2], -1, *psf.kernel_size)
            return [
                VaryingBlur(own, self.boundary)
                for own in grids.expand(-1, -1, count, -1, -1).unbind(2)
            ]
        kernel = torch.ones(1, 1) if psf is None else psf
        return [Blur(k, self.boundary, ndim) for k in kernel.expand(count, *kernel.shape[-ndim:])]

    def _degrade(
        self, item: WorkItem, channel: int, blur: LinearOperator, device: torch.device
    ) -> np.ndarray:
        samples = item.pixels[..., channel]
        levels = torch.from_numpy(rescale(samples, np.promote_types(samples.dtype, np.float32)))
        if item.usable is not None:  # The blur would spread a NaN or a no-data value.
            known = torch.from_numpy(item.usable)
            levels = levels.where(known, levels[known].mean().nan_to_num())
        device = device_for(levels.dtype, device)
        blurred = blur.to(device)(levels.to(device)).cpu()
        key = (item.file_name, item.page_number), item.first_band + channel
        return rescale(add_noise(blurred, self.noise, self.seed, *key).numpy(), samples.dtype)
