"""Operators that keep some samples of their input and drop the rest."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_broadcast, check_count, check_input, data_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.items import item_maxima
from ppd_torch.operators._base import LinearOperator


class Mask(LinearOperator):
    """Multiplication by a mask, entry by entry. The output has the shape of the input.

    Args:
        mask: True or 1 where a sample is kept, and False or 0 where it is lost. Any real or
            complex factors will do, such as the sensitivity of a coil. It must broadcast against
            the input.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Mask
        >>> Mask([True, False, True])(torch.tensor([[1.0, 2.0, 3.0]]))
        tensor([[1., 0., 3.]])
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        super().__init__()
        hold(self, "mask", data_tensor(mask, "the mask"))

    def extra_repr(self) -> str:
        return str(tuple(self.mask.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._factors(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._factors(y).conj() * y

    def norm_bounds(self, like: Tensor) -> Tensor:
        return item_maxima(self._factors(like).abs(), like)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape

    def _factors(self, like: Tensor) -> Tensor:
        check_input(like, 0, self)
        message = f"a mask of shape {tuple(self.mask.shape)} must fit {tuple(like.shape)}"
        check_broadcast(self.mask.shape, like.shape, message)
        return self._once("factors", like, lambda: matched(self.mask, like))


class Subsample(LinearOperator):
    """Keeps every `factor`-th sample along each of the last `ndim` axes, without smoothing.

    For images this is `x[..., offset::factor, offset::factor]`. A camera with larger pixels is
    `Subsample(2) @ Blur(kernel)`.

    Args:
        factor: A whole number, or one for each axis.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        offset: The first sample that is kept, below `factor`; or one for each axis.
        input_shape: The lengths of the last `ndim` axes. The adjoint needs them only if they are
            not multiples of the factor.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Subsample
        >>> Subsample(2)(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 16, 24])
    """

    orthonormal_rows = True

    def __init__(
        self,
        factor: int | Sequence[int],
        ndim: int = 2,
        offset: int | Sequence[int] = 0,
        input_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        check_count(ndim, "ndim")
        self.trailing_axes = ndim
        self.factor = _for_each_axis(factor, ndim, "factor", least=1)
        self.offset = _for_each_axis(offset, ndim, "offset", least=0)
        if any(start >= stride for start, stride in zip(self.offset, self.factor, strict=True)):
            raise ValueError(f"the offset must be below the factor {factor}, not {offset}")
        if input_shape is not None:
            self.input_shape = _for_each_axis(input_shape, ndim, "input_shape", least=1)

    def extra_repr(self) -> str:
        return f"factor={self.factor}, offset={self.offset}"

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.trailing_axes, self)
        kept = x[self._index()]
        if (lengths := tuple(x.shape[-self.trailing_axes :])) != self._input_lengths(kept):
            raise ValueError(
                f"this Subsample takes axes of lengths {self._input_lengths(kept)}, not {lengths}; "
                f"pass input_shape={lengths}"
            )
        return kept

    def adjoint(self, y: Tensor) -> Tensor:
        check_input(y, self.trailing_axes, self)
        x = y.new_zeros(*y.shape[: -self.trailing_axes], *self._input_lengths(y))
        if (expected := x[self._index()].shape) != y.shape:
            raise ValueError(f"this Subsample gives {tuple(expected)}, not {tuple(y.shape)}")
        x[self._index()] = y
        return x

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self(torch.empty(input_shape, device="meta")).shape)

    def _index(self) -> tuple[Any, ...]:
        pairs = zip(self.offset, self.factor, strict=True)
        return ..., *(slice(start, None, stride) for start, stride in pairs)

    def _input_lengths(self, output: Tensor) -> tuple[int, ...]:
        pairs = zip(output.shape[-self.trailing_axes :], self.factor, strict=True)
        return self.input_shape or tuple(length * stride for length, stride in pairs)


def _for_each_axis(value: Any, ndim: int, name: str, least: int) -> tuple[int, ...]:
    values = tuple(value) if isinstance(value, Sequence) else (value,) * ndim
    if len(values) != ndim:
        raise ValueError(f"{name} needs one entry for each of {ndim} axes, not {value!r}")
    for entry in values:
        check_count(entry, name, least)
    return tuple(map(int, values))
