"""Simulated blur and noise, and batches of images of mixed sizes."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from ppd_torch.core.checks import check_count, check_input, non_negative_tensor


def add_noise(image: Tensor, noise: float, *key: object) -> Tensor:
    """Add white Gaussian noise that depends on `key` alone: not on the process, nor the device."""
    if not noise:
        return image
    seed = int.from_bytes(hashlib.sha256(ascii(key).encode()).digest()[:8], "little")
    draw = torch.randn(
        image.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32
    )
    return image.add(draw.to(image), alpha=noise)


class BlurredPairs(Dataset[tuple[Tensor, Tensor]]):
    """A dataset of (blurred, sharp) pairs, simulated from a dataset of sharp images.

    Each image is blurred and gets white Gaussian noise, and nothing is clipped. The noise depends
    only on `seed`, `epoch` and the index, so the pairs are the same in any order and with any
    number of DataLoader workers.

    Args:
        dataset: Items are float (C, H, W) tensors, or tuples that start with one.
        blur: An operator such as `GaussianBlur`, or None for noise alone.
        noise: The standard deviation of the noise.
        seed: Chooses the noise.

    Attributes:
        epoch: Set it before each pass to draw new noise. Persistent workers do not see a change.

    Examples:
        >>> import torch
        >>> from ppd_torch.datasets import BlurredPairs
        >>> from ppd_torch.operators import GaussianBlur
        >>> pairs = BlurredPairs([torch.rand(3, 32, 32)], GaussianBlur(9, 4.0), noise=0.01)
        >>> blurred, sharp = pairs[0]
    """

    def __init__(
        self,
        dataset: Any,
        blur: Callable[[Tensor], Tensor] | None,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        if blur is not None and not callable(blur):
            raise TypeError("blur must be an operator or None; wrap a kernel as Blur(kernel)")
        check_count(seed, "seed", least=0)
        self.dataset, self.blur = dataset, blur
        self.noise = float(non_negative_tensor(noise, "noise"))
        self.seed, self.epoch = int(seed), 0

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        index = range(len(self))[index]
        item = self.dataset[index]
        sharp = item[0] if isinstance(item, tuple | list) else item
        check_input(sharp, 2, self)
        with torch.no_grad():
            blurred = sharp.clone() if self.blur is None else self.blur(sharp)
            return add_noise(blurred, self.noise, self.seed, int(self.epoch), index), sharp


def pad_collate(items: Sequence[Tensor] | Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """Batch (C, H, W) images of mixed sizes, as the `collate_fn` of a DataLoader.

    Each image is extended downwards and to the right by repeating its edge. Grey images are
    repeated over the channels of the others.

    Args:
        items: The images of one batch, or tuples of images such as those of `BlurredPairs`.

    Returns:
        One (B, C, H, W) batch for each image of an item, then a (B, 1, H, W) mask that is true
        on the real pixels of the first: `images, mask`, or `blurred, sharp, mask` for pairs.

    Examples:
        >>> import torch
        >>> from ppd_torch.datasets import pad_collate
        >>> images, mask = pad_collate([torch.rand(1, 4, 6), torch.rand(3, 5, 5)])
        >>> images.shape
        torch.Size([2, 3, 5, 6])
    """
    columns = list(zip(*([i] if isinstance(i, Tensor) else i for i in items), strict=True))
    batches = [_pad_and_stack(column) for column in columns]
    mask = torch.zeros_like(batches[0][:, :1], dtype=torch.bool)
    for plane, image in zip(mask, columns[0], strict=True):
        plane[:, : image.shape[1], : image.shape[2]] = True
    return *batches, mask


def _pad_and_stack(images: Sequence[Tensor]) -> Tensor:
    if not all(isinstance(image, Tensor) and image.ndim == 3 for image in images):
        raise TypeError("pad_collate takes (C, H, W) tensors, or tuples of them")
    channels, height, width = (max(sides) for sides in zip(*(i.shape for i in images), strict=True))
    if any(len(image) not in (1, channels) for image in images):
        found = sorted({len(image) for image in images})
        raise ValueError(f"cannot batch images of {found} channels; read them with mode='rgb'")
    padded = []
    for image in images:
        rows = torch.arange(height).clamp(max=image.shape[1] - 1)
        columns = torch.arange(width).clamp(max=image.shape[2] - 1)
        padded.append(image[:, rows[:, None], columns].expand(channels, -1, -1))
    return torch.stack(padded)
