"""The page of --gallery. It is one file that holds its images, so it can be moved or mailed.

It is made from the inputs, the results and their records once the run is over. The files of an
earlier run and of other ranks therefore appear like any other.
"""

import base64
import io
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

import numpy as np
from PIL import Image

from ppd_torch.cli._console import Remarks, explain
from ppd_torch.cli.kernels._known import PsfSource
from ppd_torch.cli.kernels._saved import used_kernels
from ppd_torch.cli.pipeline._items import WorkItem, first_visible
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._open_files import FileOptions, read_items
from ppd_torch.cli.pipeline._records import publish, sweep
from ppd_torch.cli.pipeline._report import Outcome
from ppd_torch.cli.pipeline._scheduler import available_cores
from ppd_torch.cli.views._display import Display, blur_caption, busiest_crop, kernel_image
from ppd_torch.datasets import count_samples, decode, prepare_result, rescale, store_result

# Up to so many images, a crop has this side and format. That keeps 1,000 images near 50 MB.
_CROPS = {30: (512, "png"), 250: (384, "jpeg"), np.inf: (256, "jpeg")}
_KERNEL_SIDE = 96
_BYTES_PER_SAMPLE = 6  # While an input and its result are decoded.


@dataclass(frozen=True)
class Gallery:
    """The page for one run."""

    path: Path
    outcomes: list[Outcome]
    psf_for: PsfSource
    options: FileOptions
    voxel_size: list[float] | None = None

    def write(self, summary: str, remarks: Remarks, memory: float) -> None:
        """Write the page, with failures first, then results with a warning, then the others."""
        template = (files(__package__) / "gallery.html").read_text(encoding="utf-8")
        head, middle, tail = template.split("<!-- content -->")
        ordered = sorted(self.outcomes, key=lambda o: (o.has_result, not o.results.get("warnings")))
        top = f"<p>{escape(summary)}</p>{_list(remarks.notes, remarks.warnings)}"

        def write_page(file: BinaryIO) -> None:
            pool = ThreadPoolExecutor(self._thread_count(memory))
            try:
                for parts in ([head, top, middle], pool.map(self._card, ordered), [tail]):
                    # A file name need not be valid Unicode.
                    file.writelines(part.encode("utf-8", "replace") for part in parts)
            finally:
                pool.shutdown(cancel_futures=True)

        sweep([self.path])
        publish(self.path, write_page, self.options.overwrite)

    def _thread_count(self, memory: float) -> int:
        largest = 1
        for outcome in self.outcomes:
            with suppress(OSError):
                if outcome.has_result:
                    largest = max(largest, count_samples(outcome.job.target, self.options.limits))
        return int(max(1, min(available_cores(), memory / _BYTES_PER_SAMPLE / largest)))

    def _card(self, outcome: Outcome) -> str:
        job, results = outcome.job, outcome.results
        notes, warnings = results.get("notes", []), results.get("warnings", [])
        state = "failed" if not outcome.has_result else "doubtful" if warnings else "fine"
        if outcome.has_result:
            try:
                slider, kernel = self._images(job)
                links = f"{self._link(job.source, 'input')} {self._link(job.target, 'result')}"
                body = (
                    f'{slider}<div class="facts">{kernel}<p>{_facts(results)}<br>{links}</p></div>'
                )
            except (OSError, ValueError, MemoryError) as error:
                body = _list([f"it cannot be shown: {explain(error)}"], [])
        else:
            body, notes = "", [outcome.error or "it was not reached"]
        badge = "" if state == "fine" else f'<span class="badge">{state}</span>'
        title = f"<header><h2>{escape(job.name)}</h2>{badge}</header>"
        remarks = _list(notes, warnings if outcome.has_result else notes)
        return f'<article class="{state}">{title}{body}{remarks}</article>\n'

    def _images(self, job: FileJob) -> tuple[str, str]:
        """The HTML of the slider and of the kernel."""
        side, kind = next(crop for most, crop in _CROPS.items() if len(self.outcomes) <= most)
        item, scale = self._input_in_result_units(job), self.options.scale
        kernels = used_kernels(job, self.psf_for, lambda: [item])
        rows, columns = busiest_crop(item, side // scale)
        before = item.pixels[..., rows, columns, :].repeat(scale, -3).repeat(scale, -2)
        rows, columns = (slice(scale * part.start, scale * part.stop) for part in (rows, columns))
        after = _like(item, read_items(job.target, replace(self.options, mask=None)))
        after = after[..., rows, columns, :]
        before = before.astype(after.dtype)  # A result may have outgrown its integers.
        if self.voxel_size:
            item.traits = replace(item.traits, voxel_size=tuple(self.voxel_size))
        display = Display(item, before, after)
        slider = (
            f'<div class="compare">{_img(display(after), "after", kind)}'
            f"{_img(display(before), 'before', kind)}"
            '<input type="range" value="50" aria-label="before and after"></div>'
        )
        taps = kernels.get(item.label)
        return slider, "" if taps is None else _img(kernel_image(taps, _KERNEL_SIDE), "kernel")

    def _input_in_result_units(self, job: FileJob) -> WorkItem:
        """The input as it would have been written, had restoring changed nothing."""
        decoded = decode(job.source, self.options.limits)
        decoded = prepare_result(decoded, job.target, job.format, self.options.depth)
        for page in decoded.main_pages:
            store_result(page, page.pixels)
        return first_visible(self.options.items(decoded, job.name))

    def _link(self, path: Path, text: str) -> str:
        try:
            address = quote(os.fsencode(Path(os.path.relpath(path, self.path.parent)).as_posix()))
        except ValueError:  # On Windows, no relative path leads to another drive.
            address = path.absolute().as_uri()
        return f'<a href="{escape(address)}">{text}</a>'


def _like(item: WorkItem, results: list[WorkItem]) -> np.ndarray:
    """The samples of a result file that stand where `item` stood in the input."""
    pages = next((r.pages for r in results if r.page_number == item.page_number), results[0].pages)
    bands = slice(item.first_band, item.first_band + item.pixels.shape[-1])
    planes = [page.pixels[..., bands] for page in pages]
    return np.stack(planes) if item.pixels.ndim == 4 else planes[0]


def _facts(results: dict) -> str:
    """The blur and the model in a few words. For a file of several parts, those of the first."""
    facts = results.get("pages", [results])[0]
    lines = [blur_caption(**facts["blur"])] if facts.get("blur") else []
    if facts.get("noise") is not None:
        lines.append(
            f"noise {facts['noise']:.2g}" + ", linear light" * bool(facts.get("linear_light"))
        )
    if "pages" in results:
        lines.append(f"one of {len(results['pages'])} parts is shown")
    return "<br>".join(map(escape, lines))


def _list(notes: Iterable[str], warnings: list[str]) -> str:
    kinds = {True: "warning", False: "note"}
    rows = "".join(f'<li class="{kinds[n in warnings]}">{escape(n)}</li>' for n in notes)
    return f"<ul>{rows}</ul>" if rows else ""


def _img(levels: np.ndarray, name: str, kind: str = "png") -> str:
    pixels = rescale(levels, np.uint8)
    is_grey = (pixels == pixels[..., :1]).all()
    file = io.BytesIO()
    image = Image.fromarray(pixels[..., 0] if is_grey else pixels)
    image.save(file, kind, quality=90, subsampling=0, compress_level=3)
    source = f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
    size = f'width="{image.width}" height="{image.height}"'
    return f'<img class="{name}" alt="{name}" {size} loading="lazy" src="{source}">'
