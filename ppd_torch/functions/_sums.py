"""Sums of functions that still have a prox."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import cast

import torch
from torch import Tensor, nn

from ppd_torch.core.items import Scalar, broadcast_items, is_uniform
from ppd_torch.functions._base import Function
from ppd_torch.operators import Stack


class Separable(Function):
    """Σᵢ hᵢ(yᵢ) over the blocks of a stack. A step may differ from one block to the next."""

    def __init__(self, functions: Sequence[Function], stack: Stack) -> None:
        super().__init__()
        if len(functions) != len(stack.operators):
            raise ValueError(
                f"the Stack has {len(stack.operators)} blocks, but {len(functions)} functions "
                "were given; give one for each, or None"
            )
        self.functions = nn.ModuleList(functions)
        self._split, self._join, self._shapes = stack.split, stack.join, stack._shapes
        self.is_elementwise = all(function.is_elementwise for function in functions)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([h.value(part) for h, part in self._pairs(x)]).sum(0)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        triples = zip(self._pairs(v), self._steps(step), strict=True)
        return self._join([h.prox(part, broadcast_items(own, part)) for (h, part), own in triples])

    @property
    def _has_prox(self) -> bool:
        return all(function._has_prox for function in self._blocks())

    def conjugate_value(self, y: Tensor) -> Tensor:
        return torch.stack([h.conjugate().value(part) for h, part in self._pairs(y)]).sum(0)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        pairs = self._pairs(v)
        return self._join(
            [h.conjugate().prox(part, broadcast_items(step, part)) for h, part in pairs]
        )

    def _example(self) -> Tensor | None:
        for function, shape in zip(self._blocks(), self._shapes, strict=True):
            if (example := function._example()) is not None:
                items = len(example) if example.ndim > len(shape) else 1
                return example.new_zeros(()).expand(items, sum(map(math.prod, self._shapes)))
        return None

    def _blocks(self) -> Iterator[Function]:
        return cast(Iterator[Function], iter(self.functions))

    def _pairs(self, y: Tensor) -> Iterator[tuple[Function, Tensor]]:
        return zip(self._blocks(), self._split(y), strict=True)

    def _steps(self, step: Scalar) -> list[Scalar]:
        if not isinstance(step, Tensor) or step.ndim == 0 or step.shape[-1] == 1:
            return [step] * len(self._shapes)
        return [step[..., start] for start in [0, *accumulate(map(math.prod, self._shapes[:-1]))]]


class Tilted(Function):
    """h + Q, for a quadratic Q whose Hessian is a multiple of the identity."""

    def __init__(self, function: Function, quadratic: Function) -> None:
        super().__init__()
        self.function, self.quadratic = function, quadratic
        self.is_elementwise = function.is_elementwise

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(x) + self.quadratic.value(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        slope = self._once("slope", v, lambda: self.quadratic.gradient(torch.zeros_like(v)))
        damping = 1 + step * self._once("curvature", v, lambda: self.quadratic.hessian_ceiling(v))
        return self.function.prox((v - step * slope) / damping, step / damping)


def merged(proximable: Function, smooth: Function, like: Tensor) -> Function | None:
    """The sum as one function with a prox, if there is a formula for that."""
    if smooth.is_zero:
        return proximable
    if proximable.is_zero:
        return smooth if smooth._has_prox else None
    spectrum = smooth.hessian_spectrum(like)
    isotropic = spectrum is not None and is_uniform(spectrum, like)
    return Tilted(proximable, smooth) if isotropic else None
