"""Estimating the blur: for each image by itself, or once for a whole run."""

import base64
import io
import math
import zlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.cli._device import placed
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._open_files import FileOptions, read_items
from ppd_torch.cli.pipeline._records import finished
from ppd_torch.core.notes import Note
from ppd_torch.restore import BlurEstimate, KernelField, estimate_blur

# One blur for a run is estimated from at most this many images, or about this many samples.
_MOST_IMAGES, _MOST_SAMPLES = 8, 2 * 10**8


@dataclass(frozen=True)
class BlurSearch:
    """What --blur and --max-blur say about the blur to look for."""

    kind: str = "auto"
    max_size: int | None = None

    @classmethod
    def of(cls, options: Namespace) -> "BlurSearch":
        return cls(options.blur or cls.kind, options.max_blur)

    def argument_for(self, image: Tensor, mask: Tensor | None) -> Any:
        """The argument `psf` of `deblur` for a batch of one image."""
        if self == BlurSearch():
            return "auto"
        usable = None if mask is None else mask[0]
        return estimate_blur(image[0], self.kind, self.max_size, mask=usable)

    def shared_by(
        self, items: list[WorkItem], device: torch.device, may_vary: bool = False
    ) -> BlurEstimate:
        images = [placed(item.pixels, device).movedim(-1, 0) for item in items]
        masks = [item.usable for item in items]
        return estimate_blur(images, self.kind, self.max_size, mask=masks, may_vary=may_vary)


def common_blur(
    search: BlurSearch, jobs: list[FileJob], options: FileOptions, device: torch.device
) -> BlurEstimate | None:
    """The one estimate of --same-blur, or None if no file can be read.

    A run that is continued, or repeated with another --amount, takes it from a finished result.
    Estimating again could give another blur, because the files may not be the same.
    """
    for job in jobs:
        with suppress(OSError):
            origin = finished(job.source, job.target, options.settings, apart_from="amount")
            for record in origin.estimates.values() if origin else ():
                if record["kind"] != "none":  # A frame that was left alone did not get it.
                    return from_record(record)
    sample: list[WorkItem] = []
    for item in _items_from_all_over(jobs, options):
        sample.append(item)
        if len(sample) == _MOST_IMAGES or sum(each.pixels.size for each in sample) > _MOST_SAMPLES:
            break
    # A sharp frame would mislead the estimate. If all seem so, together they may yet show a blur.
    blurred = [item for item in sample if sample[1:] and _may_be_blurred(item, search, device)]
    return search.shared_by(blurred or sample, device) if sample else None


def _may_be_blurred(item: WorkItem, search: BlurSearch, device: torch.device) -> bool:
    own = search.shared_by([item], device)
    return own.kind != "none" or any(note.is_warning for note in own.notes)


def _items_from_all_over(jobs: list[FileJob], options: FileOptions) -> Iterator[WorkItem]:
    """Items of evenly spaced files first. A bad file is left to fail when its own turn comes."""
    stride = math.ceil(len(jobs) / _MOST_IMAGES)
    for job in (job for start in range(stride) for job in jobs[start::stride]):
        with suppress(OSError, ValueError, MemoryError):
            items = read_items(job.source, options) if job.source.is_file() else []
            items = [item for item in items if not item.traits.is_blank]
            # A lone stack gives several pages, and each file of a long run gives one.
            wanted = math.ceil(_MOST_IMAGES / len(jobs))
            yield from items[:: max(1, math.ceil(len(items) / wanted))]


def as_record(estimate: BlurEstimate) -> dict[str, Any]:
    """An estimate as JSON. Each tensor is a .npy file, compressed and in Base64."""
    field = estimate.field
    return {own.name: getattr(estimate, own.name) for own in fields(estimate)} | {
        "kernel": _encoded(estimate.kernel),
        "notes": [[note, note.is_warning, note.topic] for note in estimate.notes],
        "field": field and [_encoded(field.basis), _encoded(field.parts), *field[2:]],
    }


def from_record(record: dict[str, Any]) -> BlurEstimate:
    field = record.get("field")
    return replace(
        BlurEstimate(**record),
        kernel=_decoded(record["kernel"]),
        notes=tuple(Note(*note) for note in record["notes"]),
        field=field and KernelField(_decoded(field[0]), _decoded(field[1]), *field[2:]),
    )


def _encoded(values: Tensor) -> str:
    file = io.BytesIO()
    np.save(file, values.cpu().numpy())
    return base64.b64encode(zlib.compress(file.getvalue())).decode()


def _decoded(text: str) -> Tensor:
    return torch.from_numpy(np.load(io.BytesIO(zlib.decompress(base64.b64decode(text)))))
