"""Restoration by minimising likelihood + prior."""

import torch

from ppd_torch.core.items import safe_divide
from ppd_torch.core.pixels import masked
from ppd_torch.imaging import Likelihood, StatedProblem, state_problem
from ppd_torch.restore._model import Restored, Tiles
from ppd_torch.restore._settings import Settings
from ppd_torch.restore.solvers._normalised import NormalisedSolver
from ppd_torch.solvers import ADMM, PPD, ChambollePock, InRounds, Luo, Method, Result, solve

_TOLERANCE = 0.11  # An image stops changing visibly long before its dual variable settles.
_MOST_UPDATES = 100
_EXTRA_UPDATES = 20  # Holes and constraints are the last things to settle.
_STEP_ERROR = 3e-4  # The error allowed in an inexact step, per pixel, over the image's range.
_RELAXATION, _DAMPING = 1.85, 0.3


class VariationalSolver(NormalisedSolver):
    """States the model as a saddle point problem, and hands it to `solve`."""

    def solve(self, tiles: Tiles) -> Restored:
        model, forward = tiles.models[0], tiles.forward
        method = model.settings.method
        split = is_split(method, model.likelihood)
        observation = forward.observe(tiles.pixels, tiles.boundary, split)
        stated = state_problem(observation, model.likelihood, model.prior, tiles.parameters, split)
        if method is None:
            has_holes = tiles.pixels.mask is not None and not model.masks_only_paint
            is_slow = len(stated.deltas) > 2 or has_holes or model.prior.is_slow
            updates = [m.parameters.updates + _EXTRA_UPDATES * is_slow for m in tiles.models]
            result = _by_default_method(stated, updates, model.settings)
        else:
            result = by_given_method(stated, model.settings)
        scene = stated.colours.undo(result.x)
        predicted = forward.recorded(observation.predicted(scene))
        return Restored(stated.grid.crop(scene), predicted, result.iterations, result.status)


class FluxKeepingSolver(VariationalSolver):
    """Scales each channel of the minimiser by the factor that the counts make most likely.

    A norm R is lowered by dimming the scene, so the minimiser of a Poisson likelihood plus
    weight · R explains fewer photons than were counted: exactly weight · R(x) fewer. In a dim
    image that is a large share of them.
    """

    keeps_black = False  # An area without counts has its share of the light.

    def solve(self, tiles: Tiles) -> Restored:
        result, (values, mask) = super().solve(tiles), tiles.pixels[:2]
        both = masked(torch.stack([values, result.predicted.clamp(min=0)]), mask, 0.0)
        counted, expected = both.sum(tuple(range(3, both.ndim)), keepdim=True)
        factor = safe_divide(counted, expected, 1.0)
        return result._replace(images=result.images * factor, predicted=result.predicted * factor)


def is_split(method: Method | None, likelihood: Likelihood) -> bool:
    """Whether the data term is to be a block of A. Otherwise it is the smooth F of the paper."""
    return method is None or isinstance(method, ADMM | ChambollePock) or not likelihood.is_smooth


def _by_default_method(stated: StatedProblem, updates: list[int], settings: Settings) -> Result:
    """ADMM that first tests convergence after each item's `updates` iterations.

    Most tiles pass that test, so they run equally long and their seams do not show.
    """
    admm = ADMM(delta=stated.deltas, relaxation=_RELAXATION)
    method = InRounds(admm, settings.iterations or updates, _DAMPING)
    budget = settings.iterations or _MOST_UPDATES
    return solve(stated.problem, method, stated.start, max_iter=budget, tol=_TOLERANCE)


def by_given_method(
    stated: StatedProblem, settings: Settings, most: int = _MOST_UPDATES, tol: float | None = None
) -> Result:
    """Run the user's method: for `iterations` updates if that is given, and else up to `most`."""
    # Steps without a closed form would otherwise be solved to rounding error, very slowly.
    is_inexact = isinstance(settings.method, PPD | Luo) and not stated.problem.A.orthonormal_rows
    step_error = _STEP_ERROR * stated.start[0].numel() ** 0.5
    return solve(
        *(stated.problem, settings.method, stated.start),
        max_iter=settings.iterations or most,
        tol=0 if settings.iterations else tol,
        step="inner-loop" if is_inexact else None,
        inner_tol=lambda _: step_error,
    )
