"""The step for any problem, by a primal-dual loop of its own."""

import torch
from torch import Tensor

from ppd_torch.core.items import broadcast_items, item_norm, per_item, select
from ppd_torch.solvers.steps._inexact import InexactStep
from ppd_torch.solvers.steps._step import Coefficients, Effort, State, blocks, spread

MAX_ITER = 20_000
CHECK_EVERY = 5
# With no tolerance given, a stiff step is solved as well as this many iterations allow.
AFFORDABLE, LEAST_REDUCTION = 500, 1e-3


class InnerLoop(InexactStep):
    """The step is a strongly monotone inclusion plus a skew one.

    In the metric of α/p and δ/q both halves have modulus one and A has the norm
    κ = √(pq/αδ) ‖A‖. Alternating proximal steps of length 1/κ, with extrapolation, then shrink
    the error by about 1 - 1/κ each. With a tolerance of zero the whole budget is run, unchecked.
    """

    def advance(self, state: State, c: Coefficients) -> State:
        A, f, g = self.problem.A, self.problem.f, self.problem.g
        x, y = state.x, state.y
        alpha, delta = broadcast_items(c.alpha, x), spread(A, c.delta, y)
        p, q = broadcast_items(c.p, x), broadcast_items(c.q, y)
        squared = sum(block.item_norms(x) ** 2 / value for block, value in blocks(A, c.delta))
        kappa = (c.p * c.q * squared / c.alpha).clamp(min=1e-6).sqrt()  # type: ignore[operator, union-attr]
        kx, ky = per_item(kappa, x), per_item(kappa, y)
        tau, sigma = 1 / (alpha * (1 + kx)), 1 / (delta * (1 + ky))

        pull, image = A.adjoint(y), A(x)
        x_centre = alpha * x - self.problem.F.gradient(x) + (p - 1) * pull
        y_centre = delta * y - self.problem.G.gradient(y) - (q - 1) * image
        terms = (
            item_norm(x / tau) + item_norm(p * pull) + item_norm(y / sigma) + item_norm(q * image)
        )

        if state.guess is not None:  # x + q dx and y + p dy settle long before x and y do.
            x, y = (
                x.lerp(state.guess[0], 1 / broadcast_items(c.q, x)),
                y.lerp(state.guess[1], 1 / broadcast_items(c.p, y)),
            )
            pull, image = A.adjoint(y), A(x)

        best, tolerance = None, None
        budget = self.limits.max_iter or MAX_ITER
        for count in range(1, budget + 1):
            x_next = f.prox(tau * (x_centre + alpha * kx * x - p * pull), tau)
            image_next = A(x_next)
            lead = ky / (1 + ky) * (image_next - image)
            y_next = g.prox(sigma * (y_centre + delta * ky * y + q * (image_next + lead)), sigma)
            pull_next = A.adjoint(y_next)
            if c.tolerance != 0 and ((count - 1) % CHECK_EVERY == 0 or count == budget):
                primal = item_norm(p * (pull_next - pull) - alpha * kx * (x_next - x)).detach()
                dual = item_norm(q * lead - delta * ky * (y_next - y)).detach()
                error = torch.maximum(primal, dual)
                if tolerance is None:
                    affordable = torch.exp(-AFFORDABLE / kappa.detach()).clamp(max=LEAST_REDUCTION)
                    tolerance = self._tolerance(c, error, terms)
                    if c.tolerance is None:
                        tolerance = torch.maximum(tolerance, affordable * error)
                effort = Effort(primal, dual, torch.full_like(error, count), error > tolerance)
                best = _update(best, x_next, y_next, effort)
                if not best[2].exhausted.any():
                    break
            x, y, image, pull = x_next, y_next, image_next, pull_next
        if best is None:
            return State(x, y)
        x, y, effort = best
        guess = state.x.lerp(x, broadcast_items(c.q, x)), state.y.lerp(y, broadcast_items(c.p, y))
        return State(x, y, effort=effort, guess=guess)


def _update(
    best: tuple[Tensor, Tensor, Effort] | None, x: Tensor, y: Tensor, effort: Effort
) -> tuple[Tensor, Tensor, Effort]:
    """Items that have met their tolerance keep what they had."""
    if best is None:
        return x, y, effort
    busy = best[2].exhausted
    efforts = (torch.where(busy, *pair) for pair in zip(effort, best[2], strict=True))
    return select(busy, x, best[0]), select(busy, y, best[1]), Effort(*efforts)
