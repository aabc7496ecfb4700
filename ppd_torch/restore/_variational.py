"""Restoration by minimising likelihood + prior."""

from collections.abc import Sequence

from ppd_torch.imaging import Pixels, StatedProblem, state_problem
from ppd_torch.restore._model import ImageModel, Restored, joint_degradation, joint_parameters
from ppd_torch.restore._normalised import NormalisedRestorer
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.solvers import ADMM, PPD, ChambollePock, InRounds, Luo, Result, solve

_TOLERANCE = 0.1  # An image stops changing visibly long before its dual variable settles.
_MOST_UPDATES = 100
_EXTRA_UPDATES = 20  # Holes and constraints are the last things to settle.
_STEP_ERROR = 3e-4  # The error allowed in an inexact step, per pixel, over the image's range.
_RELAXATION = 1.8


class VariationalRestorer(NormalisedRestorer):
    """States the model as a saddle point problem, and hands it to `solve`."""

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        model, method = models[0], options.method
        split = method is None or isinstance(method, ADMM | ChambollePock)
        split = split or not model.likelihood.is_smooth
        observation = joint_degradation(models).observe(pixels, options.boundary, split)
        parameters = joint_parameters(models, pixels.values)
        stated = state_problem(observation, model.likelihood, model.prior, parameters, split)
        if method is None:
            has_holes = pixels.mask is not None and not model.masks_only_bars
            is_slow = len(stated.deltas) > 2 or has_holes or model.prior.is_slow
            updates = [m.parameters.updates + _EXTRA_UPDATES * is_slow for m in models]
            result = _by_default_method(stated, updates, options)
        else:
            result = _by_given_method(stated, options)
        return Restored(stated.image(result.x), result.iterations, result.status)


def _by_default_method(stated: StatedProblem, updates: list[int], options: DeblurOptions) -> Result:
    """ADMM that first tests convergence after each item's `updates` iterations.

    Most tiles pass that test, so they run equally long and their seams do not show.
    """
    admm = ADMM(delta=stated.deltas, relaxation=_RELAXATION)
    method = InRounds(admm, updates=options.iterations or updates)
    budget = options.iterations or _MOST_UPDATES
    return solve(stated.problem, method, stated.start, max_iter=budget, tol=_TOLERANCE)


def _by_given_method(stated: StatedProblem, options: DeblurOptions) -> Result:
    # Steps without a closed form would otherwise be solved to rounding error, very slowly.
    is_inexact = isinstance(options.method, PPD | Luo) and not stated.problem.A.orthonormal_rows
    step_error = _STEP_ERROR * stated.start[0].numel() ** 0.5
    return solve(
        *(stated.problem, options.method, stated.start),
        max_iter=options.iterations or _MOST_UPDATES,
        tol=0 if options.iterations else None,
        step="inner-loop" if is_inexact else None,
        inner_tol=lambda _: step_error,
    )
