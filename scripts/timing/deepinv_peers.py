"""deepinv's solvers for wavelet and total variation deblurring."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import deepinv
import torch
from deepinv import optim
from torch import Tensor

from timing.clock import KERNEL, Clock, Trace, made_periodic, psnr

WEIGHTS = 5e-4, 8e-4, 1.2e-3


def circular_blur(like: Tensor) -> Any:
    kernel = KERNEL[None, None].to(like)
    return deepinv.physics.BlurFFT(like.shape[1:], filter=kernel, device=like.device)


def cropped_blur(grid: Tensor, observed: Tensor) -> Any:
    """The blur that sees past the frame. By FFT it is quicker than deepinv's own "valid" blur."""
    blur, (height, width) = circular_blur(grid), observed.shape[-2:]
    margins = 0, grid.shape[-1] - width, 0, grid.shape[-2] - height
    return deepinv.physics.LinearPhysics(
        A=lambda x, **_: blur.A(x)[..., :height, :width],
        A_adjoint=lambda y, **_: blur.A_adjoint(torch.nn.functional.pad(y, margins)),
    )


def wavelet_gradient(wavelet: str, iterations: int, device: torch.device) -> Any:
    prior = optim.WaveletPrior(level=3, wv=wavelet, device=device)
    return optim.PGD(optim.L2(), prior, lambda_reg=0.03, stepsize=1.0, max_iter=iterations)


class TotalVariation(NamedTuple):
    """A way to minimise ‖Mx - b‖²/2 + weight TV(x).

    FISTA models the unknown boundary. The others need the prox of the data term, which has a
    formula only for a circular blur, so they take the faded margin as if it had been observed.
    """

    solver: str
    weight: float
    step: float
    iterations: int
    inner: int = 0  # Iterations in each prox of TV, which starts where the last one ended.
    inner_step: float = 0.0

    def model(self, start: Tensor) -> Any:
        prior = optim.TVPrior(n_it_max=self.inner)
        prior.TVModel.tau = self.inner_step
        state: tuple[Tensor, ...] = start, start
        settings: dict[str, Any] = {"prior": prior}
        if self.solver == "PDCP":
            state = start, start, torch.zeros_like(prior.nabla(start))
            settings = {"prior": optim.L12Prior(), "K": prior.nabla, "g_first": True}
            settings |= {"K_adjoint": prior.nabla_adjoint, "stepsize_dual": 1 / (8 * self.step)}
        if self.solver == "DRS":
            settings["beta"] = 1.5
        return getattr(optim, self.solver)(
            data_fidelity=optim.L2(),
            lambda_reg=self.weight,
            stepsize=self.step,
            max_iter=self.iterations,
            custom_init=lambda *_: {"est": state},
            **settings,
        )

    def restore(self, observed: Tensor, after_each: Callable[..., None] | None = None) -> Tensor:
        grid = made_periodic(observed)
        model = self.model(grid)
        if after_each:
            model.fixed_point.iterator.register_forward_hook(after_each)
        if self.solver == "FISTA":
            return model(observed, cropped_blur(grid, observed))
        return model(grid, circular_blur(grid))

    def trace(self, observed: Tensor, truth: Tensor, clock: Clock) -> Trace:
        """The PSNR after each iteration, with the clock stopped while it is computed."""
        trace, resumed = [(0.0, 0.0)], clock.now()

        def score(_module: Any, _inputs: Any, state: dict[str, Any]) -> None:
            nonlocal resumed
            trace.append((trace[-1][0] + clock.now() - resumed, psnr(state["est"][0], truth)))
            resumed = clock.now()

        self.restore(observed, score)
        return trace[1:]


def candidates() -> Iterator[TotalVariation]:
    """The neighbourhood of the quickest settings in a wider search, which had ADMM too."""
    for weight, step in product(WEIGHTS, (40.0, 80.0)):
        yield TotalVariation("PDCP", weight, step, 12)
    for weight in WEIGHTS:
        yield TotalVariation("DRS", weight, 50.0, 12, 1, 0.3)
        yield TotalVariation("FISTA", weight, 1.0, 42, 1, 0.3)
        yield TotalVariation("FISTA", weight, 1.0, 42, 1, 1.0)
