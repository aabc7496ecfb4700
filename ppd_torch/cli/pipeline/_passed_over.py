"""The files in a folder that look like inputs but are passed over."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from ppd_torch.cli._console import Remarks
from ppd_torch.cli.pipeline._records import Fingerprint, origin_of
from ppd_torch.datasets import format_of_name, missing_library


def earlier_results(root: Path, images: list[Path], remarks: Remarks) -> set[Path]:
    """The results in sub-folders of `root` that were made from other images under it.

    Results of images elsewhere are inputs like any other, as when `deblur` follows `degrade`.
    One result that is traced to its input gives its whole folder away, because the inputs of the
    others may have changed since.
    """
    recorded: dict[Path, dict[Path, Fingerprint]] = defaultdict(dict)
    for file in images:
        origin = origin_of(root / file) if file.parent != Path() else None
        if origin and origin.input and origin.input.stamp:
            recorded[file.parent][file] = origin.input
    if not recorded:
        return set()

    # An input is looked for by its size and time, or by its size and name if it has been copied.
    candidates = defaultdict(list)
    for image in images:
        with suppress(OSError):
            status = (root / image).stat()
            for clue in (status.st_mtime_ns, _stem(image)):
                candidates[status.st_size, clue].append(image)

    def is_traced(result: Path, source: Fingerprint) -> bool:
        size, time = source.stamp[:2]
        others = {*candidates[size, time], *candidates[size, _stem(result)]} - {result}
        with suppress(OSError):
            return any(source.fits(root / other) for other in others)
        return False

    folders = {f for f, files in recorded.items() if any(is_traced(*one) for one in files.items())}
    for folder in sorted(folder for folder in folders if folders.isdisjoint(folder.parents)):
        remarks.note(f"{root / folder}: the results of an earlier run are passed over")
    return {file for folder in folders for file in recorded[folder]}


def without_library(root: Path, images: list[Path], remarks: Remarks) -> set[Path]:
    """The images in formats whose library is not installed. Each format gets one note."""
    by_format = defaultdict(list)
    for image in images:
        by_format[format_of_name(image)].append(image)
    unreadable: set[Path] = set()
    for name, files in by_format.items():
        if name and (cause := missing_library(name)):
            others = f" and {len(files) - 1} more" if files[1:] else ""
            remarks.note(f"passed over {root / files[0]}{others}: {cause}")
            unreadable.update(files)
    return unreadable


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]
