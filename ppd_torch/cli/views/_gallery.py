"""The page of --gallery. It is one file that holds its images, so it can be moved or mailed.

It is made from the inputs, the results and their records once the run is over. The files of an
earlier run and of other ranks therefore appear like any other.
"""

import base64
import io
import os
from argparse import Namespace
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
from ppd_torch.cli.views._command_line import command_for
from ppd_torch.cli.views._display import (
    Display,
    blur_caption,
    busiest_crop,
    change_image,
    fitted,
    kernel_image,
)
from ppd_torch.datasets import count_samples, prepare_result, rescale, store_result

# Up to so many images, a crop has this side and format. That keeps 1,000 images under 100 MB.
_CROPS = {30: (512, "png"), 250: (384, "jpeg"), np.inf: (256, "jpeg")}
_FRAME_SHARE = 0.625  # The whole frame's longer side, over that of a crop.
_KERNEL_SIDE = 96
_BYTES_PER_SAMPLE = 6  # While an input and its result are decoded.
_BADGES = {"already_sharp": "already sharp", "in_doubt": "left alone", "unchanged": "unchanged"}


@dataclass(frozen=True)
class Gallery:
    """The page for one run."""

    path: Path
    outcomes: list[Outcome]
    psf_for: PsfSource
    options: FileOptions
    flags: Namespace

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
        # The records of earlier releases have only the library's own words.
        notes, warnings = (
            results.get("notes", []),
            results.get("advice") or results.get("warnings", []),
        )
        state = "failed" if not outcome.has_result else "doubtful" if warnings else "fine"
        if outcome.has_result:
            try:
                is_changed = outcome.effect == "changed"
                images, kernel = self._images(job, is_changed)
                links = f"{self._link(job.source, 'input')} {self._link(job.target, 'result')}"
                body = images + self._amount_control(job) * is_changed
                body += f'<div class="facts">{kernel}<p>{_facts(results)}<br>{links}</p></div>'
            except (OSError, ValueError, MemoryError) as error:
                body = _list([f"it cannot be shown: {explain(error)}"], [])
        else:
            body, notes = "", [outcome.error or "it was not reached"]
        label = _BADGES.get(outcome.effect or "", "" if state == "fine" else state)
        badge = label and f'<span class="badge">{label}</span>'
        title = f"<header><h2>{escape(job.name)}</h2>{badge}</header>"
        remarks = _remarks(notes, warnings if outcome.has_result else notes)
        start = f'<article class="{state}" aria-label="{escape(job.name)}">'
        return f"{start}{title}{body}{remarks}</article>\n"

    @property
    def _amount(self) -> float:
        return 1 if self.flags.amount is None else self.flags.amount

    def _images(self, job: FileJob, is_changed: bool) -> tuple[str, str]:
        """The HTML of the crop beside the whole frame, and that of the kernel."""
        side, kind = next(crop for most, crop in _CROPS.items() if len(self.outcomes) <= most)
        item, scale = self._input_in_result_units(job), self.options.scale
        if self.flags.voxel:
            item.traits = replace(item.traits, voxel_size=tuple(self.flags.voxel))
        taps = used_kernels(job, self.psf_for, lambda: [item]).get(item.label)
        result = _like(item, read_items(job.target, replace(self.options, mask=None)))
        given = item.pixels.astype(result.dtype, copy=False)  # It may have outgrown its integers.
        coarser = result[..., ::scale, ::scale, :]
        place = busiest_crop(item, side // scale, coarser if is_changed else None)
        before = given[..., place[0], place[1], :].repeat(scale, -3).repeat(scale, -2)
        rows, columns = (slice(scale * part.start, scale * part.stop) for part in place)
        after = result[..., rows, columns, :]
        display, small = Display(item, before, after), int(_FRAME_SHARE * side)
        frame = display.overview(coarser, small)
        frames = _framed(
            _img(fitted(frame, small), "frame", "the whole frame", "jpeg"), item, place
        )
        before, after = display(before), display(after)
        crop = _img(before, "input", "a crop of the input", kind)
        if is_changed:
            # The page blends the input with the whole change, of which this run made a share.
            whole = (before + (after - before) / (self._amount or 1)).clip(0, 1)
            crop += _img(whole, "after", "the same crop, restored", kind)
            crop += '<input type="range" value="50" aria-label="before and after">'
            change = change_image(display.overview(given, small), frame, small)
            frames += _framed(_img(change, "change", "where it was changed", "jpeg"), item, place)
        views = f'<div class="compare" style="--amount: {self._amount}">{crop}</div>'
        views += f'<div class="whole">{frames}</div>'
        kernel = (
            "" if taps is None else _img(kernel_image(taps, _KERNEL_SIDE), "kernel", "the blur")
        )
        return f'<div class="views">{views}</div>', kernel * is_changed

    def _amount_control(self, job: FileJob) -> str:
        if not self._amount:  # Nothing of the change can be learned from such a result.
            return ""
        command = escape(command_for(job, self.flags, self.options.settings))
        return (
            '<label class="amount">Amount <input type="range" max="1" step="0.01" '
            f'value="{self._amount}" autocomplete="off"></label>'
            f'<div class="command"><code>{command} '
            f"--amount <output>{self._amount:g}</output></code><button>Copy</button></div>"
        )

    def _input_in_result_units(self, job: FileJob) -> WorkItem:
        """The input as it would have been written, had restoring changed nothing."""
        decoded = self.options.decoded(job.source)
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


def _framed(image: str, item: WorkItem, crop: tuple[slice, slice]) -> str:
    """An image of the whole frame, with an outline where the crop lies."""
    (top, bottom), (left, right) = (
        (100 * part.start / side, 100 * max(0, 1 - part.stop / side))
        for part, side in zip(crop, item.traits.shape[-2:], strict=True)
    )
    inset = " ".join(f"{share:.2f}%" for share in (top, right, bottom, left))
    return f'<figure>{image}<span style="inset: {inset}"></span></figure>'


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


def _remarks(notes: list[str], warnings: list[str]) -> str:
    """The warnings, and the other notes folded away."""
    others = _list([note for note in notes if note not in warnings], [])
    folded = others and f"<details><summary>Notes</summary>{others}</details>"
    return _list(warnings, warnings) + folded


def _list(notes: Iterable[str], warnings: list[str]) -> str:
    kinds = {True: "warning", False: "note"}
    rows = "".join(f'<li class="{kinds[n in warnings]}">{escape(n)}</li>' for n in notes)
    return f"<ul>{rows}</ul>" if rows else ""


def _img(levels: np.ndarray, name: str, text: str, kind: str = "png") -> str:
    pixels = rescale(levels, np.uint8)
    is_grey = (pixels == pixels[..., :1]).all()
    file = io.BytesIO()
    image = Image.fromarray(pixels[..., 0] if is_grey else pixels)
    image.save(
        file,
        kind,
        quality=90 if name in ("input", "after") else 75,
        subsampling=0,
        compress_level=3,
    )
    source = f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
    size = f'width="{image.width}" height="{image.height}"'
    return f'<img class="{name}" alt="{text}" {size} loading="lazy" src="{source}">'
