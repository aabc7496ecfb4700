"""The operator interface, and the operators that its algebra produces."""

from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ppd_torch.core.caching import Memoising, hold
from ppd_torch.core.checks import real_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.fourier import ceiling_on_grid, spectrum_on_grid
from ppd_torch.core.items import is_uniform, item_maxima, per_item, squared_modulus
from ppd_torch.core.krylov import dense, largest_eigenvalue
from ppd_torch.core.old_pickles import RENAMED_OPERATOR_MEMBERS
from ppd_torch.core.precision import widest_dtype

MAGNITUDE_PROBES = 8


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

    Example:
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
        """A*y, such that <Ax, y> = <x, A*y>."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    @property
    def H(self) -> "LinearOperator":
        """The adjoint as an operator; `A.H.H is A`."""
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
            with torch.no_grad():
                return self._once("gain", like, lambda: largest_eigenvalue(self.gram, like)).sqrt()
        return item_maxima(spectrum, like).sqrt()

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
        return Composition(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: float | Tensor) -> "LinearOperator":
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
    """Ix = x, on tensors of any shape."""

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

    adjoint = forward

    def fourier_spectrum(self, like: Tensor) -> Tensor:
        return like.new_zeros(())

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self(x)

    def dense_matrices(self, like: Tensor) -> Tensor:
        return like.new_zeros(()).expand(1, like[0].numel(), like[0].numel())


class Compound(LinearOperator):
    """An operator that is built from others. Its spectra lie on the largest of their grids."""

    @property
    def fourier_ndim(self) -> int:  # type: ignore[override]
        return max(part.fourier_ndim for part in self._parts())

    def _parts(self) -> list[LinearOperator]:
        return [part for part in self.children() if isinstance(part, LinearOperator)]

    def _spectrum_of(self, part: LinearOperator, like: Tensor) -> Tensor | None:
        return spectrum_on_grid(part.fourier_spectrum(like), part.fourier_ndim, self.fourier_ndim)

    def _gram_spectrum_of(self, part: LinearOperator, like: Tensor) -> Tensor | None:
        return spectrum_on_grid(part.gram_spectrum(like), part.fourier_ndim, self.fourier_ndim)

    def _gram_ceiling_of(self, part: LinearOperator, like: Tensor) -> Tensor:
        return ceiling_on_grid(part.gram_ceiling(like), part.fourier_ndim, self.fourier_ndim)


class Adjoint(Compound):
    """`operator.H`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator
        self.orthonormal_rows = operator.orthonormal_columns
        self.orthonormal_columns = operator.orthonormal_rows

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    @property
    def H(self) -> LinearOperator:
        return self.operator

    def norm_bounds(self, like: Tensor) -> Tensor:
        return self.operator.item_norms(self(like))

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.operator.fourier_spectrum(like)
        return None if spectrum is None else spectrum.conj()

    def dense_matrices(self, like: Tensor) -> Tensor:
        return self.operator.dense_matrices(self(like)).mH

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self.operator.magnitudes(x, not transposed)


class Scaled(Compound):
    """`factor * operator`."""

    factor: Tensor

    def __init__(self, operator: LinearOperator, factor: float | Tensor) -> None:
        super().__init__()
        self.operator = operator
        self.trailing_axes, self.input_shape = operator.trailing_axes, operator.input_shape
        hold(self, "factor", real_tensor(factor, "the factor"))
        if self.factor.ndim:
            raise ValueError(f"an operator scales by one number, not {tuple(self.factor.shape)}")
        if not isinstance(factor, Tensor) and abs(factor) == 1:
            self.orthonormal_rows = operator.orthonormal_rows
            self.orthonormal_columns = operator.orthonormal_columns

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.operator.output_shape_for(input_shape)

    def _factor(self, like: Tensor) -> Tensor:
        return self._once("factor", like, lambda: matched(self.factor, like))

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x) * self._factor(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) * self._factor(y)

    def gram(self, x: Tensor) -> Tensor:
        return self.operator.gram(x) * self._factor(x) ** 2

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.operator.gram_spectrum(like)
        return None if spectrum is None else spectrum * self._factor(like) ** 2

    def norm_bounds(self, like: Tensor) -> Tensor:
        return self.operator.item_norms(like) * self._factor(like).abs()

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.operator.fourier_spectrum(like)
        return None if spectrum is None else spectrum * self._factor(like)

    def gram_ceiling(self, like: Tensor) -> Tensor:
        return self.operator.gram_ceiling(like) * self._factor(like) ** 2

    def dense_matrices(self, like: Tensor) -> Tensor:
        return self.operator.dense_matrices(like) * self._factor(like)

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self.operator.magnitudes(x, transposed) * self._factor(x).abs()


class Sum(Compound):
    """`first + second`."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.trailing_axes = max(first.trailing_axes, second.trailing_axes)
        self.input_shape = first.input_shape or second.input_shape

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:
            raise ValueError(
                f"cannot add operators that give shapes {tuple(first.shape)} and "
                f"{tuple(second.shape)}; use Stack to keep both"
            )
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.first.output_shape_for(input_shape)

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        first, second = self._spectrum_of(self.first, like), self._spectrum_of(self.second, like)
        return None if first is None or second is None else first + second


class Composition(Compound):
    """`outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.trailing_axes = inner.trailing_axes
        self.input_shape = inner.input_shape
        self.orthonormal_rows = outer.orthonormal_rows and inner.orthonormal_rows
        self.orthonormal_columns = outer.orthonormal_columns and inner.orthonormal_columns

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def gram(self, x: Tensor) -> Tensor:
        if self.outer.orthonormal_columns:
            return self.inner.gram(x)
        return self.inner.adjoint(self.outer.gram(self.inner(x)))

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        if self.outer.orthonormal_columns:
            return self._gram_spectrum_of(self.inner, like)
        inner = self._spectrum_of(self.inner, like)
        outer = None if inner is None else self._gram_spectrum_of(self.outer, like)
        return None if inner is None or outer is None else outer * squared_modulus(inner)

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self.outer.orthonormal_columns:
            return self.inner.item_norms(like)
        if self.inner.orthonormal_rows:
            return self.outer.item_norms(self.inner(like))
        return super().norm_bounds(like)

    def gram_ceiling(self, like: Tensor) -> Tensor:
        if self.outer.orthonormal_columns:
            return self._gram_ceiling_of(self.inner, like)
        if (spectrum := self._spectrum_of(self.inner, like)) is not None:
            return self._gram_ceiling_of(self.outer, like) * squared_modulus(spectrum)
        inner = self._gram_spectrum_of(self.inner, like)
        if inner is None or is_uniform(inner, like) or self.is_fourier_diagonal(like):
            return super().gram_ceiling(like)
        # After a blur, a mask or a subsampling cannot restore the frequencies that it damped.
        middle = self.inner.output_like(like)
        outer = self.outer.gram_ceiling(middle)
        if not is_uniform(outer, middle):
            return super().gram_ceiling(like)
        return per_item(item_maxima(outer, middle), like) * inner

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        inner = self._spectrum_of(self.inner, like)
        outer = None if inner is None else self._spectrum_of(self.outer, like)
        return None if inner is None or outer is None else outer * inner

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.outer.output_shape_for(self.inner.output_shape_for(input_shape))
