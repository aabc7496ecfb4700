"""Image files, folders of them, the SIPI database and simulated degradation.

The names in `__all__` are public. The others are internal, and serve the command.
"""
# ruff: noqa: F401

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppd_torch.datasets._channels import Channel
    from ppd_torch.datasets._colour import to_gray, to_rgb
    from ppd_torch.datasets._convert import change_format
    from ppd_torch.datasets._files import (
        atomic_file,
        count_samples,
        decode,
        decoding,
        durable_file,
        encode,
        interpret,
        note_resizing,
        open_series,
        series_format,
    )
    from ppd_torch.datasets._folder import ImageFiles
    from ppd_torch.datasets._limits import ImageFileError, Limits
    from ppd_torch.datasets._listing import NO_IMAGES, list_folder
    from ppd_torch.datasets._pages import DecodedFile, Page
    from ppd_torch.datasets._pairs import BlurredPairs, add_noise, pad_collate
    from ppd_torch.datasets._results import back_to_counts, keep_pages, prepare_result, store_result
    from ppd_torch.datasets._samples import rescale, white
    from ppd_torch.datasets._series import Region, Series
    from ppd_torch.datasets._sipi import SIPI
    from ppd_torch.datasets._tensors import read_image, write_image
    from ppd_torch.datasets._volumes import Volume, volumes
    from ppd_torch.datasets.formats.registry import (
        DEPTHS,
        FORMATS,
        RESULT_FORMATS,
        WRITABLE,
        format_module,
        format_of_content,
        format_of_name,
        full_suffix,
        is_zarr,
        missing_library,
        result_format,
        with_format_suffix,
    )

__all__ = ["SIPI", "BlurredPairs", "ImageFiles", "pad_collate", "read_image", "write_image"]

# Each module is loaded when one of its names is first used. Importing torch takes seconds, and
# `ppd-torch --help` should not wait for it, nor for NumPy.
_NAMES = {
    "_channels": "Channel",
    "_colour": "to_gray to_rgb",
    "_convert": "change_format",
    "_files": (
        "atomic_file count_samples decode decoding durable_file encode interpret "
        "note_resizing open_series series_format"
    ),
    "_folder": "ImageFiles",
    "_limits": "ImageFileError Limits",
    "_listing": "NO_IMAGES list_folder",
    "_pages": "DecodedFile Page",
    "_pairs": "BlurredPairs add_noise pad_collate",
    "_results": "back_to_counts keep_pages prepare_result store_result",
    "_samples": "rescale white",
    "_series": "Region Series",
    "_sipi": "SIPI",
    "_tensors": "read_image write_image",
    "_volumes": "Volume volumes",
    "formats.registry": (
        "DEPTHS FORMATS RESULT_FORMATS WRITABLE format_module format_of_content format_of_name "
        "full_suffix is_zarr missing_library result_format with_format_suffix"
    ),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
