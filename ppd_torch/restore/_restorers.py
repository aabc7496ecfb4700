"""Restore a batch of tiles, by a solver or by the trained network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import per_item
from ppd_torch.imaging import Formulation, smooth_form, split_form
from ppd_torch.restore._clipping import saturated, solid_black, with_noise_unclipped
from ppd_torch.restore._light import to_encoded, to_linear
from ppd_torch.restore._plan import Plan
from ppd_torch.restore._settings import Settings
from ppd_torch.solvers import (
    ADMM,
    PPD,
    ChambollePock,
    Iteration,
    Luo,
    Result,
    SolveContext,
    Status,
    solve,
)

if TYPE_CHECKING:
    from ppd_torch.nn import LearnedDeblur

_TOLERANCE = 0.1  # A picture stops changing visibly long before its dual variable settles.
_MOST_UPDATES = 100
_STEP_ERROR = 3e-4  # per pixel, of the picture's range
_CONSTRAINT_DELTA = 30.0


class Restored(NamedTuple):
    pictures: Tensor
    iterations: Tensor
    status: Tensor


def restore(
    observed: Tensor, mask: Tensor | None, kernel: Tensor, plans: Sequence[Plan], settings: Settings
) -> Restored:
    """`observed` is (B, C, H, W) in floating point, and is left as it is."""
    given, clipped = observed, None
    black = None if settings.prior == "wavelet" else solid_black(observed, mask, plans)
    if settings.prior in ("frame", "tv") and not settings.poisson:
        clipped = saturated(observed, plans)
        observed = with_noise_unclipped(observed, plans)
    if settings.linear_light:
        observed = to_linear(observed)
    offset = per_item(observed.new_tensor([plan.offset for plan in plans]), observed)
    scale = per_item(observed.new_tensor([plan.scale for plan in plans]), observed)
    observed, kernel = (observed - offset).div_(scale), kernel.to(observed)
    if settings.prior == "learned":
        result = _by_network(observed, mask, kernel, plans, settings.boundary)
    else:
        result = _by_solver(observed, mask, clipped, kernel, plans, settings)
    pictures = torch.addcmul(offset, result.pictures, scale)
    if settings.poisson:
        pictures.clamp_(min=0)
    if settings.linear_light:
        pictures = to_encoded(pictures)
    return result._replace(pictures=pictures if black is None else given.where(black, pictures))


def _by_solver(
    observed: Tensor,
    mask: Tensor | None,
    clipped: Tensor | None,
    kernel: Tensor,
    plans: Sequence[Plan],
    settings: Settings,
) -> Restored:
    weight, coarse_share, chroma, *deltas, _ = observed.new_tensor(
        [plan.tuning._replace(weight=plan.tuning.weight / plan.scale) for plan in plans]
    ).T
    method = settings.method
    splits = method is None or isinstance(method, ADMM | ChambollePock) or settings.poisson
    form = partial(split_form, clipped=clipped, poisson=settings.poisson) if splits else smooth_form
    # Kernels that differ between channels do not commute with a change of colours.
    stated = form(
        *(observed, kernel, weight, settings.prior, settings.boundary, mask),
        chroma=chroma if kernel.shape[1] == 1 else None,
        coarse_share=coarse_share,
    )
    if method is None:
        result = _by_default_method(stated, deltas, plans[0].tuning.updates, mask, settings)
    else:
        # Steps without a closed form would otherwise be solved to rounding error, very slowly.
        closed = stated.problem.A.orthonormal_rows
        step_error = _STEP_ERROR * stated.start[0].numel() ** 0.5
        result = solve(
            *(stated.problem, method, stated.start),
            max_iter=settings.iterations or _MOST_UPDATES,
            tol=0 if settings.iterations else None,
            step="inner-loop" if isinstance(method, PPD | Luo) and not closed else None,
            inner_tol=lambda _: step_error,
        )
    return Restored(stated.picture(result.x), result.iterations, result.status)


@dataclass(frozen=True)
class _InRounds(ADMM):
    """ADMM that is first judged after the updates that should suffice, so tiles stop together."""

    updates: int = 10

    def _plan(self, setting: SolveContext) -> Iteration:
        plan = super()._plan(setting)
        # A picture that misses the tolerance then is seldom far from it.
        plan.step.first_check, plan.step.check_every = self.updates, max(self.updates // 2, 1)
        return plan


def _by_default_method(
    stated: Formulation, deltas: list[Tensor], updates: int, mask: Tensor | None, settings: Settings
) -> Result:
    constraints = settings.poisson + (settings.boundary not in ("unknown", "circular"))
    if constraints or mask is not None or settings.prior == "wavelet":
        updates += 20
    method = _InRounds(
        delta=(*deltas, *[_CONSTRAINT_DELTA] * constraints),
        relaxation=1.8,
        updates=settings.iterations or updates,
    )
    budget = settings.iterations or _MOST_UPDATES
    return solve(stated.problem, method, stated.start, max_iter=budget, tol=_TOLERANCE)


def _by_network(
    observed: Tensor, mask: Tensor | None, kernel: Tensor, plans: Sequence[Plan], boundary: str
) -> Restored:
    network = _network(observed.device)
    noise = observed.new_tensor([plan.network_noise for plan in plans]).float()
    pictures = network(observed.float(), kernel.float(), noise, boundary, mask).to(observed)
    # A picture without any variation has nothing to restore.
    flat = per_item(noise.new_tensor([p.limits.low == p.limits.high for p in plans]), observed)
    stages = torch.full((len(plans),), network.stages, device=observed.device)
    return Restored(pictures * (1 - flat), stages, torch.full_like(stages, Status.CONVERGED))


@lru_cache
def _network(device: torch.device) -> "LearnedDeblur":
    from ppd_torch.nn import LearnedDeblur

    return LearnedDeblur.pretrained().to(device, torch.float32)
