"""A folder of image files as a dataset."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor
from torchvision.datasets import VisionDataset

from ppd_torch.datasets._listing import NO_IMAGES, list_folder
from ppd_torch.datasets._tensors import check_mode, read_image
from ppd_torch.datasets.formats.registry import format_of_name, missing_library


class ImageFiles(VisionDataset):
    """The image files of a folder and its sub-folders, in order of name.

    Each item is the float (C, H, W) tensor of `read_image`, passed through `transform`. Hidden
    files and files of other types are left out. So are files whose extra is not installed, with
    a warning.

    Args:
        root: The folder.
        transform: Applied to each tensor.
        mode: "gray" or "rgb" to give all items the same channels, as in `read_image`.

    Attributes:
        paths: The file of each item.

    Examples:
        >>> import torch
        >>> from ppd_torch.datasets import ImageFiles, write_image
        >>> write_image("photos/a.png", torch.rand(1, 4, 6))
        >>> ImageFiles("photos", mode="rgb")[0].shape
        torch.Size([3, 4, 6])
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        transform: Callable[[Tensor], Any] | None = None,
        *,
        mode: str | None = None,
    ) -> None:
        folder = Path(root).expanduser()
        super().__init__(folder, transform=transform)
        check_mode(mode)
        self.mode = mode
        self.paths = self._find(folder)

    def _find(self, folder: Path) -> list[Path]:
        if not folder.is_dir():
            raise FileNotFoundError(f"there is no folder {folder}")
        listing = list_folder(folder)
        if listing.unreadable:
            raise listing.unreadable[0][1]
        obstacles = {path: missing_library(format_of_name(path) or "") for path in listing.images}
        for obstacle in dict.fromkeys(filter(None, obstacles.values())):
            warnings.warn(f"some files in {folder} are left out: {obstacle}", stacklevel=3)
        paths = [folder / path for path, obstacle in obstacles.items() if obstacle is None]
        if not paths:
            raise FileNotFoundError(f"{folder} {NO_IMAGES}")
        return paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Any:
        image = read_image(self.paths[index], self.mode)
        return image if self.transform is None else self.transform(image)
