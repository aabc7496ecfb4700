"""The one call for measurements made by any linear operator."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, data_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.items import per_item
from ppd_torch.core.notes import Note
from ppd_torch.core.precision import widened
from ppd_torch.imaging import (
    BuiltInPrior,
    FramePrior,
    GaussianLikelihood,
    ImageLayout,
    Levels,
    Units,
)
from ppd_torch.operators import LinearOperator, Stack, check_operator
from ppd_torch.restore._calls import plain_torch, warn_of
from ppd_torch.restore._deblur import DeblurInfo
from ppd_torch.restore._denoiser import DenoiserPrior
from ppd_torch.restore._inverse_problem import RELAXATION, InverseProblem
from ppd_torch.restore._model import Restored, Restorer
from ppd_torch.restore._options import GivenNumbers, as_prior, given_numbers
from ppd_torch.restore._weight_search import search
from ppd_torch.solvers import ADMM, InRounds, Status, solve

_ROUND, _MOST_UPDATES, _TOLERANCE = 30, 600, 0.01
_LEAST_WEIGHT = 1e-6  # In the solver's units. The measurements are then met almost exactly.
_DENOISER_ROUND = 24


def reconstruct(
    measurements: Any,
    operator: Any,
    noise: Any = None,
    weight: Any = None,
    prior: Any = "auto",
    *,
    strength: Any = 1.0,
    iterations: int | None = None,
    return_info: bool = False,
    ndim: int = 2,
) -> Any:
    """Recover an image from linear measurements, by minimising ‖Ax - y‖² / 2 + weight R(x).

    This covers inpainting, demosaicing, MRI, CT and whatever else an operator can describe. The
    weight is found by cross-validation, for each image of a batch by itself. The result carries
    no gradient.

    Args:
        measurements: y, a real or complex tensor or array, shaped as the operator's output.
        operator: A, a `LinearOperator` or a linear physics of deepinv. It takes an image (H, W),
            (C, H, W) or (B, C, H, W). Three real channels are taken for RGB.
        noise: The standard deviation of the white noise in y (in each of its parts, if it is
            complex), or one for each image. Knowing it makes the choice of the weight surer.
        weight: The weight of the prior, or one for each image. Giving it saves the search.
        prior: "frame" (the default), "tv", "wavelet", a `Prior`, or a callable
            `denoiser(image, sigma)`, as for `deblur`.
        strength: Multiplies the weight.
        iterations: Run at most this many updates once the weight is chosen.
        return_info: Return `(result, DeblurInfo)`. Its noise is NaN if a weight was given alone.
        ndim: 3 if the operator takes volumes, with Z, Y and X as their last axes.

    Returns:
        An image shaped as `operator.adjoint(measurements)`, and complex if that is. It is an
        array if the measurements are.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import Fourier, Mask
        >>> scanner = Mask(torch.rand(32, 32) < 0.5) @ Fourier()
        >>> ppd.reconstruct(scanner(torch.rand(32, 32)), scanner).abs().shape
        torch.Size([32, 32])

    References:
        G. Golub, M. Heath and G. Wahba, "Generalized cross-validation as a method for choosing a
        good ridge parameter", Technometrics 21(2), 1979.
    """
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 for images or 3 for volumes, not {ndim!r}")
    if iterations is not None:
        check_count(iterations, "iterations")
    chosen, A = as_prior(prior) or FramePrior(), _as_operator(operator)
    if isinstance(chosen, Restorer) and not isinstance(chosen, DenoiserPrior):
        raise ValueError(
            f"prior={prior!r} was trained for blur alone; choose another, or pass a denoiser"
        )
    given = _as_measurements(measurements)
    with plain_torch(given.device):
        y, layout = _fitted_to(A, widened(given), ndim)
        numbers = given_numbers(layout.batch_shape[0], noise, weight, strength)
        problem = InverseProblem(y, A, layout, _wraps(A, y, layout))
        (scenes, updates, status), noises, weights = _solve(problem, chosen, numbers, iterations)
        image = matched(problem.image(scenes), given)
        info = DeblurInfo(
            noise=noises.cpu().double(),
            weight=weights.cpu().double(),
            iterations=updates.cpu(),
            status=status.cpu(),
            notes=[_notes(Status(end), iterations) for end in status.tolist()],
            prior=[chosen.name] * len(numbers),
            likelihood=[GaussianLikelihood.name] * len(numbers),
            linear_light=[False] * len(numbers),
            blur=[None] * len(numbers),
        )
    warn_of(info.notes)
    result = image.cpu().numpy() if isinstance(measurements, np.ndarray) else image
    return (result, info) if return_info else result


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
        axes = "(H, W), (C, H, W) or (B, C, H, W)" if ndim == 2 else "(Z, H, W) after B and C"
        raise ValueError(
            f"{name} takes inputs of shape {tuple(x.shape)}, but the prior needs images {axes}; "
            "for flat vectors use `operator @ Reshape(image_shape, (n,))`, for volumes ndim=3"
        )
    return y, ImageLayout(x, ndim)


def _wraps(A: LinearOperator, y: Tensor, layout: ImageLayout) -> bool:
    """Whether the operator is a circular convolution, which a margin would only disturb."""
    like = y.real.new_zeros(layout.batch_shape)
    return not A.orthonormal_columns and A.is_fourier_diagonal(like)


def _solve(
    problem: InverseProblem, prior: BuiltInPrior, numbers: list[GivenNumbers], budget: int | None
) -> tuple[Restored, Tensor, Tensor]:
    """Return the scenes, and the noise and the weight in the user's units."""
    noise, weight, strength = (
        None if column[0] is None else problem.rows.new_tensor(column)
        for column in zip(*numbers, strict=True)
    )
    assert strength is not None
    convex = FramePrior() if isinstance(prior, DenoiserPrior) else prior
    x = y = None
    if weight is None:
        known = None if noise is None else noise / problem.noise_unit
        weight, stage = search(problem, convex, known)
        weight = (strength * weight).clamp(min=_LEAST_WEIGHT)
        x, y = stage.x, stage.y * per_item(weight / stage.weight, stage.y)
        noise = stage.noise * problem.noise_unit if noise is None else noise
    else:
        weight = (strength * weight / problem.weight_unit).clamp(min=_LEAST_WEIGHT)

    stated = problem.state(convex, weight, problem.rows)
    method = InRounds(ADMM(stated.deltas, RELAXATION), _ROUND if x is not None else 2 * _ROUND)
    most = (budget if convex is prior else None) or _MOST_UPDATES
    result = solve(stated.problem, method, stated.start if x is None else x, y, most, _TOLERANCE)
    restored = Restored(problem.colours(convex).undo(result.x), result.iterations, result.status)
    if isinstance(prior, DenoiserPrior):
        assert isinstance(stated.problem.A, Stack)
        restored = prior.refine(
            *(problem.observation(problem.rows), GaussianLikelihood()),
            problem.parameters(convex, weight),
            (restored.images, stated.problem.A.split(result.y)[0]),
            [
                _denoiser_units(prior, *own)
                for own in zip(restored.images, problem.scale, strict=True)
            ],
            budget or _DENOISER_ROUND,
            _DENOISER_ROUND,
        )
    noise = torch.full_like(weight, torch.nan) if noise is None else noise
    return restored, noise, weight * problem.weight_unit


def _denoiser_units(prior: DenoiserPrior, scene: Tensor, unit: Tensor) -> Units:
    """How the denoiser sees a scene of which 1 is `unit` to the user."""
    levels = Levels(*(float(unit * level) for level in (scene.min(), scene.mean(), scene.max())))
    offset, scale = prior.units(levels, keeps_zero=False)
    return Units(offset / float(unit), (scale or 1.0) / float(unit))


def _notes(status: Status, budget: int | None) -> list[Note]:
    if status == Status.DIVERGED:
        cause = "check that the operator's adjoint is exact, and that the prior is convex"
        return [Note(f"The solver diverged, so the result is only a first guess; {cause}.", True)]
    if status == Status.MAX_ITER and budget is None:
        return [
            Note(
                f"The image was still changing after {_MOST_UPDATES} updates; raise iterations.",
                True,
            )
        ]
    return []
