"""Find the image files in a folder."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ppd_torch.datasets.formats.registry import TITLES, format_of_name, is_zarr

NO_IMAGES = f"holds no file in any of the formats {TITLES}"
# What operating systems and file servers leave in folders, besides names that start with a dot.
_CLUTTER = {
    "thumbs.db",
    "desktop.ini",
    "__macosx",
    "@eadir",
    "$recycle.bin",
    "system volume information",
    "lost+found",
}


@dataclass
class Listing:
    """What a folder holds, as sorted paths relative to it."""

    images: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)
    unreadable: list[tuple[Path, OSError]] = field(default_factory=list)


def list_folder(root: Path, leave_out: Callable[[Path], bool] = lambda folder: False) -> Listing:
    """List `root` and its sub-folders. Links are followed, but never round in a circle."""
    listing = Listing()

    def visit(folder: Path, ancestors: tuple[Path, ...]) -> None:
        try:
            with os.scandir(root / folder) as scan:
                entries = sorted(scan, key=lambda entry: entry.name)
        except OSError as error:
            listing.unreadable.append((folder, error))
            return
        for entry in entries:
            if entry.name.startswith(".") or entry.name.lower() in _CLUTTER:
                continue
            path = folder / entry.name
            if not os.path.isdir(entry):  # noqa: PTH112 - Path.is_dir can raise on a bad link.
                (listing.images if format_of_name(path) else listing.others).append(path)
                continue
            real = (root / path).resolve()
            if any(seen.is_relative_to(real) for seen in ancestors) or leave_out(real):
                continue
            if format_of_name(path) == "zarr" and is_zarr(root / path):
                listing.images.append(path)
            else:
                visit(path, (*ancestors, real))

    visit(Path(), (root.resolve(),))
    return listing
