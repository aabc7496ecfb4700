"""A*A as one small matrix for each line of the image, where it does not mix the lines.

That is so in Cartesian MRI, which samples one direction in full. The matrices are found by
applying the operator, and then cost the same however many coils there are.
"""

import torch
from torch import Tensor

from ppd_torch.core.krylov import LinearMap
from ppd_torch.nn._arguments import without_autocast

MOST_ENTRIES = 2**24  # Beyond this, reading the matrices takes longer than transforms do.
AGREEMENT = 100  # In units of rounding error.


class LineGram:
    """The map that `gram` is if it mixes only the channels and the positions along `axis`."""

    def __init__(self, gram: LinearMap, like: Tensor, axis: int) -> None:
        self.axis, lines = axis, _lines(like, axis)
        self.shape = lines.shape[1:]
        count, (items, *_, channels, length) = self.shape[:-2].numel(), lines.shape
        size, rows = channels * length, []
        # An impulse stands in every line at once, and each item of the batch tries another place.
        impulses = torch.eye(size + items, size, dtype=like.dtype, device=like.device)
        for start in range(0, size, items):
            chunk = impulses[start : start + items, None].expand(-1, count, -1)
            rows.append(_lines(gram(self._image(chunk).contiguous()), axis).reshape(chunk.shape))
        self.matrices = torch.cat(rows)[:size].transpose(0, 1).contiguous()

    def __call__(self, x: Tensor) -> Tensor:
        lines = _lines(x, self.axis).reshape(len(x), len(self.matrices), -1)
        with without_autocast(x):
            return self._image((lines.transpose(0, 1) @ self.matrices).transpose(0, 1))

    def _image(self, lines: Tensor) -> Tensor:
        return lines.reshape(-1, *self.shape).movedim((-2, -1), (1, self.axis))


def find_line_gram(gram: LinearMap, probe: Tensor) -> LineGram | None:
    """None unless `gram` is such a map, and the same for all items. `probe` is white noise."""
    for axis in range(2, probe.ndim):
        if probe[0].numel() * probe.shape[1] * probe.shape[axis] > MOST_ENTRIES:
            continue
        # Such a map commutes with any change of the signs of whole lines.
        signs = probe[:1, :1].narrow(axis, 0, 1).sign()
        response = gram(probe)
        if _agree(gram(signs * probe), signs * response):
            found = LineGram(gram, probe, axis)
            return found if _agree(found(probe), response) else None
    return None


def _lines(x: Tensor, axis: int) -> Tensor:
    return x.movedim((1, axis), (-2, -1))


def _agree(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).norm() <= AGREEMENT * torch.finfo(first.dtype).eps * second.norm())
