"""ADMM on a stack in which some blocks are not diagonal in the Fourier basis."""

from torch import Tensor

from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.items import dot, item_sum
from ppd_torch.operators import LinearOperator
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.steps._exact import Explicit, splitting_residual
from ppd_torch.solvers.steps._step import Coefficients, State, blocks, spread


class Linearised(Explicit):
    """`Splitting` where α holds a Fourier-diagonal ceiling S in place of some block's A*A.

    This is ADMM proper on a stack with one more block B, for which B*B = S - A*A and whose dual
    variable is always zero. That block adds ‖B dx‖² / δ to the error of `Splitting`.
    """

    def residual(self, state: State, c: Coefficients, kkt: Residual) -> Tensor:
        assert state.previous is not None
        A, (x, y) = self.problem.A, state.previous
        delta, dx = spread(A, c.delta, y), state.x - x
        error = item_sum(delta * (state.y - y - A(dx) / delta) ** 2)
        for block, own in blocks(A, c.delta):
            if not block.is_fourier_diagonal(x):
                error = error + slack(block, dx) / own
        return splitting_residual(
            error, item_sum(delta * state.y**2), item_sum(A(state.x) ** 2 / delta)
        )


def slack(operator: LinearOperator, v: Tensor) -> Tensor:
    """<v, (S - A*A) v> for each item, where S is the operator's `gram_ceiling`."""
    ceiling = fourier_multiply(v, operator.gram_ceiling(v), operator.fourier_ndim)
    return (dot(v, ceiling) - item_sum(operator(v) ** 2)).clamp(min=0)
