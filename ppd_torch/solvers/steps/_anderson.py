"""Anderson acceleration of the step with p = 0."""

import torch
from torch import Tensor

from ppd_torch.core.items import flat, item_norm, select
from ppd_torch.solvers.steps._exact import Explicit
from ppd_torch.solvers.steps._step import Coefficients, FourierAlpha, State, spread

FIRST_UPDATE = 40  # Easy problems end before this, and never pay for the memory.
STRIDE = 5  # Updates between extrapolations, which spreads their cost.
MEMORY = 8
MOST_ENTRIES = 2**23  # Of x and y together, over the whole batch.
TOLERATED_GROWTH = 2.0
PROMISING = 0.998  # The longest that the combined movement may be, as a share of the last one.


class Anderson(Explicit):
    """Every few updates, goes on from a combination of the points at which recent strides ended.

    The weights sum to one and make the same combination of those strides' movements as short as
    they can (Anderson, 1965). If the next stride then moves much farther, the run returns to where
    it would have been without the extrapolation.
    """

    check_every = 4 * STRIDE

    def advance(self, state: State, c: Coefficients) -> State:
        count, history = state.guess or (0, None)
        after = super().advance(state, c)
        count += 1
        if count >= FIRST_UPDATE and count % STRIDE == 0 and _can_accelerate(after):
            x, y = after.origin or (after.x, after.y)
            point = torch.cat([flat(x), flat(y)], dim=1)
            history = history or _History(point)
            if c is not history.coefficients:
                history.change_metric(c, self._metric(c, x, y))
            x_next, y_next = history.extrapolate(point).split([x[0].numel(), y[0].numel()], dim=1)
            after = after._replace(origin=(x_next.reshape(x.shape), y_next.reshape(y.shape)))
        return after._replace(guess=(count, history))

    def _metric(self, c: Coefficients, x: Tensor, y: Tensor) -> Tensor:
        """The roots of α and δ, which put the movements of x and y in the same units."""
        if isinstance(c.alpha, FourierAlpha):
            spectrum = c.alpha.spectrum
            alpha = flat(spectrum.expand(len(x), *spectrum.shape[1:])).mean(1)
        else:
            alpha = x.new_ones(len(x)) * c.alpha
        delta = torch.ones_like(y) * spread(self.problem.A, c.delta, y)
        return torch.cat([alpha[:, None].expand(-1, x[0].numel()), flat(delta)], dim=1).sqrt()


def _can_accelerate(state: State) -> bool:
    is_followed = state.x.requires_grad or state.y.requires_grad
    is_precise = state.x.dtype in (torch.float32, torch.float64)
    return is_precise and not is_followed and state.x.numel() + state.y.numel() <= MOST_ENTRIES


class _History:
    """The ends and the movements of each item's last strides, in a ring."""

    def __init__(self, point: Tensor) -> None:
        items, size = point.shape
        self.ends, self.movements = point.new_zeros(2, items, MEMORY, size)
        self.products = point.new_zeros(items, MEMORY, MEMORY)  # Between the movements.
        self.is_valid = torch.zeros_like(self.products[:, 0], dtype=torch.bool)
        self.start, self.slot = point, 0
        self.coefficients: Coefficients | None = None
        self.metric = torch.zeros_like(point)
        self.is_continued = self.is_valid[:, 0].clone()

    def change_metric(self, coefficients: Coefficients, metric: Tensor) -> None:
        """An item whose steps have changed follows another iteration, and forgets the old one."""
        self.is_continued = (metric == self.metric).all(1)
        self.coefficients, self.metric = coefficients, metric

    def extrapolate(self, end: Tensor) -> Tensor:
        last, slot = self.slot, (self.slot + 1) % MEMORY
        movement = self.metric * (end - self.start)
        limit = TOLERATED_GROWTH * self.products[:, last, last].sqrt()
        has_failed = self.is_continued & self.is_valid[:, last] & ~(item_norm(movement) <= limit)
        self.ends[:, slot], self.movements[:, slot] = end, movement
        products = (self.movements @ movement[..., None])[..., 0]
        self.products[:, slot], self.products[:, :, slot] = products, products
        self.is_valid[:, slot] = True
        self.is_valid &= (self.is_continued & ~has_failed)[:, None]

        weights = self._weights(slot)
        fallback = select(has_failed, self.ends[:, last], end)
        self.start = select(
            weights.sum(1).isfinite(), (weights[:, None] @ self.ends)[:, 0], fallback
        )
        self.slot, self.is_continued = slot, torch.ones_like(has_failed)
        return self.start

    def _weights(self, newest: int) -> Tensor:
        """NaN for an item without any valid stride."""
        valid, eps = self.is_valid, torch.finfo(self.products.dtype).eps
        products = self.products / self.products[:, newest, newest, None, None]
        products = torch.where(valid[:, None] & valid[..., None], products, 0)
        ridge = torch.where(valid, 1e-8 + 30 * eps * products.diagonal(0, 1, 2), 1)
        weights = torch.linalg.solve_ex(products + ridge.diag_embed(), valid.to(products))[0]
        weights = weights / weights.sum(1, keepdim=True)
        # While the iterates drift at a steady pace, a combination would only lead backwards.
        left = (weights[:, None] @ products @ weights[..., None])[:, 0]
        plain = torch.zeros_like(weights)
        plain[:, newest] = 1
        return torch.where(left > PROMISING**2, plain, weights)
