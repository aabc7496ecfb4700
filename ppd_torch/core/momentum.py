"""Nesterov's momentum, with the gradient restart of O'Donoghue and Candès (2015)."""

import torch
from torch import Tensor

from ppd_torch.core.items import dot, per_item


def extrapolate(x: Tensor, before: Tensor, ahead: Tensor, age: Tensor) -> tuple[Tensor, Tensor]:
    """Choose where the next step starts, after a step from `ahead` has led from `before` to x.

    `age` counts each item's steps since its momentum last pointed uphill and was dropped. The new
    point and the new age are returned.
    """
    dx = x - before
    with torch.no_grad():
        age = (age + 1) * (dot(ahead - x, dx) <= 0)
    return x + per_item(age / (age + 3), x) * dx, age
