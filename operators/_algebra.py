"""The operators that `A.H`, `2 * A`, `A + B` and `A @ B` produce."""

from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import real_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.fourier import ceiling_on_grid, spectrum_on_grid
from ppd_torch.core.items import is_uniform, item_maxima, per_item, squared_modulus
from ppd_torch.operators._base import LinearOperator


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
    """`operator.H`. `output_shape` is that of one item, and saves a trial run if it is known."""

    output_shape: tuple[int, ...] | None = None

    def __init__(
        self, operator: LinearOperator, output_shape: tuple[int, ...] | None = None
    ) -> None:
        super().__init__()
        self.operator, self.output_shape = operator, output_shape
        self.orthonormal_rows = operator.orthonormal_columns
        self.orthonormal_columns = operator.orthonormal_rows

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    @property
    def H(self) -> LinearOperator:
        return self.operator

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.output_shape or super().output_shape_for(input_shape)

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
