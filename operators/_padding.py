"""Extending an axis past its ends, and the adjoint of doing so."""

import torch
from torch import Tensor


def source_index(start: int, stop: int, size: int, boundary: str, device: torch.device) -> Tensor:
    """For each position from `start` to `stop`, the index of the sample that is copied there."""
    position = torch.arange(start, stop, device=device)
    if boundary == "circular":
        return position % size
    if boundary == "replicate" or size == 1:
        return position.clamp(0, size - 1)
    repeats_edge = int(boundary == "symmetric")
    period = 2 * (size - 1 + repeats_edge)
    position = position % period
    return torch.minimum(position, period - repeats_edge - position)


def pad(x: Tensor, dim: int, before: int, after: int, boundary: str) -> Tensor:
    """Add samples to both ends of the axis `dim`, counted from the back."""
    if before == after == 0:
        return x
    if boundary == "zeros":
        return torch.nn.functional.pad(x, (0, 0) * (-1 - dim) + (before, after))
    size = x.shape[dim]
    head = x.index_select(dim, source_index(-before, 0, size, boundary, x.device))
    tail = x.index_select(dim, source_index(size, size + after, size, boundary, x.device))
    return torch.cat([head, x, tail], dim)


def fold(y: Tensor, dim: int, before: int, after: int, boundary: str) -> Tensor:
    """The adjoint of `pad`: add each outer sample to the one that it copied."""
    size = y.shape[dim] - before - after
    head, x, tail = y.split([before, size, after], dim)
    if boundary == "zeros" or before == after == 0:
        return x
    x = x.index_add(dim, source_index(-before, 0, size, boundary, y.device), head)
    return x.index_add_(dim, source_index(size, size + after, size, boundary, y.device), tail)
