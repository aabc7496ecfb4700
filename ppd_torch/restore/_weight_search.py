"""The weight of the prior for any operator, by cross-validation along a path of falling weights.

A fit that follows the noise in the measurements predicts new ones badly. How closely it follows
shows in a twin solve, whose measurements are nudged by random signs: the nudge that stays in the
misfit counts the measurements that the fit has left free. That gives Stein's unbiased risk
estimate if the noise is known, and generalised cross-validation if it is not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.core.items import dot, item_sum, select
from ppd_torch.estimate import white_noise
from ppd_torch.imaging import BuiltInPrior
from ppd_torch.restore._inverse_problem import RELAXATION, InverseProblem
from ppd_torch.solvers import ADMM, solve

_STAGES, _RATIO, _PATIENCE = 9, 3.0, 2
_HEAVIEST = 1.5  # This weight flattens nearly all detail, unless the noise is stronger still.
_STAGE_UPDATES = 14
_NUDGE = 0.01
_NUDGED_PIXELS, _MOST_TWINS = 2**15, 4  # A small image needs several twins for a steady count.


class Stage(NamedTuple):
    """One weight on the path, in the units of the `InverseProblem`. All but x and y are (B,).

    Attributes:
        misfit: ‖Ax - y‖², over the number of measurements.
        freedom: The share of the measurements that the fit leaves free, from 0 to 1.
    """

    weight: Tensor
    misfit: Tensor
    freedom: Tensor
    x: Tensor
    y: Tensor

    @property
    def noise(self) -> Tensor:
        """The standard deviation of the noise, if the misfit is all noise."""
        return (self.misfit / self.freedom).sqrt()


def weight_path(problem: InverseProblem, prior: BuiltInPrior) -> Iterator[Stage]:
    """Solve roughly for ever smaller weights, each time from the last solution."""
    items, count = len(problem.rows), item_sum(problem.measured)
    twins = min(math.ceil(_NUDGED_PIXELS / problem.guess[0, 0].numel()), _MOST_TWINS)
    signs = [white_noise(problem.rows, seed).sign() * problem.measured for seed in range(twins)]
    rows = torch.cat([problem.rows, *(problem.rows + _NUDGE * own for own in signs)])
    operator = problem.observation(rows, problem.colours(prior)).operator
    spread = (item_sum((problem.operator(problem.guess) - problem.rows) ** 2) / count).sqrt()
    weight, x, y = (3 * spread).clamp(min=_HEAVIEST), None, None
    for _ in range(_STAGES):
        stated = problem.state(prior, weight.repeat(1 + twins), rows)
        method, start = ADMM(stated.deltas, RELAXATION), stated.start if x is None else x
        result = solve(stated.problem, method, start, y, _STAGE_UPDATES, tol=0)
        x, y = result.x, result.y
        misfit, *nudged = (rows - operator(x)).split(items)
        stayed = [dot(twin - misfit, own) for twin, own in zip(nudged, signs, strict=True)]
        freedom = (torch.stack(stayed).mean(0) / (_NUDGE * count)).clamp(min=1e-6)
        yield Stage(weight, item_sum(misfit**2) / count, freedom, x[:items], y[:items])
        weight, y = weight / _RATIO, y / _RATIO


def search(
    problem: InverseProblem, prior: BuiltInPrior, noise: Tensor | None
) -> tuple[Tensor, Stage]:
    """Follow the path until the risk rises. Return the best weight, and the stage nearest to it."""
    path = weight_path(problem, prior)
    nearest = next(path)
    heaviest, risks = nearest.weight, risk(nearest, noise)[:, None]
    for stage in path:
        risks = torch.cat([risks, risk(stage, noise)[:, None]], 1)
        is_best = _first_minimum(risks) == risks.shape[1] - 1
        nearest = Stage(*(select(is_best, *pair) for pair in zip(stage, nearest, strict=True)))
        if (_failures(risks)[:, -1] >= _PATIENCE).all():
            break
    return best_weight(heaviest, risks, noise is not None), nearest


def risk(stage: Stage, noise: Tensor | None) -> Tensor:
    """The logarithm of the error with which the stage would predict new measurements."""
    tiny = torch.finfo(stage.misfit.dtype).tiny
    if noise is not None:
        return (stage.misfit + 2 * noise**2 * (1 - stage.freedom)).clamp(min=tiny).log()
    # The estimate levels off as the fit comes to interpolate, so a weight must lower it by a
    # margin to be preferred to a larger one.
    error = stage.misfit.clamp(min=tiny).log() - 2 * stage.freedom.log()
    return error - fitted("reconstruct")["search"]["margin"] * stage.weight.log()


def best_weight(heaviest: Tensor, risks: Tensor, knows_noise: bool) -> Tensor:
    """The weight at the first minimum of (B, stages) risks, between the stages by a parabola."""
    best, last = _first_minimum(risks), risks.shape[1] - 1
    before, at, after = (
        risks.gather(1, (best + step).clamp(0, last)[:, None])[:, 0] for step in (-1, 0, 1)
    )
    shift = ((before - after) / (2 * (before + after - 2 * at))).nan_to_num(0).clamp(-0.5, 0.5)
    factor = fitted("reconstruct")["search"]["known noise" if knows_noise else "unknown noise"]
    return factor * heaviest * _RATIO ** -(best + shift * ((best > 0) & (best < last)))


def _failures(risks: Tensor) -> Tensor:
    """How many stages, up to each one, have failed to lower the risk."""
    return (risks > risks.cummin(1).values).cumsum(1)


def _first_minimum(risks: Tensor) -> Tensor:
    """The best stage of each item, among those that it would have run if it were alone."""
    return risks.masked_fill(_failures(risks) >= _PATIENCE, torch.inf).argmin(1)
