"""The operator interface, and the two simplest operators."""

from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ppd_torch.core.caching import Memoising
from ppd_torch.core.items import (
    item_maxima,
    item_norm,
    or_one,
    per_item,
    safe_divide,
    squared_modulus,
)
from ppd_torch.core.krylov import dense, largest_eigenvalue
from ppd_torch.core.old_pickles import RENAMED_OPERATOR_MEMBERS
from ppd_torch.core.precision import widest_dtype

MAGNITUDE_PROBES = 8
NORMS_PER_OCTAVE = 128  # Rounding an estimated norm up costs at most 0.5%.


class LinearOperator(Memoising):
    """A linear map A on the trailing axes of a tensor, with its adjoint A*.

    A subclass writes `forward` and `adjoint`. Operators combine as `A @ B`, `A + B`,
    `A - B` and `2 * A`. Everything else has a default that is always correct. Solvers choose
    their step from the structure that a subclass declares, through the attributes below and by
    overriding `gram`, `gram_spectrum`, `fourier_spectrum`, `gram_ceiling`, `norm_bounds`,
    `dense_matrices` or `magnitudes`. An argument `like` is a batch that stands for the input:
    only its shape, dtype and device count.

    Attributes:
        orthonormal_rows: AA* = I.
        orthonormal_columns: A*A = I.
        trailing_axes: How many trailing axes the operator acts on, or 0 if that is not fixed.
        input_shape: The lengths of those axes, if they are fixed.
        fourier_ndim: Spectra lie on the grid of `rfftn` over this many trailing axes.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import LinearOperator
        >>> class Reverse(LinearOperator):
        ...     orthonormal_rows = orthonormal_columns = True
        ...     def forward(self, x):
        ...         return x.flip(-1)
        ...     adjoint = forward
        >>> (2 * Reverse())(torch.tensor([1.0, 2.0]))
        tensor([4., 2.])
    """

    orthonormal_rows: bool = False
    orthonormal_columns: bool = False
    trailing_axes: int = 0
    input_shape: tuple[int, ...] | None = None
    fourier_ndim: int = 2
    _renamed_members = RENAMED_OPERATOR_MEMBERS

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """A*y, such that ⟨Ax, y⟩ = ⟨x, A*y⟩."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    @property
    def H(self) -> "LinearOperator":
        """The adjoint as an operator; `A.H.H is A`."""
        from ppd_torch.operators._algebra import Adjoint

        return Adjoint(self)

    def gram(self, x: Tensor) -> Tensor:
        """A*Ax."""
        return x if self.orthonormal_columns else self.adjoint(self(x))

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of A*A if it is diagonal in the Fourier basis, and otherwise None."""
        if self.orthonormal_columns:
            return like.new_ones(())
        spectrum = self.fourier_spectrum(like)
        return None if spectrum is None else squared_modulus(spectrum)

    def norm(self, input_shape: Sequence[int]) -> Tensor:
        """‖A‖ on inputs of this shape, or a bound from above, as a scalar tensor."""
        return self.item_norms(self._example(input_shape)).amax()

    def _example(self, input_shape: Sequence[int]) -> Tensor:
        held = next(chain(self.parameters(), self.buffers()), None)
        device = torch.device("cpu") if held is None else held.device
        return torch.zeros((), dtype=widest_dtype(device), device=device).expand(1, *input_shape)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one item's output. Override it to save the trial run."""
        with torch.no_grad():
            return tuple(self(self._example(input_shape)).shape[1:])

    def output_like(self, x: Tensor) -> Tensor:
        """Zeros in the shape of Ax, which take no memory."""
        shape = self._once("output", x, lambda: self.output_shape_for(tuple(x.shape[1:])))
        return x.new_zeros(()).expand(x.shape[0], *shape)

    def item_norms(self, like: Tensor) -> Tensor:
        """What `norm_bounds` gives, computed at most once in a solve."""
        if self.orthonormal_rows or self.orthonormal_columns:
            return like.new_ones(like.shape[0])
        return self._once("norms", like, lambda: self.norm_bounds(like))

    def norm_bounds(self, like: Tensor) -> Tensor:
        """An upper bound on ‖A‖ for each item, by default from the spectrum or by Lanczos."""
        spectrum = self.gram_spectrum(like)
        if spectrum is None:
            return self._once("gain", like, lambda: self._estimated_norms(like))
        return item_maxima(spectrum, like).sqrt()

    def _estimated_norms(self, like: Tensor) -> Tensor:
        """Lanczos' estimate, rounded up to a multiple of the gain on a fixed probe.

        That estimate has no usable derivative. The gain has one, and the multiple is locally
        constant, so step lengths that follow a learned operator are differentiated exactly.
        """
        probe = torch.randn(
            like.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu"
        )
        gain = item_norm(self((probe / probe.norm()).to(like).expand_as(like).contiguous()))
        with torch.no_grad():
            ratio = or_one(safe_divide(largest_eigenvalue(self.gram, like).sqrt(), gain))
            multiple = ((NORMS_PER_OCTAVE * ratio.log2()).ceil() / NORMS_PER_OCTAVE).exp2()
        return multiple * gain

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of A if it is diagonal in the Fourier basis, and otherwise None."""
        return None

    def is_fourier_diagonal(self, like: Tensor) -> bool:
        """Whether `gram_spectrum` has an answer. Override it to save computing that."""
        return self.gram_spectrum(like) is not None

    def gram_ceiling(self, like: Tensor) -> Tensor:
        """The spectrum of a Fourier-diagonal operator that is at least A*A."""
        spectrum = self.gram_spectrum(like)
        return per_item(self.item_norms(like), like) ** 2 if spectrum is None else spectrum

    def dense_matrices(self, like: Tensor) -> Tensor:
        """The matrices of A on flattened items, as (items or 1, outputs, inputs)."""
        return self._once("dense", like, lambda: dense(self, like))

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        """About |A||x|: the size of the terms in each entry of Ax (or A*x), before they cancel.

        Solvers judge each row against it. The default scrambles the signs of x with fixed random
        numbers and takes the root mean square of the outputs.
        """
        apply = self.adjoint if transposed else self
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(MAGNITUDE_PROBES, *x.shape[1:], generator=generator, device="cpu")
        squares = [apply(x * probe) ** 2 for probe in probes.to(x)]
        return torch.stack(squares).mean(0).sqrt()

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        from ppd_torch.operators._algebra import Composition

        return Composition(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from ppd_torch.operators._algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: float | Tensor) -> "LinearOperator":
        from ppd_torch.operators._algebra import Scaled

        return NotImplemented if isinstance(factor, LinearOperator) else Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes a NumPy scalar defer to __rmul__.

    def __truediv__(self, divisor: float | Tensor) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1.0


def check_operator(operator: object, name: str) -> LinearOperator:
    if not isinstance(operator, LinearOperator):
        raise TypeError(
            f"{name} must be a LinearOperator, not {type(operator).__name__}; "
            "wrap a matrix in Matrix and a kernel in Blur"
        )
    return operator


class Identity(LinearOperator):
    """Ix = x, on tensors of any shape.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Gradient, Identity, Stack
        >>> Stack([Identity(), Gradient()], (4, 4))(torch.rand(4, 4)).shape
        torch.Size([48])
    """

    orthonormal_rows = orthonormal_columns = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def fourier_spectrum(self, like: Tensor) -> Tensor:
        return like.new_ones(())

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return x.abs()

    def dense_matrices(self, like: Tensor) -> Tensor:
        return torch.eye(like[0].numel(), dtype=like.dtype, device=like.device)[None]


class ZeroOperator(LinearOperator):
    """The A of a problem that has none. It maps every x to zeros of the same shape."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def fourier_spectrum(self, like: Tensor) -> Tensor:
        return like.new_zeros(())

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self(x)

    def dense_matrices(self, like: Tensor) -> Tensor:
        return like.new_zeros(()).expand(1, like[0].numel(), like[0].numel())


def __getattr__(name: str) -> type:
    """Saved modules look for the compound operators in this module."""
    if name not in ("Adjoint", "Composition", "Scaled", "Sum"):
        raise AttributeError(name)
    from ppd_torch.operators import _algebra

    return getattr(_algebra, name)
