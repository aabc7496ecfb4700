"""The sheet of --preview: one crop, restored with several blurs and strengths."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ppd_torch.cli._arguments import BLUR_KINDS
from ppd_torch.cli._console import explain
from ppd_torch.cli._device import Transfers
from ppd_torch.cli._tasks import Restore
from ppd_torch.cli.kernels._known import PsfSource, formula_kernel
from ppd_torch.cli.kernels._shared import SharedBlur
from ppd_torch.cli.kernels._unknown import BlurSearch
from ppd_torch.cli.pipeline._batches import ItemBatch
from ppd_torch.cli.pipeline._items import WorkItem, first_visible
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._open_files import FileOptions, read_items
from ppd_torch.cli.views._collage import Panel, collage, save
from ppd_torch.cli.views._display import Display, blur_caption, busiest_crop, kernel_image
from ppd_torch.operators import VaryingBlur
from ppd_torch.restore import BlurEstimate

_WIDTHS = (0.6, 0.8, 1.0, 1.25, 1.6)
_STRENGTHS = (0.4, 1.0, 2.5)
_SIDE, _KERNEL_SIDE = 256, 96
# This much is restored around the crop of an image and of a volume. It gives the estimates more
# to work on, and keeps the edges out of sight.
_MARGINS = {2: 96, 3: 24}


def write_preview(
    job: FileJob, options: Namespace, psf_for: PsfSource, files: FileOptions, device: torch.device
) -> None:
    try:
        item = first_visible(read_items(job.source, files))
        if options.voxel:
            item.traits = replace(item.traits, voxel_size=tuple(options.voxel))
        psf = psf_for(item.traits)
        psf = psf.estimate if isinstance(psf, SharedBlur) else psf
        blurs = _blurs_to_try(item, options, psf, device)
        left = [psf for psf in blurs.values() if getattr(psf, "kind", "") == "none"]
        blurs = {flags: psf for flags, psf in blurs.items() if getattr(psf, "kind", "") != "none"}
        rows = _panels(item, options, blurs, device) if blurs else _as_it_is(item, left[0])
    except (ValueError, MemoryError) as error:
        raise OSError(f"no preview of {job.source}: {explain(error)}") from None
    save(options.preview, collage(rows), options.overwrite)
    print(f"wrote {options.preview}, a preview of {job.source}")


def _as_it_is(item: WorkItem, estimate: BlurEstimate) -> list[list[Panel]]:
    crop = item.pixels[(..., *busiest_crop(item, _SIDE), slice(None))]
    is_unclear = any(note.topic in ("unclear", "stars") for note in estimate.notes)
    verdict = (
        "Its blur is unclear; if you know it, give --disk or --motion."
        if is_unclear
        else "No blur was found to undo."
    )
    return [[(verdict, Display(item, crop, crop)(crop))]]


def _blurs_to_try(
    item: WorkItem, options: Namespace, psf: Any, device: torch.device
) -> dict[str, Any]:
    """The `psf` of each column, by the flags that would give it."""
    if isinstance(psf, BlurSearch):
        kinds = [options.blur] if options.blur else ["auto", *BLUR_KINDS]
        may_vary = not options.same_blur
        return {
            f"--blur {k}": replace(psf, kind=k).shared_by([item], device, may_vary) for k in kinds
        }
    blurs = {}
    for factor in _WIDTHS:
        change: dict[str, Any]
        if options.gaussian:
            change = {"gaussian": _rounded(factor * options.gaussian), "size": options.size}
        elif options.disk:
            change = {"disk": _rounded(factor * options.disk)}
        elif name := "motion" if options.motion else "moffat" if options.moffat else None:
            width, other = getattr(options, name)
            change = {name: [_rounded(factor * width), other]}
        else:
            return {"": psf}
        spelled = {k: ",".join(f"{n:g}" for n in np.ravel(v)) for k, v in change.items() if v}
        flags = " ".join(f"--{name} {value}" for name, value in spelled.items())
        blurs[flags] = formula_kernel(Namespace(**vars(options) | change))
    return blurs


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _panels(
    item: WorkItem, options: Namespace, blurs: dict[str, Any], device: torch.device
) -> list[list[Panel]]:
    scale = options.scale or 1
    # A varying blur is spread over whatever it is given, so it must be given the whole image.
    grids = [
        psf
        for psf in blurs.values()
        if isinstance(psf, BlurEstimate) and (psf.field or psf.kernel.ndim > 3)
    ]
    is_varying = isinstance(blurs.get(""), VaryingBlur) or bool(grids)
    margin = max(item.traits.shape) if is_varying else _MARGINS[len(item.traits.shape)]
    region, crop = _region(item, busiest_crop(item, _SIDE // scale), margin)
    # What is true of the image's edges is not true of a region's.
    boundary = options.boundary if region.pixels.shape == item.pixels.shape else None
    rows, columns = (slice(scale * part.start, scale * part.stop) for part in crop)
    finer = np.s_[..., rows, columns, :]
    before = region.pixels.repeat(scale, -3).repeat(scale, -2)[finer]

    results = []
    for factor in _STRENGTHS:
        strength = _rounded(factor * (options.strength or 1))
        varied = Namespace(**vars(options) | {"strength": strength, "boundary": boundary})
        labels = [f"{flags} --strength {strength:g}".strip() for flags in blurs]
        crops = [_restored(region, psf, varied, device)[finer] for psf in blurs.values()]
        results.append(list(zip(labels, crops, strict=True)))
    display = Display(item, before, restored=results[1][len(blurs) // 2][1])
    unchanged = "as it is" + ", XY above XZ" * (before.ndim == 4), before
    sheet = [[(label, display(part)) for label, part in (unchanged, *row)] for row in results]
    if len(blurs) == 1:  # With one kernel, the strengths fit in one row.
        sheet = [[sheet[0][0], *(row[1] for row in sheet)]]
    found = [
        (blur_caption(psf.kind, psf.size), kernel_image(psf.kernel.cpu().numpy(), _KERNEL_SIDE))
        for psf in blurs.values()
        if isinstance(psf, BlurEstimate)
    ]
    return [[("the blur that was found:", np.ones((1, 1, 1))), *found], *sheet] if found else sheet


def _region(item: WorkItem, crop: tuple[slice, slice], margin: int) -> tuple[WorkItem, list[slice]]:
    """The crop with a margin around it as an item, and where the crop lies within that."""
    rows, columns = (slice(max(0, part.start - margin), part.stop + margin) for part in crop)
    pixels = item.pixels[..., rows, columns, :].copy()
    usable = None if item.usable is None else item.usable[..., rows, columns].copy()
    traits = replace(item.traits, shape=pixels.shape[:-1])
    starts = rows.start, columns.start
    within = [slice(s.start - start, s.stop - start) for s, start in zip(crop, starts, strict=True)]
    return replace(item, pixels=pixels, usable=usable, traits=traits), within


def _restored(item: WorkItem, psf: Any, options: Namespace, device: torch.device) -> np.ndarray:
    images, mask = ItemBatch([item], Transfers(device)).receive()
    restored, _ = Restore(lambda traits: psf, options)(images, mask, [item], None)
    return restored[0].movedim(0, -1).cpu().numpy()
