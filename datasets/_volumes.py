"""Group the pages of a stack into volumes, one for each channel and time point."""

from dataclasses import dataclass

import numpy as np

from ppd_torch.datasets._channels import Channel
from ppd_torch.datasets._pages import DecodedFile, Page, Place, VoxelSize


@dataclass(frozen=True)
class Volume:
    """The pages of one channel at one time, in the order of Z."""

    pages: list[Page]
    channel: int
    channels: int
    voxel_size: VoxelSize
    optics: Channel | None
    series: int

    def pixels(self) -> np.ndarray:
        """Return a (C, Z, Y, X) copy. C exceeds 1 only if a page has several samples, as in RGB."""
        return np.stack([np.moveaxis(page.pixels, 2, 0) for page in self.pages], axis=1)


def volumes(decoded: DecodedFile) -> list[Volume]:
    """Return volumes that cover each main page once, ordered by series, time and channel.

    Where a file names no axes, its pages of one size and type count as steps along Z.
    """
    groups: dict[tuple[object, ...], list[tuple[Place, Page]]] = {}
    placed = [(page.place or Place(), page) for page in decoded.main_pages]
    for place, page in sorted(placed, key=lambda pair: pair[0][:4]):
        key = (place[:3], page.pixels.shape, page.pixels.dtype)
        groups.setdefault(key, []).append((place, page))
    stacks = ((group[0][0], [page for _, page in group]) for group in groups.values())
    return [
        Volume(pages, at.channel, at.channels, at.voxel_size, at.optics, at.series)
        for at, pages in stacks
    ]
