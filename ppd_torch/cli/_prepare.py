"""The start of each command that takes files: all that can be checked and read without torch.

Importing torch takes seconds, and a mistyped command should not wait for that.
"""

import gc
import hashlib
import sys
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ppd_torch.cli._combinations import flag
from ppd_torch.cli._console import Remarks, UsageError
from ppd_torch.cli._mask import read_mask
from ppd_torch.cli.kernels._files import KernelFile, read_kernel
from ppd_torch.cli.pipeline._access import check_access
from ppd_torch.cli.pipeline._jobs import list_jobs
from ppd_torch.cli.pipeline._open_files import FileOptions
from ppd_torch.cli.pipeline._optics import OpticsFlags
from ppd_torch.cli.pipeline._records import claim
from ppd_torch.cli.pipeline._report import check_report_path
from ppd_torch.datasets import WRITABLE, Limits, format_of_name

# Every other option decides what a result looks like, so a change to it redoes the result.
_INCIDENTAL = {
    *("input", "output", "overwrite", "report", "preview", "gallery", "save_psf", "save_residual"),
    *("device", "memory", "max_megapixels", "max_pages", "verbose", "scheduler"),
}


def run(options: Namespace) -> int:
    remarks = Remarks(bool(options.verbose))
    listed = list_jobs(options, remarks)
    _check_other_outputs(options)
    limits = Limits(options.max_megapixels, options.max_pages, "--max-megapixels", "--max-pages")
    kernel = read_kernel(options.psf, remarks.warn) if options.psf else None
    mask = read_mask(options.mask, limits) if options.mask else None
    files = FileOptions(
        _settings(options, kernel, mask),
        limits,
        options.depth,
        mask,
        bool(options.overwrite),
        as_volumes=bool(
            options.widefield or options.confocal or (kernel and kernel.layout == "volume")
        ),
        scale=options.scale or 1,
        optics=OpticsFlags.of(options),
    )
    check_access(listed, options, files.settings)
    _import_torch()
    if options.command == "merge":
        from ppd_torch.cli import _merge

        return _merge.run(listed, kernel, options, files, remarks)
    from ppd_torch.cli._run import Run

    return Run(options, files, remarks).start(listed, kernel)


def _import_torch() -> None:
    """Import torch without garbage collection. Its many objects live for good anyway."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("torch")
        gc.freeze()
    finally:
        gc.enable()


def _check_other_outputs(options: Namespace) -> None:
    if options.report:
        check_report_path(options.report, options.overwrite)
    if options.preview and format_of_name(options.preview) not in WRITABLE:
        raise UsageError(f"--preview {options.preview}: name an image, such as sheet.png")
    if options.gallery and options.gallery.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--gallery {options.gallery}: name a page, such as gallery.html")
    for name in ("save_psf", "save_residual"):
        folder: Path | None = getattr(options, name)
        if folder and folder.exists() and not folder.is_dir():
            raise UsageError(f"{flag(name)} {folder} is a file; name a folder")
    if folder := options.save_residual:
        source, target = (Path(p).expanduser().resolve() for p in (options.input, options.output))
        if folder.resolve().is_relative_to(source) and not folder.resolve().is_relative_to(target):
            raise UsageError(
                f"--save-residual {folder} lies in IN, where the next run would restore its "
                "files; name a folder outside it"
            )
    for name in ("preview", "gallery"):
        path: Path | None = getattr(options, name)
        try:
            if path:
                claim(path, options.overwrite)
        except ValueError as error:
            raise UsageError(f"{flag(name)}: {error}") from None


def _settings(
    options: Namespace, kernel: KernelFile | None, mask: np.ndarray | None
) -> dict[str, Any]:
    """The options that were given, with a checksum in place of each file.

    Those that were not given are left out, so that a flag of a later release leaves the records
    of an earlier one valid.
    """
    values = vars(options) | {"psf": kernel and kernel.taps, "mask": mask}
    if kernel and kernel.layout != "plane":
        values |= {"psf_layout": kernel.layout, "psf_voxel_size": list(kernel.voxel_size)}
    settings = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            value = hashlib.sha256(str(value.shape).encode() + value.tobytes()).hexdigest()
        if name not in _INCIDENTAL and value is not None:
            settings[name] = value
    return settings
