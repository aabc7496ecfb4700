"""What a problem demands of x, apart from its objective."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.items import dot, flat, item_norm, item_sum, per_item, safe_divide
from ppd_torch.functions import Function, Separable, Zero, added, summands
from ppd_torch.operators import Adjoint, LinearOperator, Stack
from ppd_torch.solvers._equilibration import Hessian, Units, equilibrate, find_entries
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.verdicts._domain import Domain

LEAST_FLOOR = 1e-7  # Of the typical entry, however small some bound may be.
NOISE = 1e-12  # A bound this far below the typical entry is a zero that was computed.
CANCELLATION = 1e-10  # How nearly a certificate's terms must cancel, if the data is exact enough.


@dataclass
class Constraints:
    """x ∈ unknowns, and Ax - offset - curvature w ∈ rows for some w.

    The Lagrangian has a finite maximum over y only where these hold. Those of the mirrored problem
    say in the same way for which y it has a finite minimum over x.
    """

    A: LinearOperator
    unknowns: Domain
    rows: Domain
    offset: Tensor
    curvature: Function
    like: Tensor

    @staticmethod
    def of(problem: SaddleProblem, like: Tensor) -> "Constraints":
        zero = problem.A.output_like(like)
        quadratic = [term for term in summands(problem.g) if term.is_quadratic]
        rest = added([term for term in summands(problem.g) if not term.is_quadratic])
        smooth = [*summands(problem.G), *quadratic]
        # A term with a minimum has zero among its gradients, so its slope need not be counted.
        offset = added([term for term in smooth if not term.is_bounded_below]).gradient(zero)
        curvature = added([term for term in smooth if not term.is_affine])
        rows = Domain(rest.conjugate(), zero)
        return Constraints(problem.A, Domain(problem.f, like), rows, offset, curvature, like)

    @staticmethod
    def of_dual(problem: SaddleProblem, like: Tensor) -> "Constraints":
        """What the problem demands of y. `like` is shaped as x."""
        y = torch.zeros_like(dual_like(problem, like))
        return Constraints.of(frozen(problem.mirrored(like)), y)

    def flattened(self) -> "Constraints":
        """The same without curvature, which must be quadratic: w joins x as a free unknown."""
        if self.curvature.is_zero:
            return self
        stack = Stack(
            [Adjoint(self.A, tuple(self.like.shape[1:])), Hessian(self.curvature)],
            self.offset.shape[1:],
        )
        like = torch.zeros_like(stack.output_like(self.offset))
        unknowns = Domain(Separable([self.unknowns.function, Zero()], stack), like)
        return Constraints(
            frozen(Adjoint(stack, stack.input_shape)),
            unknowns,
            self.rows,
            self.offset,
            Zero(),
            like,
        )

    @property
    def is_linear(self) -> bool:
        return self.rows.bounds is not None and self.unknowns.bounds is not None

    @cached_property
    def units(self) -> Units:
        """The pixels of an image share their unit. Each entry of a vector may have its own."""
        is_vector = self.like.ndim == 2 and self.is_linear
        if not is_vector or (entries := find_entries(self.A, self.like)) is None:
            ones = torch.ones_like(self.offset)
            norms = self.A.item_norms(self.like)
            rows = per_item(safe_divide(torch.ones_like(norms), norms, 1.0), ones) * ones
            return Units(rows, torch.ones_like(self.like))
        row_data, own_data = (torch.stack(data).amax(0) for data in self._data())
        rows, columns = equilibrate(
            entries, flat(row_data), [safe_divide(own_data.sign(), own_data)]
        )
        return Units(rows.reshape(self.offset.shape), columns)

    def _data(self) -> tuple[list[Tensor], list[Tensor]]:
        """The sizes of the bounds on Ax and on x, with zero for none."""
        rows = [bound + self.offset for bound in self.rows.bounds or ()] or [self.offset]
        own = self.unknowns.bounds or [torch.zeros_like(self.like)]
        return [b.nan_to_num(0, 0, 0).abs() for b in rows], [
            b.nan_to_num(0, 0, 0).abs() for b in own
        ]

    def sizes(self, x: Tensor, norm: Tensor, units: Units) -> Tensor:
        """|x| plus a floor, so that a row whose terms all vanish can be judged too.

        The floor is the typical entry of a vector of this `norm`, but no more than the smallest
        bound, since otherwise one huge entry would hide errors in all the others.
        """
        floor = norm / item_norm(units.columns)
        if x.ndim == 2:
            rows, own = self._data()
            data = [*(b * units.rows for b in rows), *(b / units.columns for b in own)]
            joined = torch.cat([flat(part) for part in data], dim=1)
            smallest = joined.masked_fill(joined <= NOISE * floor[:, None], math.inf).amin(1)
            floor = smallest.clamp(LEAST_FLOOR * floor, floor)
        return x.abs() + per_item(floor, x) * units.columns

    def violation(self, x: Tensor) -> Tensor:
        """The part of Ax - offset outside `rows`."""
        image = self.A(x) - self.offset
        return image - self.rows.project(image)

    def worst_violation(self, x: Tensor, sizes: Tensor) -> Tensor:
        """The largest violation of any row, relative to the size of that row's own terms."""
        violation = self.violation(x).abs()
        if not violation.any():
            return x.new_zeros(len(x))
        scale = self.A.magnitudes(sizes) + self.offset.abs()
        return flat(torch.where(violation == 0, 0, violation / scale)).amax(1)

    def is_refuted_by(self, multipliers: Tensor, x: Tensor, eps: float) -> Tensor:
        """Whether this combination of the rows contradicts itself, as in Farkas's lemma.

        Let r be the multipliers and n the part of -A*r along which `unknowns` ends. Every feasible
        point has ⟨r, Ax⟩ ≤ a and ⟨n, x⟩ ≤ b, for an a and a b that the two sets give. If A*r + n
        vanishes and a + b < 0, there is no such point. Each entry of A*r + n must vanish beside
        its own terms, so the test does not depend on units.

        Args:
            multipliers: Shaped as Ax.
            x: A point that violates the constraints as little as is known.
            eps: The relative precision of the data.
        """
        near = self.rows.project(self.A(x) - self.offset)
        r, row_point = self.rows.support(multipliers, near)
        pull = -self.A.adjoint(r)
        n, point = self.unknowns.support(pull, x)
        leftover, terms = (pull - n).abs(), self.A.magnitudes(r, transposed=True)
        noise = 16 * torch.finfo(x.dtype).eps * flat(terms * self.units.columns).amax(1)
        allowed = max(CANCELLATION, 100 * eps) * terms + per_item(noise, x) / self.units.columns
        margin = -dot(r, row_point + self.offset) - dot(n, point)
        rounding = dot(r.abs(), row_point.abs() + self.offset.abs()) + dot(
            terms, point.abs() * (n != 0)
        )
        doubt = 100 * eps * rounding + 10 * dot(leftover, x.abs())
        if not self.is_linear:  # A projection through a vanishing step errs by a tiny distance.
            doubt = doubt + 2.0**-50 * (item_sum(r.abs()) + item_sum(n.abs()))
        return flat(leftover <= allowed).all(1) & (margin > doubt)
