"""A user's denoiser in the place of the prior's prox ("plug and play").

The frame prior restores the image first. ADMM goes on from there with the denoiser, always at one
noise level, so few calls are needed and there is no annealing to tune.

Denoisers differ in how much they remove for a given sigma, and that would change the weight of the
prior. So during the first updates, the δ of the denoiser's block is set such that it pulls on the
image as hard as the frame prior did. The steps also shrink, so fast that their sum is finite.
A denoiser is seldom the prox of a convex function, and would otherwise drift in a long run.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.core.items import Scalar, item_norm, safe_divide
from ppd_torch.functions import Function
from ppd_torch.imaging import (
    BuiltInPrior,
    FramePrior,
    Grid,
    Levels,
    Likelihood,
    ModelParameters,
    Observation,
    Term,
    Units,
    state_problem,
)
from ppd_torch.operators import Identity, Stack
from ppd_torch.restore._model import Restored, Tiles
from ppd_torch.restore._settings import Settings
from ppd_torch.restore.solvers._normalised import NormalisedSolver
from ppd_torch.solvers import (
    ADMM,
    Coefficients,
    FourierAlpha,
    Iteration,
    Method,
    SolveContext,
    Splitting,
    Status,
    solve,
)

Denoiser = Callable[[Tensor, float], Any]

_START_UPDATES, _ROUND = 40, 12
_RELAXATION = 1.8
_HALF_STEP = 0.75  # The steps have halved after this share of a round.


class DenoiserPrior(BuiltInPrior, NormalisedSolver):
    """Any callable `denoiser(image, sigma)` as the prior.

    It is called with one (1, C, ...) tensor whose values lie about in [0, 1], and a float.
    """

    name = "denoiser"

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser

    def units(self, levels: Levels, keeps_zero: bool) -> Units:
        if levels.low > -0.5 and 0.2 < levels.high < 1.5:  # Trained denoisers expect these units.
            return Units(0.0, 1.0)
        low = 0.0 if keeps_zero else levels.low
        return Units(low, max(levels.high - low, low - levels.low))

    def check(self, settings: Settings, psf: Any) -> None:
        if settings.given("method"):
            raise ValueError("a denoiser as prior brings its own method; leave method out")

    def solve(self, tiles: Tiles) -> Restored:
        forward, parameters, models = tiles.forward, tiles.parameters, tiles.models
        observation = forward.observe(tiles.pixels, tiles.boundary, split=True)
        likelihood = models[0].likelihood
        stated = state_problem(observation, likelihood, FramePrior(), parameters)
        method = ADMM(stated.deltas, _RELAXATION)
        start = solve(stated.problem, method, stated.start, max_iter=_START_UPDATES, tol=0)
        assert isinstance(stated.problem.A, Stack)
        misfit = stated.colours.unrotate(stated.problem.A.split(start.y)[0])
        found, units = (stated.colours.undo(start.x), misfit), [Units(0.0, 1.0)] * len(models)
        updates = models[0].settings.iterations or _ROUND
        result = self.refine(observation, likelihood, parameters, found, units, updates)
        return result._replace(predicted=forward.recorded(result.predicted))

    def refine(
        self,
        observation: Observation,
        likelihood: Likelihood,
        parameters: ModelParameters,
        found: tuple[Tensor, Tensor],
        units: Sequence[Units],
        updates: int,
        round_length: int = _ROUND,
    ) -> Restored:
        """Go on with the denoiser from what the frame prior found.

        Args:
            parameters: Those of the frame prior.
            found: Its solution on the whole grid, and the dual variable of its data term.
            units: How the denoiser sees each scene.
            updates: How often the denoiser is called for each.
            round_length: The number of updates after which the steps are small, and δ is constant.
        """
        constants = fitted("reconstruct")["denoiser"]
        scene, misfit = found
        sigma = constants["sigma"] * parameters.weight * parameters.prior_delta
        prox = _DenoiserProx(self.denoiser, sigma.expand(len(scene)).tolist(), units)
        stated = state_problem(
            observation, likelihood, _OneTerm(prox), parameters._replace(chroma=None)
        )
        stack = stated.problem.A
        assert isinstance(stack, Stack)
        pull = -observation.operator.adjoint(misfit)
        rest = [scene.new_zeros(len(scene), *shape) for shape in stack.block_shapes[2:]]
        method = _PlugAndPlay(
            prox, stated.deltas, constants["pull"] * item_norm(pull), round_length
        )
        y = stack.join([misfit, pull, *rest])
        result = solve(stated.problem, method, scene, y, updates, tol=0)
        status = result.status.masked_fill(result.status == Status.MAX_ITER, Status.CONVERGED)
        predicted = observation.predicted(result.x)
        return Restored(stated.image(result.x), predicted, result.iterations, status)


class _DenoiserProx(Function):
    """Calls the denoiser whatever the step, and keeps the norm of what it last removed."""

    def __init__(self, denoiser: Denoiser, sigmas: Sequence[float], units: Sequence[Units]) -> None:
        super().__init__()
        # In a list, a module is not registered, and `solve`'s copy of this function shares it.
        self.denoiser, self.sigmas, self.units = [denoiser], sigmas, units
        self.removed: list[Tensor] = []

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        items = zip(v.split(1), self.sigmas, self.units, strict=True)
        denoised = torch.cat(
            [
                self._denoise((image - offset) / scale, sigma / scale) * scale + offset
                for image, sigma, (offset, scale) in items
            ]
        )
        self.removed[:] = [item_norm(v - denoised)]
        return denoised

    def _denoise(self, image: Tensor, sigma: float) -> Tensor:
        if sigma == 0:
            return image
        (denoiser,) = self.denoiser
        held = (
            next(denoiser.parameters(), image) if isinstance(denoiser, torch.nn.Module) else image
        )
        result = denoiser(image.to(held), sigma)
        found = getattr(result, "shape", type(result).__name__)
        if found != image.shape:
            raise ValueError(
                f"the denoiser must return an image of the shape that it is given, "
                f"{tuple(image.shape)}, not {found}"
            )
        result = torch.as_tensor(result).to(image)
        if not result.isfinite().all():
            raise ValueError(f"the denoiser returned NaN or infinite values for sigma={sigma:.3g}")
        return result


class _OneTerm(BuiltInPrior):
    def __init__(self, function: Function) -> None:
        self.function = function

    def terms(self, parameters: ModelParameters, grid: Grid) -> list[Term]:
        return [Term(Identity(), self.function, parameters.prior_delta)]


@dataclass(frozen=True)
class _PlugAndPlay(Method):
    """ADMM with the steps that the module's docstring describes.

    At a fixed point, the denoiser removes δ times its dual variable, whose norm should be `pull`.
    """

    prox: _DenoiserProx
    deltas: tuple[Any, ...]
    pull: Tensor
    round_length: int

    def _plan(self, context: SolveContext) -> Iteration:
        def rule(_: Any) -> Iterator[Coefficients]:
            data, first, *rest = self.deltas
            own = first
            for k in count():
                if 0 < k < self.round_length:
                    wanted = safe_divide(self.prox.removed[0], self.pull, 1.0)
                    own = (own * wanted).sqrt().clamp(first / 100, first * 100)
                deltas = data, own, *rest
                relaxation = 1 / (1 + (k / (_HALF_STEP * self.round_length)) ** 4)
                yield Coefficients(
                    FourierAlpha(context.problem, deltas, context.x), deltas, 0.0, 2.0, relaxation
                )

        return Iteration(Splitting(context.problem), rule)
