"""One file on its way through the command: opened, changed page by page, and saved."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppd_torch.cli.pipeline._records import Fingerprint, publish
from ppd_torch.cli.pipeline._report import Outcome, summarise_pages
from ppd_torch.datasets import (
    Limits,
    Page,
    change_depth,
    change_format,
    decode,
    depth_of_name,
    encode,
    stored_dtype,
    white,
)


@dataclass(frozen=True)
class FileOptions:
    """How files are opened and saved."""

    settings: dict[str, Any]  # all that decides a result
    limits: Limits
    depth: str | None = None
    mask: np.ndarray | None = None
    overwrite: bool = False


@dataclass(eq=False)
class WorkItem:
    """A page to be changed."""

    document: "OpenFile"
    page: Page
    key: tuple[str, int]
    dtype: np.dtype  # to be stored in
    void: np.ndarray | None  # transparent or unmeasured pixels, which stay as they are
    usable: np.ndarray | None  # None stands for all
    changed: Callable[[], np.ndarray] | None = None  # gives the (C, H, W) result
    results: dict[str, Any] = field(default_factory=dict)


class OpenFile:
    def __init__(self, outcome: Outcome, rules: FileOptions) -> None:
        self.outcome, self.rules = outcome, rules
        self.sheets: list[WorkItem] = []
        self.error: Exception | None = None
        job = outcome.job
        with self._timed(), job.source.open("rb") as file:
            self._source = Fingerprint.of(file)
            decoded = decode(file, rules.limits)
            self.decoded = change_format(decoded, job.format or decoded.format)
            for index, page in enumerate(self.decoded.main_pages):
                self.sheets.append(self._prepare(page, (job.name, index)))

    def close(self) -> None:
        """Save the result, or raise what went wrong with a page."""
        # Sheets point back here, and such a cycle would hold the pixels until it is collected.
        sheets, self.sheets = self.sheets, []
        if self.error:
            raise self.error
        with self._timed():
            resized = [_take_result(sheet) for sheet in sheets]
            decoded = self.decoded
            if any(resized) and decoded.format == "tiff":  # Its tags may state the old size.
                decoded = change_format(replace(decoded, format=""), "tiff")
            results = summarise_pages([sheet.results for sheet in sheets], decoded.notes)
            rules, write = self.rules, lambda file: encode(file, decoded)
            target = self.outcome.job.target
            publish(target, write, rules.overwrite, self._source, rules.settings, results)
        self.outcome.results, self.outcome.status = results, "done"

    def _prepare(self, page: Page, key: tuple[str, int]) -> WorkItem:
        job, own = self.outcome.job, page.pixels.dtype
        depth = self.rules.depth or (depth_of_name(job.target, own) if job.format else None)
        dtype = stored_dtype(self.decoded, page, depth)
        if dtype.kind == "u" and own.kind != "u":
            _check_range(page.pixels)
        if dtype != own and (dtype.itemsize > own.itemsize or page.no_data is not None):
            change_depth(page, dtype)  # Before solving, so that the extra bits hold something.
        void = _void(page)
        usable = None if void is None else ~void
        if (mask := self.rules.mask) is not None:
            if mask.shape != page.pixels.shape[:2]:
                sizes = ["{1}x{0}".format(*array.shape) for array in (page.pixels, mask)]
                raise ValueError(
                    "it has {} pixels and the mask {}; give one of its size".format(*sizes)
                )
            usable = mask if usable is None else mask & usable
        return WorkItem(self, page, key, dtype, void, usable)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.outcome.seconds += time.perf_counter() - start


def _check_range(pixels: np.ndarray) -> None:
    top, sample = white(pixels.dtype), pixels[::4, ::4]
    if not np.isfinite(pixels).all():
        raise ValueError(
            "it has NaN or infinite pixels, which integers cannot hold; keep its depth"
        )
    if np.mean((sample < -0.25 * top) | (sample > 1.5 * top)) > 0.05:
        raise ValueError(
            f"its values span {pixels.min():g} to {pixels.max():g}, and the new depth holds "
            f"only 0 to {top}; keep its format and depth"
        )


def _void(page: Page) -> np.ndarray | None:
    masks = []
    if page.alpha is not None:
        masks.append(page.alpha == 0)
    if page.no_data is not None:
        masks.append((page.pixels == page.no_data).all(2))
    if page.pixels.dtype.kind == "f":
        masks.append(~np.isfinite(page.pixels).all(2))
    void = np.logical_or.reduce(masks)
    return void if void.any() else None


def _take_result(sheet: WorkItem) -> bool:
    """Put the result into the page. Return whether its size changed."""
    page, old = sheet.page, sheet.page.pixels
    if sheet.changed is not None:
        page.pixels = np.moveaxis(sheet.changed(), 0, 2)
        height, width, _ = page.pixels.shape  # The boundary "valid" takes a margin off.
        top, left = (old.shape[0] - height) // 2, (old.shape[1] - width) // 2
        window = np.s_[top : top + height, left : left + width]
        if page.alpha is not None:
            page.alpha = page.alpha[window]
        if sheet.void is not None:
            np.copyto(page.pixels, old[window], where=sheet.void[window][..., None])
        sheet.changed = None
    change_depth(page, sheet.dtype)
    return page.pixels.shape != old.shape
