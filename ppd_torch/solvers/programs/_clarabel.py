"""Sparse programs, handed item by item to Clarabel (Goulart and Chen, 2024) on the CPU."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppd_torch.solvers._equilibration import Entries, diagonal_entries, joined_entries, on_host
from ppd_torch.solvers.programs._sparse_program import SparseProgram
from ppd_torch.solvers.programs._units import program_units

NO_BOUND = 1e20  # What the files of the field write for infinity.
ACCURACY = 1e-12  # The last iterations gain two digits each, so they cost little.
UTMOST = 1e-15
MOST_FILL = 50_000_000  # Entries of a factor.
LIGHT_FILL = 8  # Up to this many for each entry of the matrix, a run takes linear time.
SECONDS_PER_OPERATION = 2e-9  # Of a factorisation, over all iterations of a run.
UPDATE = 4e-4, 1e-8  # The seconds of a cheap update: overhead, and for each entry of the matrix.


class Outcome(NamedTuple):
    """For each item: x, the multipliers y of the rows, and what Clarabel believes of them.

    If it found a contradiction, y shows how the rows combine to it.
    """

    x: Tensor
    y: Tensor
    is_solved: Tensor
    is_infeasible: Tensor
    is_unbounded: Tensor


class ClarabelSolver:
    """A batch of programs in the units of `program_units`, which replace Clarabel's own scaling.

    The bounds on x become further rows, and each row has two sides: Ax ≤ upper and -Ax ≤ -lower.
    """

    def __init__(self, program: SparseProgram) -> None:
        P, A, q = program.P.on_host(), program.A.on_host(), on_host(program.q)
        lower, upper = (
            on_host(torch.cat(pair, 1)) for pair in zip(program.rows, program.unknowns, strict=True)
        )
        self.row_count = program.rows[0].shape[1]
        own = diagonal_entries(q.new_ones(1, q.shape[1]))
        A = joined_entries([A, own._replace(rows=own.rows + self.row_count)])
        b = torch.stack([upper, -lower], dim=1)
        is_equation = torch.stack([lower == upper, torch.zeros_like(lower, dtype=torch.bool)], 1)
        is_inequality = (b < NO_BOUND) & (lower != upper)[:, None]
        b = b.where(is_equation | is_inequality, 0)
        curved = (P.values * (P.rows == P.columns)).expand(len(q), -1)
        diagonal = torch.zeros_like(q).index_add(1, P.rows, curved).abs()
        self.units = rows, columns, size, cost = program_units(A, b, is_equation, q, diagonal)

        P = Entries(*(part[..., P.rows <= P.columns] for part in P))  # The upper triangle.
        self.P = P._replace(
            values=P.values * columns[:, P.rows] * columns[:, P.columns] * (size / cost)
        )
        self.A = A._replace(values=A.values * rows[:, A.rows] * columns[:, A.columns])
        self.q, self.b = q * columns / cost, b * (rows / size)[:, None]
        self.is_equation, self.is_inequality = is_equation.numpy(), is_inequality.numpy()
        self._first = self._prepared(0, ACCURACY)

    @property
    def cost(self) -> float:
        """How many cheap updates take as long as one item's run. Infinite if it is too large."""
        analysis = self._first[0].get_info().linsolver
        if analysis.nnzL > MOST_FILL:
            return math.inf
        if analysis.nnzL <= LIGHT_FILL * analysis.nnzA:
            return 0.0
        # Heavy fill ends in a dense block, whose factorisation takes nnzL^1.5 operations.
        return SECONDS_PER_OPERATION * analysis.nnzL**1.5 / (UPDATE[0] + UPDATE[1] * analysis.nnzA)

    def solve(self, accuracy: float = ACCURACY) -> Outcome:
        xs, ys, ends = [], [], []
        for item in range(len(self.q)):
            is_ready = item == 0 and accuracy == ACCURACY
            solver, rows, factors = self._first if is_ready else self._prepared(item, accuracy)
            found = solver.solve()
            xs.append(found.x)
            ys.append(np.bincount(rows, factors * np.array(found.z), self.b.shape[2]))
            ends.append(str(found.status).removeprefix("Almost"))
        is_solved, is_infeasible, is_unbounded = (
            torch.from_numpy(np.array(ends) == end)
            for end in ("Solved", "PrimalInfeasible", "DualInfeasible")
        )
        # Iterations only creep towards a solution that is zero. That is x if it is feasible and
        # nothing pulls it away, and y also whenever there is no objective.
        is_violated = (self.b < 0) | (torch.from_numpy(self.is_equation) & (self.b != 0))
        has_x = is_violated.flatten(1).any(1) | self.q.any(1)
        has_y = has_x & (self.q.any(1) | self.P.values.any(1) | is_infeasible)
        x = torch.from_numpy(np.array(xs)) * self.units.x * has_x[:, None]
        y = torch.from_numpy(np.array(ys)) * has_y[:, None]
        y = y.masked_fill(is_solved[:, None] & (y.abs() < accuracy), 0) * self.units.y
        return Outcome(x, y[:, : self.row_count], is_solved, is_infeasible, is_unbounded)

    def _prepared(self, item: int, accuracy: float) -> tuple[Any, np.ndarray, np.ndarray]:
        """Clarabel's solver for one item, with the row and the factor of each side that it got."""
        import clarabel  # It takes SciPy along, which would slow every import of the package.
        from scipy import sparse

        def matrix(entries: Entries, height: int) -> Any:
            places = entries.rows.numpy(), entries.columns.numpy()
            shape = height, self.q.shape[1]
            return sparse.csr_array((entries.values[item].numpy(), places), shape=shape)

        equations, inequalities = self.is_equation[item], self.is_inequality[item]
        sides, rows = np.concatenate([equations.nonzero(), inequalities.nonzero()], axis=1)
        b = self.b[item].numpy()[sides, rows]
        # Clarabel's tolerances are relative to the largest bound, so a loose one is scaled to 1.
        scale = 1 / np.where(inequalities[sides, rows], b.clip(min=1), 1)
        factors = np.where(sides == 0, scale, -scale)
        A = matrix(self.A, self.b.shape[2])[rows]
        A.data *= np.repeat(factors, np.diff(A.indptr))
        P = matrix(self.P, self.q.shape[1])
        P.eliminate_zeros()
        A.eliminate_zeros()
        cones = [clarabel.ZeroConeT(equations.sum()), clarabel.NonnegativeConeT(inequalities.sum())]

        settings = clarabel.DefaultSettings()
        settings.verbose = settings.equilibrate_enable = False
        settings.max_threads = torch.get_num_threads()
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
        settings.tol_infeas_rel = ACCURACY
        q = self.q[item].numpy()
        solver = clarabel.DefaultSolver(P.tocsc(), q, A.tocsc(), b * scale, cones, settings)
        return solver, rows, factors
