"""The weight of the prior for any operator, by cross-validation along a path of falling weights.

A fit that follows the noise in the measurements predicts new ones badly. How closely it follows
shows in a twin solve, whose measurements are nudged by random signs: the nudge that stays in the
misfit counts the measurements that the fit has left free. That gives Stein's unbiased risk
estimate if the noise is known, and cross-validation if it is not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ppd_torch.core.constants import fitted
from ppd_torch.core.items import dot, item_sum, safe_divide, select
from ppd_torch.estimate import white_noise
from ppd_torch.imaging import BuiltInPrior
from ppd_torch.restore._inverse_problem import RELAXATION, InverseProblem
from ppd_torch.solvers import ADMM, solve

_STAGES, _RATIO, _PATIENCE = 9, 3.0, 2
_HEAVIEST = 1.5  # This weight flattens nearly all detail, unless the noise is stronger still.
_STAGE_UPDATES = 14
_NEIGHBOURS = 15
_NUDGE, _LEAST_FREEDOM = 0.01, 1e-6
_NUDGED_PIXELS, _MOST_TWINS = 2**15, 4  # A small image needs several twins for a steady count.


class Stage(NamedTuple):
    """One weight on the path, in the units of the `InverseProblem`. All but x and y are (B,).

    Attributes:
        misfit: The mean of |Ax - y|², each term over its `variances`.
        freedom: The share of the measurements that the fit leaves free, from 0 to 1.
        error: The misfit that a measurement would have if the fit had not seen it.
    """

    weight: Tensor
    misfit: Tensor
    freedom: Tensor
    error: Tensor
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
    signs = torch.stack([white_noise(problem.rows, seed).sign() for seed in range(twins)])
    signs = signs * problem.measured
    least = 0 if problem.counts_photons else -math.inf
    others = (problem.rows + _NUDGE * signs).clamp(min=least)
    rows = torch.cat([problem.rows, *others])
    nudges = ((others - problem.rows) * signs).sum(0)
    operator = problem.observation(rows, problem.colours(prior)).operator
    spread = (item_sum((problem.operator(problem.guess) - problem.rows) ** 2) / count).sqrt()
    weight, x, y, variances = (3 * spread).clamp(min=_HEAVIEST), None, None, None
    for _ in range(_STAGES):
        stated = problem.state(prior, weight.repeat(1 + twins), rows)
        method, start = ADMM(stated.deltas, RELAXATION), stated.start if x is None else x
        result = solve(stated.problem, method, start, y, _STAGE_UPDATES, tol=0)
        x, y = result.x, result.y
        misfit, *nudged = (rows - operator(x)).split(items)
        # All stages are judged by the variances that the first one, the smoothest, predicts.
        variances = problem.variances(problem.rows - misfit) if variances is None else variances
        squares = misfit**2 / variances
        stayed = ((torch.stack(nudged) - misfit) * signs).sum(0)
        # Left out, a measurement would miss by its misfit over its own freedom. Where the noise is
        # uneven, the fit may follow the noisiest rays far more closely than the average one.
        freedom, where_noisy = (
            safe_divide(dot(stayed, share), dot(nudges, share), 1.0).clamp(min=_LEAST_FREEDOM)
            for share in (problem.measured, _local_means(squares, problem.measured))
        )
        mean = item_sum(squares) / count
        error = mean / torch.minimum(freedom, where_noisy) ** 2
        yield Stage(weight, mean, freedom, error, x[:items], y[:items])
        weight, y = weight / _RATIO, y / _RATIO


def _local_means(rows: Tensor, measured: Tensor) -> Tensor:
    """At each measurement, the mean over its neighbours in the order in which they are stored."""
    sums, counts = (
        avg_pool1d(v.to(rows), _NEIGHBOURS, 1, _NEIGHBOURS // 2) for v in (rows, measured)
    )
    return measured * safe_divide(sums, counts)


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
    error = stage.error.clamp(min=tiny).log()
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
