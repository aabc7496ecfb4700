"""Restore a batch of tiles, by a solver or by the trained network."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ppd_torch.imaging import smooth_form, split_form
from ppd_torch.operators._linalg import per_item
from ppd_torch.restore._clipping import saturated, with_noise_unclipped
from ppd_torch.restore._light import to_encoded, to_linear
from ppd_torch.restore._plan import Plan
from ppd_torch.restore._settings import Settings
from ppd_torch.solvers import ADMM, ChambollePock, Status, solve

TOLERANCE = 0.02
_OTHER_METHODS_UPDATES = 100
_CONSTRAINT_DELTA = 30.0


class Restored(NamedTuple):
    pictures: Tensor
    iterations: Tensor
    status: Tensor


def restore(
    observed: Tensor, mask: Tensor | None, kernel: Tensor, plans: Sequence[Plan], settings: Settings
) -> Restored:
    """`observed` is (B, C, H, W) in floating point, and is left as it is."""
    clipped = None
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
    return result._replace(pictures=to_encoded(pictures) if settings.linear_light else pictures)


def _by_solver(
    observed: Tensor,
    mask: Tensor | None,
    clipped: Tensor | None,
    kernel: Tensor,
    plans: Sequence[Plan],
    settings: Settings,
) -> Restored:
    weight, coarse_share, chroma, data_delta, prior_delta = observed.new_tensor(
        [plan.tuning._replace(weight=plan.tuning.weight / plan.scale) for plan in plans]
    ).T
    method = settings.method
    splits = method is None or isinstance(method, ADMM | ChambollePock) or settings.poisson
    form = partial(split_form, clipped=clipped, poisson=settings.poisson) if splits else smooth_form
    # Kernels that differ between channels do not commute with a change of colours.
    formulation = form(
        *(observed, kernel, weight, settings.prior, settings.boundary, mask),
        chroma=chroma if kernel.shape[1] == 1 else None,
        coarse_share=coarse_share,
    )
    budget = _OTHER_METHODS_UPDATES
    if method is None:
        constraints = settings.poisson + (settings.boundary not in ("unknown", "circular"))
        method = ADMM((data_delta, prior_delta, *[_CONSTRAINT_DELTA] * constraints), relaxation=1.8)
        budget = _planned_updates(kernel, settings, easy=not constraints and mask is None)
    result = solve(
        formulation.problem,
        method,
        formulation.start,
        max_iter=settings.iterations or budget,
        tol=0 if settings.iterations else TOLERANCE if settings.method is None else None,
    )
    return Restored(formulation.picture(result.x), result.iterations, result.status)


def _planned_updates(kernel: Tensor, settings: Settings, easy: bool) -> int:
    if not easy or settings.prior == "wavelet":
        return 40
    return 10 if max(kernel.shape[-2:]) <= 11 else 20


def _by_network(
    observed: Tensor, mask: Tensor | None, kernel: Tensor, plans: Sequence[Plan], boundary: str
) -> Restored:
    network = _network(observed.device)
    noise = observed.new_tensor([plan.network_noise for plan in plans]).float()
    pictures = network(observed.float(), kernel.float(), noise, boundary, mask).to(observed)
    # A picture without any variation has nothing to restore.
    flat = per_item(noise.new_tensor([p.limits.low == p.limits.high for p in plans]), observed)
    stages = torch.full((len(plans),), network.stages)
    return Restored(pictures * (1 - flat), stages, torch.full_like(stages, Status.CONVERGED))


@lru_cache
def _network(device: torch.device) -> nn.Module:
    from ppd_torch.nn import LearnedDeblur

    return LearnedDeblur.pretrained().to(device, torch.float32)
