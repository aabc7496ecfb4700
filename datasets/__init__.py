"""Image files, folders of them, the SIPI database and simulated degradation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppd_torch.datasets._folder import ImageFiles
    from ppd_torch.datasets._pairs import BlurredPairs, pad_collate
    from ppd_torch.datasets._sipi import SIPI
    from ppd_torch.datasets._tensors import read_image, write_image

__all__ = ["SIPI", "BlurredPairs", "ImageFiles", "pad_collate", "read_image", "write_image"]

# Loaded on first use: torch and torchvision take seconds, which not every caller should pay.
_MODULES = {
    "SIPI": "_sipi",
    "BlurredPairs": "_pairs",
    "ImageFiles": "_folder",
    "pad_collate": "_pairs",
    "read_image": "_tensors",
    "write_image": "_tensors",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
