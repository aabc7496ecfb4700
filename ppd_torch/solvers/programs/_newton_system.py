"""The linear system of one interior point iteration."""

import torch
from torch import Tensor

from ppd_torch.core.items import dot, flat, item_norm, per_item, safe_divide
from ppd_torch.solvers.programs._program import Program

REGULARISATION = 1e-10
MOST_REFINEMENTS = 8
ACCURACY = 1e-10  # The relative residual at which refinement stops.


class NewtonSystem:
    """Solves, with ρ the regularisation and D = s / z on inequalities and 0 on equations,

        (P + ρ) dx + A*dz = first
        A dx - (D + ρ) dz = second

    Either dx or dz is eliminated, whichever leaves the smaller matrix. The ρ makes this the
    proximal point step of the other methods, and keeps redundant rows from making it singular.
    """

    def __init__(self, program: Program, ratio: Tensor) -> None:
        self.program, self.softness = program, ratio + REGULARISATION
        self.weights = program.is_present / self.softness
        self.row_weights = self.weights.sum(1)
        general, single = program.split(self.row_weights)
        diagonal = torch.full_like(program.q, REGULARISATION)
        diagonal = diagonal.index_add(1, program.columns, single * program.single**2)
        A, P = program.general, program.P
        self.eliminates_x = P.ndim == 2 and program.general_count < P.shape[1]
        if self.eliminates_x:
            self.inverse = 1 / (P + diagonal)
            matrix, diagonal = (
                A.weighted_grams(self.inverse, transposed=False),
                1 / general.clamp(min=1e-100),
            )
        else:
            matrix = A.weighted_grams(general, transposed=True)
            matrix, diagonal = (matrix, diagonal + P) if P.ndim == 2 else (matrix + P, diagonal)
        matrix.diagonal(0, 1, 2).add_(diagonal)
        self.factor = _cholesky(matrix)

    def solve(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """dx and dz. The elimination loses digits, which generalised conjugate residuals regain."""
        size, shape = first.shape[1], second.shape
        # Far from its bound, a row's equation only fixes a multiplier that is nearly zero.
        scale = torch.cat([torch.ones_like(first), flat(self.softness).clamp(min=1)], dim=1)

        def parts(v: Tensor) -> tuple[Tensor, Tensor]:
            return v[:, :size], v[:, size:].reshape(shape)

        left = _joined(first, second * self.program.is_present) / scale
        goal, solution = ACCURACY * item_norm(left), torch.zeros_like(left)
        earlier: list[tuple[Tensor, Tensor]] = []
        for _ in range(MOST_REFINEMENTS):
            active = item_norm(left) > goal
            if not active.any():
                break
            direction = _joined(*self._eliminate(*parts(left * scale)))
            image = _joined(*self._apply(*parts(direction))) / scale
            for old_direction, old_image in earlier:
                overlap = per_item(dot(image, old_image), left)
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            length = per_item(item_norm(image), left)
            direction, image = safe_divide(direction, length), safe_divide(image, length)
            step = per_item(active * dot(left, image), left)
            solution, left = solution + step * direction, left - step * image
            earlier.append((direction, image))
        return parts(solution)

    def _apply(self, dx: Tensor, dz: Tensor) -> tuple[Tensor, Tensor]:
        program = self.program
        first = program.curvature(dx) + REGULARISATION * dx + program.force(dz)
        return first, program.sides(dx) - self.softness * dz

    def _eliminate(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        program, weights, A = self.program, self.weights, self.program.general
        # The two sides of a row act as one, with dy = row_weights (A dx - target).
        pull = weights[:, 0] * second[:, 0] - weights[:, 1] * second[:, 1]
        general_pull, single_pull = program.split(pull)
        general_weights, single_weights = program.split(self.row_weights)
        first = first.index_add(1, program.columns, program.single * single_pull)
        if self.eliminates_x:
            target = safe_divide(general_pull, general_weights)
            general = self._substitute(A(self.inverse * first) - target)
            dx = self.inverse * (first - A.adjoint(general))
        else:
            dx = self._substitute(first + A.adjoint(general_pull))
            general = general_weights * A(dx) - general_pull
        single = single_weights * program.single * dx[:, program.columns] - single_pull
        dy = torch.cat([general, single], dim=1)
        shares = safe_divide(weights, self.row_weights[:, None])
        return dx, shares * (torch.stack([dy, -dy], 1) - weights.flip(1) * second.sum(1, True))

    def _substitute(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, rhs[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]


def _joined(x: Tensor, z: Tensor) -> Tensor:
    return torch.cat([x, flat(z)], dim=1)


def _cholesky(matrix: Tensor) -> Tensor:
    """Factorise, raising the diagonal by as little as it takes to outweigh rounding errors."""
    diagonal = matrix.diagonal(0, 1, 2)
    failed = torch.ones_like(diagonal[:, :1], dtype=torch.bool)
    for share in (1e-15, 1e-13, 1e-11, 1e-8):
        diagonal += share * diagonal * failed
        factor, info = torch.linalg.cholesky_ex(matrix)
        failed = info[:, None] > 0
        if not failed.any():
            break
    return factor
