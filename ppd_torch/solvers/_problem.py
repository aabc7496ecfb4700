"""The saddle point problem."""

from collections.abc import Sequence

from torch import Tensor

from ppd_torch.core.caching import Memoising
from ppd_torch.core.items import dot
from ppd_torch.functions import Function, Separable, Zero, added, summands
from ppd_torch.operators import Adjoint, LinearOperator, Stack, ZeroOperator, check_operator


class SaddleProblem(Memoising):
    """min over x, max over y of  f(x) + F(x) + ⟨Ax, y⟩ - g(y) - G(y), for each item of a batch.

    Args:
        A: The coupling operator, or None to minimise f + F alone.
        f, g: Convex functions with a prox. If A is a `Stack`, g may be a list with one
            function for each block. If f is a sum, its smooth terms join F, except for
            elementwise quadratics, which its prox can take.
        F, G: Convex functions with a Lipschitz gradient.

    Examples:
        >>> import torch
        >>> from ppd_torch import SaddleProblem
        >>> from ppd_torch.functions import L1, Linear, SquaredNorm
        >>> from ppd_torch.operators import Matrix
        >>> A, b = Matrix(torch.randn(20, 50)), torch.randn(1, 20)
        >>> constrained = SaddleProblem(A, f=L1(), G=Linear(b))  # min ‖x‖₁ with Ax = b
        >>> penalised = SaddleProblem(A, F=SquaredNorm(), g=L1().conjugate())  # ‖x‖²/2 + ‖Ax‖₁
    """

    def __init__(
        self,
        A: LinearOperator | None,
        f: Function | None = None,
        F: Function | None = None,
        g: Function | Sequence[Function | None] | None = None,
        G: Function | None = None,
    ) -> None:
        super().__init__()
        self.A = ZeroOperator() if A is None else check_operator(A, "A")
        if A is None and not all(h is None or getattr(h, "is_zero", False) for h in (g, G)):
            raise ValueError("g and G act on Ax, so they need an A; pass Identity() for x itself")
        f, F = _sorted_terms(_term(f, "f"), _term(F, "F"))
        if isinstance(g, Sequence):
            if not isinstance(A, Stack):
                raise TypeError("g can be a list only when A is a Stack, with a block for each")
            g = Separable([_proximable(block, "g") for block in g], A)
        self.f, self.F = _proximable(f, "f"), _smooth(F, "F")
        self.g, self.G = _proximable(g, "g"), _smooth(G, "G")

    @property
    def is_uncoupled(self) -> bool:
        """Whether the problem has no A."""
        return isinstance(self.A, ZeroOperator)

    @property
    def has_fixed_step(self) -> bool:
        """Whether some term's prox ignores its step, and so may belong to no convex function."""
        return any(isinstance(part, Function) and part.fixed_step for part in self.modules())

    @property
    def fourier_ndim(self) -> int:
        """How many trailing axes of x a Fourier-diagonal solve transforms."""
        return max(self.A.fourier_ndim, self.f.fourier_ndim, self.F.fourier_ndim)

    def lagrangian(self, x: Tensor, y: Tensor) -> Tensor:
        """The function above, with one value for each item."""
        coupling = dot(self.A(x), y)
        return self.f.value(x) + self.F.value(x) + coupling - self.g.value(y) - self.G.value(y)

    def mirrored(self, like: Tensor) -> "SaddleProblem":
        """The same problem with x and y exchanged. `like` has the shape of x."""
        A = -Adjoint(self.A, tuple(like.shape[1:]))
        return self.with_terms(A=A, f=self.g, F=self.G, g=self.f, G=self.F)

    def with_terms(self, **changes: object) -> "SaddleProblem":
        """A problem in which the named ones of A, f, F, g and G are replaced."""
        return SaddleProblem(**{**self._modules, **changes})  # type: ignore[arg-type]


def _sorted_terms(f: Function, F: Function) -> tuple[Function, Function]:
    """Move the terms of a sum that would make its prox iterate, and need not, from f to F."""
    terms = summands(f)
    moved = [h for h in terms if h.is_smooth and not (h.is_quadratic and h.is_elementwise)]
    if len(terms) < 2 or not moved:
        return f, F
    return added([h for h in terms if h not in moved]), added([F, *moved])


def _term(function: object, name: str) -> Function:
    if function is None:
        return Zero()
    if not isinstance(function, Function):
        raise TypeError(
            f"{name} must be a ppd_torch.functions.Function or None, not {type(function).__name__}"
        )
    return function


def _proximable(function: object, name: str) -> Function:
    term = _term(function, name)
    if not term.has_prox:
        raise ValueError(
            f"{name} is reached through its prox, and {term.display_name} has none; "
            f"write prox(v, step) for it, or pass a smooth function as {name.upper()}"
        )
    return term


def _smooth(function: object, name: str) -> Function:
    term = _term(function, name)
    if not term.is_smooth:
        raise ValueError(
            f"{name} needs a Lipschitz gradient, and {term.display_name} declares none; "
            f"pass it as {name.lower()}, or set its attribute `lipschitz`"
        )
    return term
