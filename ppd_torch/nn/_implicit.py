"""Any saddle point problem as a layer."""

import warnings
from contextlib import ExitStack
from itertools import chain

import torch
from torch import Tensor, nn

from ppd_torch.core.checks import check_count, check_positive
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_transformed
from ppd_torch.nn._arguments import without_autocast
from ppd_torch.nn._sensitivity import differentiable
from ppd_torch.solvers import Method, SaddleProblem, as_method, solve, starting_point


class ImplicitSolve(nn.Module):
    """The saddle point of a problem, differentiated through its optimality conditions.

    Every tensor in the problem that requires a gradient gets one. No iterate is kept: the
    backward pass solves one linear system by MINRES, so memory does not grow with the number of
    iterations. Either pass raises a `RuntimeWarning` that names the items for which it failed.
    Second derivatives are not available. Both passes compute in float32 at least, also under
    autocast.

    Args:
        method: What `solve` takes.
        tol: The relative residual that both passes reach: by default 1e-10 in float64, which
            is enough for `gradcheck`, and 1e-4 in float32.
        max_iter, backward_max_iter: The most iterations of each pass.

    Examples:
        >>> import torch
        >>> from ppd_torch import SaddleProblem
        >>> from ppd_torch.functions import L1, Linear
        >>> from ppd_torch.nn import ImplicitSolve
        >>> from ppd_torch.operators import Matrix
        >>> A, b = torch.randn(5, 9).double(), torch.randn(1, 5).double().requires_grad_()
        >>> x, y = ImplicitSolve()(SaddleProblem(Matrix(A), f=L1(), G=Linear(b)))
        >>> x.abs().sum().backward()  # b.grad is -y, the price of the constraint.
    """

    def __init__(
        self,
        method: Method | str | None = None,
        tol: float | None = None,
        max_iter: int = 20_000,
        backward_max_iter: int = 20_000,
    ) -> None:
        super().__init__()
        as_method(method)
        if tol is not None:
            check_positive(tol, "tol")
        check_count(max_iter, "max_iter")
        check_count(backward_max_iter, "backward_max_iter")
        self.method, self.tol = method, tol
        self.max_iter, self.backward_max_iter = max_iter, backward_max_iter

    def forward(
        self, problem: SaddleProblem, x0: Tensor | None = None, y0: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return (x, y). The arguments are those of `solve`; the start gets no gradient."""
        if not isinstance(problem, SaddleProblem):
            raise TypeError(f"ImplicitSolve takes a SaddleProblem, not {type(problem).__name__}")
        if is_transformed() or torch.compiler.is_exporting():
            raise RuntimeError(
                "ImplicitSolve reads values to decide when to stop, which torch.func and "
                "torch.export cannot follow; use backward() or torch.autograd.grad, and a batch in "
                "place of vmap (its items are independent), or use UnrolledPPD, or ImplicitDeblur "
                "with a kernel"
            )
        held = chain(problem.parameters(), problem.buffers())
        with ExitStack() as contexts:
            for like in {tensor.device: tensor for tensor in held}.values():
                contexts.enter_context(without_autocast(like))
            start, y = starting_point(problem, x0, y0)
        x = widened(start)
        x, y = self._attach(problem, *self._solve(problem, x, None if y is None else y.to(x)))
        return x.to(start.dtype), y.to(start.dtype)

    def _tolerance(self, like: Tensor) -> float:
        return self.tol or (1e-10 if like.dtype == torch.float64 else 1e-4)

    def _solve(self, problem: SaddleProblem, x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
        """The forward pass, which records nothing for autograd."""
        with torch.no_grad(), without_autocast(x):
            result = solve(problem, self.method, x, y, self.max_iter, self._tolerance(x))
            if failed := (~result.converged).nonzero()[:, 0].tolist():
                warnings.warn(
                    f"the forward solve failed for item(s) {failed}, so their results and "
                    f"gradients are inexact: {result.messages[failed[0]]}",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return result.x.detach(), result.y.detach()

    def _attach(self, problem: SaddleProblem, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Connect a solution to the tensors of its problem, so that gradients reach them."""
        with without_autocast(x):
            return differentiable(problem, x, y, self._tolerance(x), self.backward_max_iter)
