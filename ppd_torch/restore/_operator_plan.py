"""The plan for measurements made by any linear operator."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.checks import check_broadcast, check_ndim, data_tensor, non_negative_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.constants import fitted
from ppd_torch.core.items import per_item
from ppd_torch.core.notes import Note
from ppd_torch.core.precision import widened
from ppd_torch.imaging import BuiltInPrior, CurvaturePrior, FramePrior, ImageLayout, Levels, Units
from ppd_torch.nn import as_operator, back_projection
from ppd_torch.operators import LinearOperator, Mask, Stack
from ppd_torch.restore._arguments import checked_settings
from ppd_torch.restore._calls import plain_torch
from ppd_torch.restore._check import LEAST_DEVIATION, Fit, Residual
from ppd_torch.restore._info import DeblurInfo
from ppd_torch.restore._inverse_problem import RELAXATION, InverseProblem
from ppd_torch.restore._model import Restored, Solver
from ppd_torch.restore._plan import Outcome, Plan
from ppd_torch.restore._run import Progress
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._weight_search import search
from ppd_torch.restore.solvers._denoiser import DenoiserPrior
from ppd_torch.restore.solvers._variational import by_given_method, is_split
from ppd_torch.solvers import ADMM, InRounds, Status, solve

_ROUND, _MOST_UPDATES, _TOLERANCE = 30, 600, 0.01
_LEAST_WEIGHT = 1e-6  # In the solver's units. The measurements are then met almost exactly.
_DENOISER_ROUND = 24
_ROUNDING = 1e-3  # How far below zero an FFT may leave what is dark.


class _Candidate(NamedTuple):
    """A convex prior, and for each image in the problem's units what was found for it.

    Attributes:
        error: How badly it predicts measurements that it has not seen.
        start: The x and y that the search ended with, and the updates that should then suffice.
    """

    prior: BuiltInPrior
    weight: Tensor
    noise: Tensor
    error: Tensor
    start: tuple[Tensor, Tensor, int] | None = None


class OperatorPlan(Plan):
    """An inverse problem with the prior and the weight of each image, which are measured for it.

    Args:
        arguments: Those of `reconstruct`, but for the measurements and `return_info`.
        reports_noise: Whether to search for the noise even if the weight is given.
    """

    def __init__(
        self, measurements: Any, arguments: Mapping[str, Any], reports_noise: bool = False
    ) -> None:
        self._measurements, self._arguments = measurements, arguments
        self._reports_noise = reports_noise
        A, name = as_operator(arguments["operator"]), type(arguments["operator"]).__name__
        self._given, mask = _as_measurements(measurements, arguments["mask"])
        with plain_torch(self._given.device):
            y, x = _fitted_to(A, widened(self._given), check_ndim(arguments["ndim"]), name)
            items = ImageLayout(x, arguments["ndim"]).batch_shape[0]
            each = _checked_settings(arguments, items)
            self._settings = each[0]
            counts_photons = _counts_photons(self._settings, A, x, y)
            is_nonnegative = counts_photons or bool(arguments["nonnegative"])
            layout = ImageLayout(x.real if is_nonnegative else x, arguments["ndim"])
            A = A if mask is None else Mask(mask) @ A
            self._problem = InverseProblem(y, A, layout, name, counts_photons, is_nonnegative)
            self._candidates = [self._tried(prior, each) for prior in self._priors()]
            self._chosen = torch.stack([own.error for own in self._candidates]).argmin(0)

    def _priors(self) -> list[BuiltInPrior]:
        """The convex priors to choose from."""
        prior = self._settings.prior
        if prior is not None:  # A denoiser goes on from what the frame prior finds.
            return [FramePrior() if isinstance(prior, DenoiserPrior) else prior]
        # Only gaps between pixels show in the prediction of measurements that were left out.
        # Those between frequencies, views or the colours of a mosaic do not.
        is_open = self._settings.weight is None and self._problem.leaves_gaps()
        return [FramePrior(), CurvaturePrior()] if is_open else [FramePrior()]

    def _tried(self, prior: BuiltInPrior, each: list[Settings]) -> _Candidate:
        problem, given = self._problem, each[0].given("noise", "weight", "strength")
        numbers = {n: problem.rows.new_tensor([getattr(own, n) for own in each]) for n in given}
        unknown = torch.full_like(problem.scale, torch.nan)
        noise = numbers.get("noise", unknown) / problem.noise_unit
        if "weight" in given:
            # The misfit at the user's weight cannot tell the noise: it grows with that weight.
            if self._reports_noise and "noise" not in given:
                noise = search(problem, prior, None)[1].noise
            weight = numbers["strength"] * numbers["weight"] / problem.weight_unit
            return _Candidate(prior, weight.clamp(min=_LEAST_WEIGHT), noise, unknown)
        weight, stage = search(problem, prior, noise if "noise" in given else None)
        weight = (numbers["strength"] * weight).clamp(min=_LEAST_WEIGHT)
        start = stage.x, stage.y * per_item(weight / stage.weight, stage.y), _ROUND
        error = stage.error * fitted("reconstruct")["search"]["handicaps"].get(prior.name, 1)
        return _Candidate(prior, weight, noise.where(~noise.isnan(), stage.noise), error, start)

    def _execute(self, progress: Progress, keeps_residuals: bool) -> Outcome:
        problem, chosen = self._problem, self._chosen.tolist()
        with plain_torch(self._given.device):
            results = {index: self._solve(self._candidates[index]) for index in set(chosen)}
            # Each image takes its own row of what was found with its prior.
            rows = [
                [part[item] for part in (*results[index][:4], *self._candidates[index][1:3])]
                for item, index in enumerate(chosen)
            ]
            scenes, predicted, updates, status, weight, noise = map(
                torch.stack, zip(*rows, strict=True)
            )
            image = matched(problem.image(scenes), self._given)
            fits = self._check(predicted, noise)
            ends = zip(status.tolist(), fits, strict=True)
            info = DeblurInfo(
                noise=(noise * problem.noise_unit).cpu().double(),
                weight=(weight * problem.weight_unit).cpu().double(),
                iterations=updates.cpu(),
                status=status.cpu(),
                notes=[[*_notes(Status(end), fit, self._settings.iterations)] for end, fit in ends],
                prior=[(self._settings.prior or self._candidates[n].prior).name for n in chosen],
                likelihood=[problem.likelihood.name] * len(chosen),
                linear_light=[False] * len(chosen),
                blur=[None] * len(chosen),
                misfit=torch.tensor([fit.misfit for fit in fits], dtype=torch.float64),
            )
        is_array = isinstance(self._measurements, np.ndarray)
        return Outcome(image.cpu().numpy() if is_array else image, info)

    def _solve(self, candidate: _Candidate) -> Restored:
        problem, settings, convex = self._problem, self._settings, candidate.prior
        prior, budget = settings.prior, settings.iterations
        split = is_split(settings.method, problem.likelihood)
        stated = problem.state(convex, candidate.weight, problem.rows, split)
        x, y, updates = candidate.start or (stated.start, None, 2 * _ROUND)
        if settings.method is None:
            method = InRounds(ADMM(stated.deltas, RELAXATION), updates)
            most = _MOST_UPDATES if isinstance(prior, DenoiserPrior) else budget or _MOST_UPDATES
            result = solve(stated.problem, method, x, y, most, _TOLERANCE)
        else:
            result = by_given_method(replace(stated, start=x), settings, _MOST_UPDATES, _TOLERANCE)
        scenes = problem.colours(convex).undo(result.x)
        if not isinstance(prior, DenoiserPrior):
            return Restored(scenes, problem.operator(scenes), result.iterations, result.status)
        assert isinstance(stated.problem.A, Stack)
        return prior.refine(
            *(problem.observation(problem.rows), problem.likelihood),
            problem.parameters(convex, candidate.weight),
            (scenes, stated.problem.A.split(result.y)[0]),
            [_denoiser_units(prior, *own) for own in zip(scenes, problem.scale, strict=True)],
            budget or _DENOISER_ROUND,
            _DENOISER_ROUND,
        )

    def _check(self, predicted: Tensor, typical: Tensor) -> list[Fit]:
        rows, measured = self._problem.rows, self._problem.measured
        noise = per_item(typical.clamp(min=LEAST_DEVIATION), rows)
        noise = noise * self._problem.variances((rows + predicted) / 2).sqrt()
        residual = Residual(rows, (rows - predicted) / noise, noise, measured.to(rows))
        return [Fit.of(residual.sums((item,))) for item in range(len(rows))]


def _checked_settings(arguments: Mapping[str, Any], items: int) -> list[Settings]:
    prior = arguments["prior"]
    if isinstance(prior, str) and prior == CurvaturePrior.name:  # `deblur` has no use for it.
        prior = CurvaturePrior()
    each = checked_settings({**arguments, "prior": prior, "psf": None}, items)
    prior = each[0].prior
    if isinstance(prior, Solver) and not isinstance(prior, DenoiserPrior):
        raise ValueError(
            f"prior={prior.name!r} was made for blur alone; choose another, or pass a denoiser"
        )
    return each


def _counts_photons(settings: Settings, A: LinearOperator, x: Tensor, y: Tensor) -> bool:
    """Whether the likelihood is Poisson's, for which the data must then be fit."""
    if not settings.asks_for_counts:
        return False
    if settings.asks_for_camera or settings.given("noise"):
        raise ValueError(
            'for counts, reconstruct takes likelihood="poisson" without noise, which follows from '
            "the counts themselves; subtract any offset first"
        )
    flat = A(torch.ones_like(x.real))
    if y.is_complex() or y.min() < 0 or flat.min() < -_ROUNDING * flat.max():
        raise ValueError(
            'likelihood="poisson" takes counts, and an operator that makes no negative or complex '
            "ones; clamp the measurements at zero, or leave likelihood out"
        )
    return True


def _as_measurements(measurements: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    """y, with zero for whatever the mask hides, and the mask as True and False."""
    y = measurements
    if isinstance(y, Tensor) and not (y.is_floating_point() or y.is_complex()):
        y = y.float()
    if mask is not None:
        y = y if isinstance(y, Tensor) else torch.from_numpy(np.array(y) + np.float32(0))
        mask = non_negative_tensor(mask, "the mask").to(y.device) > 0
        shapes = f"a mask of shape {tuple(mask.shape)} must fit the measurements, {tuple(y.shape)}"
        check_broadcast(mask.shape, y.shape, shapes)
        if not mask.any():
            raise ValueError("the mask hides every measurement; it must be True for those to use")
        y = y.where(mask, 0)
    y = data_tensor(y, "the array of measurements").detach()
    if y.numel() == 0:
        raise ValueError(f"there are no measurements in the shape {tuple(y.shape)}")
    return y, mask


def _fitted_to(A: LinearOperator, y: Tensor, ndim: int, name: str) -> tuple[Tensor, Tensor]:
    """Check the shapes. Return y, complex if the operator's output is, and A*y."""
    y, x, _ = back_projection(A, y, name)
    if not ndim <= x.ndim <= ndim + 2 or (A.trailing_axes == 1 and x.ndim == 2):
        raise ValueError(
            f"{name} takes inputs of shape {tuple(x.shape)}, but the prior needs {ndim} spatial "
            "axes after at most B and C; "
            "for flat vectors use `operator @ Reshape(image_shape, (n,))`, for volumes ndim=3"
        )
    return y, x


def _denoiser_units(prior: DenoiserPrior, scene: Tensor, unit: Tensor) -> Units:
    """How the denoiser sees a scene of which 1 is `unit` to the user."""
    levels = Levels(*(float(unit * level) for level in (scene.min(), scene.mean(), scene.max())))
    offset, scale = prior.units(levels, keeps_zero=False)
    return Units(offset / float(unit), (scale or 1.0) / float(unit))


def _notes(status: Status, fit: Fit, budget: int | None) -> Iterator[Note]:
    if status == Status.DIVERGED:
        cause = "check that the operator's adjoint is exact, and that the prior is convex"
        yield Note(f"The solver diverged, so the result is only a first guess; {cause}.", True)
    elif status == Status.MAX_ITER and budget is None:
        text = f"The image was still changing after {_MOST_UPDATES} updates; raise iterations."
        yield Note(text, True)
    else:
        yield from fit.notes("check the operator and the noise")
