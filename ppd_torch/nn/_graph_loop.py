"""Repeated ADMM updates as one loop node of an exported graph.

Written out, the updates of the warm start would be most of the graph, and would take many
minutes to export. The body of `torch.while_loop` may fill no cache, and `RealArithmetic` does not
reach into it, so its filters are prepared beforehand.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import squared_modulus
from ppd_torch.core.torch_internals import is_exporting_to_onnx
from ppd_torch.nn._real_fourier import RealArithmetic
from ppd_torch.operators import LinearOperator
from ppd_torch.solvers import Coefficients, FourierAlpha, State, Step

_AXES = (-2, -1)


class CircularFilter(LinearOperator):
    """Multiplication by a spectrum on the grid of `rfft2(like)`."""

    trailing_axes = 2

    def __init__(self, spectrum: Any, like: Tensor) -> None:
        super().__init__()
        self.spectrum = spectrum
        self.matrices = RealArithmetic() if is_exporting_to_onnx() else None
        if self.matrices is not None:
            for side in like.shape[-2:]:
                self.matrices.of_length(side, like)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self.spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.spectrum.conj())

    def gram_spectrum(self, like: Tensor) -> Tensor:
        return squared_modulus(self.spectrum)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape

    def _filter(self, x: Tensor, spectrum: Any) -> Tensor:
        fft: Any = torch.fft if self.matrices is None else self.matrices
        # The tracer of the loop would take `*` for an operation on two tensors.
        return fft.irfftn(fft.rfftn(x, dim=_AXES).mul(spectrum), x.shape[-2:], _AXES)


class _PreparedAlpha(FourierAlpha):
    def __init__(self, alpha: FourierAlpha) -> None:
        self.inverse = CircularFilter(1 / alpha.spectrum, alpha.like)

    def solve(self, force: Tensor) -> Tensor:
        return self.inverse(force)


def repeat_in_graph(step: Step, c: Coefficients, x: Tensor, updates: int) -> Tensor:
    """The x after `updates` equal, relaxed steps from (x, 0), as `unroll` would give it."""
    assert isinstance(c.alpha, FourierAlpha)
    prepared = c._replace(alpha=_PreparedAlpha(c.alpha))

    def update(count: Tensor, _: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        state = step.advance(State(x, y), prepared)
        return count + 1, *(part.contiguous() for part in (state.x, *state.origin))

    x = x.contiguous()
    start = x.new_zeros((), dtype=torch.long), x.clone(), x, step.start(x, None).y
    with _static_sides():
        return torch.while_loop(lambda count, *_: count < updates, update, start)[1]


def _static_sides() -> AbstractContextManager[Any]:
    """Keep the loop's tracer from making sides of length 1 symbolic, which ends broadcasting."""
    if torch.compiler.is_dynamo_compiling():
        return nullcontext()
    return torch.compiler.config.patch(assume_static_by_default=True)  # type: ignore[attr-defined]
