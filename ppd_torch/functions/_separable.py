"""One function for each block of a stack."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ppd_torch.core.items import Scalar, broadcast_items, flat
from ppd_torch.functions._base import Bounds, Function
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
        self._split, self._join, self._shapes = stack.split, stack.join, stack.block_shapes
        self.is_elementwise = all(function.is_elementwise for function in functions)

    def blocks(self) -> Iterator[Function]:
        """The functions, in order."""
        return cast(Iterator[Function], iter(self.functions))

    @property
    def has_prox(self) -> bool:
        return all(h.has_prox for h in self.blocks())

    @property
    def is_finite_everywhere(self) -> bool:
        return all(h.is_finite_everywhere for h in self.blocks())

    @property
    def is_bounded_below(self) -> bool:  # type: ignore[override]
        return all(h.is_bounded_below for h in self.blocks())

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([h.value(part) for h, part in self.with_parts(x)]).sum(0)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        triples = zip(self.with_parts(v), self._steps(step), strict=True)
        return self._join([h.prox(part, _shaped(own, part)) for (h, part), own in triples])

    def conjugate(self) -> "Separable":
        twin = Separable.__new__(Separable)
        Function.__init__(twin)
        twin.functions = nn.ModuleList([h.conjugate() for h in self.blocks()])
        twin._split, twin._join, twin._shapes = self._split, self._join, self._shapes
        twin.is_elementwise = self.is_elementwise
        return twin

    def conjugate_value(self, y: Tensor) -> Tensor:
        return self.conjugate().value(y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.conjugate().prox(v, step)

    def project_to_domain(self, v: Tensor) -> Tensor:
        return self._join([h.project_to_domain(part) for h, part in self.with_parts(v)])

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        return self.joined_bounds(lambda h, part: h.indicator_bounds(part), like)

    def joined_bounds(
        self, find: Callable[[Function, Tensor], Bounds | None], like: Tensor
    ) -> Bounds | None:
        """The bounds that `find` gives for each block, end to end. None if a block has none."""
        found = [find(h, part) for h, part in self.with_parts(like)]
        boxes = [bounds for bounds in found if bounds is not None]
        if len(boxes) < len(found):
            return None
        return self._join([box[0] for box in boxes]), self._join([box[1] for box in boxes])

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds | None:
        return self.conjugate().indicator_bounds(like)

    def argument_example(self) -> Tensor | None:
        for function, shape in zip(self.blocks(), self._shapes, strict=True):
            if (example := function.argument_example()) is not None:
                items = len(example) if example.ndim > len(shape) else 1
                return example.new_zeros(()).expand(items, sum(map(math.prod, self._shapes)))
        return None

    def with_parts(self, y: Tensor) -> Iterator[tuple[Function, Tensor]]:
        """Each function with its block of y."""
        return zip(self.blocks(), self._split(y), strict=True)

    def _steps(self, step: Scalar) -> list[Scalar]:
        """Each block's share of the step. Only an elementwise one can use a step for each entry."""
        if not isinstance(step, Tensor) or step.ndim == 0 or step.shape[-1] == 1:
            return [step] * len(self._shapes)
        return [own if h.is_elementwise else flat(own)[:, 0] for h, own in self.with_parts(step)]


def _shaped(step: Scalar, part: Tensor) -> Scalar:
    has_entries = isinstance(step, Tensor) and step.shape[1:] == part.shape[1:]
    return step if has_entries else broadcast_items(step, part)
