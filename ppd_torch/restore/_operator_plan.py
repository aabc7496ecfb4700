"""The plan for measurements made by any linear operator."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.checks import data_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.items import per_item
from ppd_torch.core.notes import Note
from ppd_torch.core.precision import widened
from ppd_torch.imaging import FramePrior, GaussianLikelihood, ImageLayout, Levels, Units
from ppd_torch.operators import LinearOperator, Stack, check_operator
from ppd_torch.restore._arguments import checked_settings
from ppd_torch.restore._calls import plain_torch
from ppd_torch.restore._check import LEAST_DEVIATION, Fit, Residual
from ppd_torch.restore._info import DeblurInfo
from ppd_torch.restore._inputs import check_ndim
from ppd_torch.restore._inverse_problem import RELAXATION, InverseProblem
from ppd_torch.restore._model import Restored, Solver
from ppd_torch.restore._plan import Outcome, Plan
from ppd_torch.restore._run import Progress
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._weight_search import search
from ppd_torch.restore.solvers._denoiser import DenoiserPrior
from ppd_torch.solvers import ADMM, InRounds, Status, solve

_ROUND, _MOST_UPDATES, _TOLERANCE = 30, 600, 0.01
_LEAST_WEIGHT = 1e-6  # In the solver's units. The measurements are then met almost exactly.
_DENOISER_ROUND = 24


class OperatorPlan(Plan):
    """An inverse problem with the weight of each image, which is all that is measured for it.

    Args:
        arguments: Those of `reconstruct`, but for the measurements and `return_info`.
    """

    def __init__(self, measurements: Any, arguments: Mapping[str, Any]) -> None:
        self._measurements, self._arguments = measurements, arguments
        A, self._given = _as_operator(arguments["operator"]), _as_measurements(measurements)
        with plain_torch(self._given.device):
            y, layout = _fitted_to(A, widened(self._given), check_ndim(arguments["ndim"]))
            each = checked_settings({**arguments, "psf": None}, layout.batch_shape[0])
            self._budget = each[0].iterations
            self._prior = each[0].prior or FramePrior()
            if isinstance(self._prior, Solver) and not isinstance(self._prior, DenoiserPrior):
                raise ValueError(
                    f"prior={self._prior.name!r} was made for blur alone; choose another, or pass "
                    "a denoiser"
                )
            # A denoiser goes on from what the frame prior finds.
            self._convex = FramePrior() if isinstance(self._prior, DenoiserPrior) else self._prior
            self._problem = InverseProblem(y, A, layout, _wraps(A, y, layout))
            self._choose_weight(each)

    def _choose_weight(self, each: list[Settings]) -> None:
        """Set the weight and the noise in the problem's units, and how the solve begins."""
        problem, given = self._problem, each[0].given("noise", "weight", "strength")
        numbers = {n: problem.rows.new_tensor([getattr(own, n) for own in each]) for n in given}
        unknown = torch.full_like(problem.scale, torch.nan)
        self._noise = numbers.get("noise", unknown) / problem.noise_unit
        self._start: tuple[Tensor, Tensor, int] | None = None
        if "weight" in given:
            weight = numbers["weight"] / problem.weight_unit
            self._weight = (numbers["strength"] * weight).clamp(min=_LEAST_WEIGHT)
            return
        weight, stage = search(problem, self._convex, self._noise if "noise" in given else None)
        self._weight = (numbers["strength"] * weight).clamp(min=_LEAST_WEIGHT)
        self._start = stage.x, stage.y * per_item(self._weight / stage.weight, stage.y), _ROUND
        self._noise = self._noise.where(~self._noise.isnan(), stage.noise)

    def _execute(self, progress: Progress, keeps_residuals: bool) -> Outcome:
        problem, count = self._problem, len(self._weight)
        with plain_torch(self._given.device):
            scenes, predicted, updates, status, *_ = self._solve()
            image = matched(problem.image(scenes), self._given)
            fits = self._check(predicted)
            ends = zip(status.tolist(), fits, strict=True)
            info = DeblurInfo(
                noise=(self._noise * problem.noise_unit).cpu().double(),
                weight=(self._weight * problem.weight_unit).cpu().double(),
                iterations=updates.cpu(),
                status=status.cpu(),
                notes=[[*_notes(Status(end), fit, self._budget)] for end, fit in ends],
                prior=[self._prior.name] * count,
                likelihood=[GaussianLikelihood.name] * count,
                linear_light=[False] * count,
                blur=[None] * count,
                misfit=torch.tensor([fit.misfit for fit in fits], dtype=torch.float64),
            )
        is_array = isinstance(self._measurements, np.ndarray)
        return Outcome(image.cpu().numpy() if is_array else image, info)

    def _solve(self) -> Restored:
        problem, prior, convex = self._problem, self._prior, self._convex
        stated = problem.state(convex, self._weight, problem.rows)
        x, y, updates = self._start or (stated.start, None, 2 * _ROUND)
        method = InRounds(ADMM(stated.deltas, RELAXATION), updates)
        most = (self._budget if convex is prior else None) or _MOST_UPDATES
        result = solve(stated.problem, method, x, y, most, _TOLERANCE)
        scenes = problem.colours(convex).undo(result.x)
        if not isinstance(prior, DenoiserPrior):
            return Restored(scenes, problem.operator(scenes), result.iterations, result.status)
        assert isinstance(stated.problem.A, Stack)
        return prior.refine(
            *(problem.observation(problem.rows), GaussianLikelihood()),
            problem.parameters(convex, self._weight),
            (scenes, stated.problem.A.split(result.y)[0]),
            [_denoiser_units(prior, *own) for own in zip(scenes, problem.scale, strict=True)],
            self._budget or _DENOISER_ROUND,
            _DENOISER_ROUND,
        )

    def _check(self, predicted: Tensor) -> list[Fit]:
        rows, measured = self._problem.rows, self._problem.measured
        noise = per_item(self._noise.clamp(min=LEAST_DEVIATION), rows)
        residual = Residual(rows, (rows - predicted) / noise, noise, measured.to(rows))
        return [Fit.of(residual.sums((item,))) for item in range(len(rows))]


def _as_operator(operator: Any) -> LinearOperator:
    deepinv = sys.modules.get("deepinv")  # Whoever has a physics has imported it.
    if deepinv is not None and isinstance(operator, deepinv.physics.Physics):
        from ppd_torch.nn.interop import PhysicsOperator

        return PhysicsOperator(operator)
    return check_operator(operator, "the operator")


def _as_measurements(measurements: Any) -> Tensor:
    if isinstance(measurements, Tensor) and not (
        measurements.is_floating_point() or measurements.is_complex()
    ):
        measurements = measurements.float()
    y = data_tensor(measurements, "the array of measurements").detach()
    if y.numel() == 0:
        raise ValueError(f"there are no measurements in the shape {tuple(y.shape)}")
    return y


def _fitted_to(A: LinearOperator, y: Tensor, ndim: int) -> tuple[Tensor, ImageLayout]:
    """Check the shapes. Return y, complex if the operator's output is, and the image's layout."""
    name, shape = type(A).__name__, tuple(y.shape)
    try:
        x = A.adjoint(y)
        output = A(x)
        if output.is_complex() and not y.is_complex():
            y = y.to(output.dtype)
            x = A.adjoint(y)
    except (NotImplementedError, torch.OutOfMemoryError):
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"measurements of shape {shape} do not fit {name}; they must have the shape, dtype and "
            f"device of its output ({error})"
        ) from error
    if output.shape != y.shape:
        raise ValueError(
            f"measurements of shape {shape} do not fit {name}: its adjoint makes an image of shape "
            f"{tuple(x.shape)} from them, for which it gives {tuple(output.shape)}"
        )
    if not ndim <= x.ndim <= ndim + 2 or (A.trailing_axes == 1 and x.ndim == 2):
        raise ValueError(
            f"{name} takes inputs of shape {tuple(x.shape)}, but the prior needs {ndim} spatial "
            "axes after at most B and C; "
            "for flat vectors use `operator @ Reshape(image_shape, (n,))`, for volumes ndim=3"
        )
    return y, ImageLayout(x, ndim)


def _wraps(A: LinearOperator, y: Tensor, layout: ImageLayout) -> bool:
    """Whether the operator is a circular convolution, which a margin would only disturb."""
    like = y.real.new_zeros(layout.batch_shape)
    return not A.orthonormal_columns and A.is_fourier_diagonal(like)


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
