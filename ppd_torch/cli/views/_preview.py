"""A contact sheet of one crop, restored with a range of kernel widths and strengths."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from ppd_torch.cli._console import explain
from ppd_torch.cli._tasks import Restore, make_kernel
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._open_files import FileOptions, OpenFile, WorkItem
from ppd_torch.cli.pipeline._report import Outcome
from ppd_torch.cli.views._collage import Panel, collage, save
from ppd_torch.datasets import Page, rescale, to_rgb

_WIDTHS = (0.6, 0.8, 1.0, 1.25, 1.6)
_STRENGTHS = (0.4, 1.0, 2.5)
_SIDE = 256
_MARGIN = 96  # restored around the crop, for the estimates and to keep the edges out of sight


def write_preview(
    job: FileJob,
    options: Namespace,
    measured: np.ndarray | None,
    rules: FileOptions,
    device: torch.device,
) -> None:
    try:
        document = OpenFile(Outcome(replace(job, format=None)), replace(rules, depth=None))
        sheet = document.sheets[0]
        rows = _panels(sheet, options, measured, device)
    except (ValueError, MemoryError) as error:
        raise OSError(f"no preview of {job.source}: {explain(error)}") from None
    save(options.preview, collage(rows), options.overwrite)
    print(f"wrote {options.preview}, a preview of {job.source}")


def _panels(
    sheet: WorkItem, options: Namespace, measured: np.ndarray | None, device: torch.device
) -> list[list[Panel]]:
    page = sheet.page
    crop = _busiest_crop(page.pixels)
    region = tuple(slice(max(0, part.start - _MARGIN), part.stop + _MARGIN) for part in crop)
    inner = tuple(
        slice(c.start - r.start, c.stop - r.start) for c, r in zip(crop, region, strict=True)
    )
    pixels = page.pixels[region]
    image = torch.from_numpy(pixels.copy()).to(device).permute(2, 0, 1)[None]
    mask = None
    if sheet.usable is not None:
        mask = torch.from_numpy(sheet.usable[region].copy()).to(device)[None, None]
    # What was true of the image's edges is not true of a region's.
    cut = {"boundary": None} if pixels.shape != page.pixels.shape else {}
    low, high = _display_range(pixels)

    def shown(samples: np.ndarray) -> np.ndarray:
        part = Page(samples[inner], model=page.model, metadata=page.metadata)
        levels = rescale(to_rgb(part).pixels[..., :3], np.float32)
        return np.nan_to_num((levels - low) / (high - low))

    rows: list[list[Panel]] = []
    before = shown(pixels)
    for factor in _STRENGTHS:
        strength = _rounded(factor * (options.strength or 1))
        row = [("as it is", before)]
        for flags, change in _kernel_choices(options):
            varied = Namespace(**vars(options) | change | cut | {"strength": strength})
            restored, _ = Restore(make_kernel(varied, measured), varied)(image, mask, [0], None)
            label = f"{flags} --strength {strength:g}".strip()
            row.append((label, shown(restored[0].permute(1, 2, 0).cpu().numpy())))
        rows.append(row)
    if len(rows[0]) == 2:  # With one kernel, the strengths fit in one row.
        return [[rows[0][0], *(row[1] for row in rows)]]
    return rows


def _kernel_choices(options: Namespace) -> list[tuple[str, dict[str, object]]]:
    """The flags for each column, and the options that they stand for."""
    choices: list[tuple[str, dict[str, object]]] = []
    for factor in _WIDTHS:
        if options.gaussian:
            sigma = _rounded(factor * options.gaussian)
            size = f" --size {options.size}" if options.size else ""
            choices.append((f"--gaussian {sigma:g}{size}", {"gaussian": sigma}))
        elif options.disk:
            radius = _rounded(factor * options.disk)
            choices.append((f"--disk {radius:g}", {"disk": radius}))
        elif options.motion:
            length, angle = _rounded(factor * options.motion[0]), options.motion[1]
            choices.append((f"--motion {length:g},{angle:g}", {"motion": [length, angle]}))
    return choices or [("", {})]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _busiest_crop(pixels: np.ndarray) -> tuple[slice, ...]:
    """The square with the most change from one coarse sample to the next."""
    step = 8
    coarse = np.nan_to_num(pixels[::step, ::step].astype(np.float32), posinf=0, neginf=0).mean(2)
    change = sum(
        np.abs(np.diff(coarse, axis=axis, append=coarse.take([-1], axis))) for axis in (0, 1)
    )
    for axis in (0, 1):
        count = min(_SIDE // step, coarse.shape[axis])
        change = np.lib.stride_tricks.sliding_window_view(change, count, axis).sum(-1)
    corner = np.unravel_index(np.argmax(change), np.shape(change))
    return tuple(slice(step * int(start), step * int(start) + _SIDE) for start in corner)


def _display_range(pixels: np.ndarray) -> tuple[float, float]:
    """Black and white for the sheet. Measurements seldom fill the range of their type."""
    levels = rescale(pixels, np.float32)
    levels = levels[np.isfinite(levels)]
    if pixels.dtype == np.uint8 or not levels.size or levels.min() == levels.max():
        return 0.0, 1.0
    margin = 0.05 * float(np.ptp(levels))
    return float(levels.min()) - margin, float(levels.max()) + margin
