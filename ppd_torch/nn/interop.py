"""Adapters to and from deepinv. It is imported only when an adapter that needs it is used."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_positive
from ppd_torch.core.items import Scalar
from ppd_torch.functions import Function

if TYPE_CHECKING:
    from ppd_torch.nn._deepinv import OperatorPhysics, PhysicsOperator, SolverReconstructor

__all__ = ["DenoiserProx", "OperatorPhysics", "PhysicsOperator", "SolverReconstructor"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("ppd_torch.nn._deepinv"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


class DenoiserProx(Function):
    """The function whose prox is a denoiser: prox(v, step) = denoiser(v, sigma √step).

    Use it as f, as `g=DenoiserProx(...).conjugate()` with A = I, or as the `prox` of
    `UnrolledPPD(prior=None)`. Few denoisers are the prox of a convex function, so the result
    depends on the step. The default method of `solve` therefore keeps its steps constant, as
    should any method that you name. To restore an image with a denoiser, it is simpler to pass it
    to `deblur` or `reconstruct` as `prior`.

    Args:
        denoiser: Called as `denoiser(images, sigma)`, with one sigma for each image. A module
            becomes a submodule, so that it can be trained.
        sigma: The noise level to remove at step 1.

    Examples:
        >>> import torch
        >>> from ppd_torch.nn.interop import DenoiserProx
        >>> shrink = DenoiserProx(lambda images, sigma: 0.9 * images, sigma=0.1)
        >>> shrink.prox(torch.ones(1, 1, 1, 1), 1.0)
        tensor([[[[0.9000]]]])
    """

    fixed_step = True

    def __init__(self, denoiser: Callable[[Tensor, Tensor], Tensor], sigma: float) -> None:
        super().__init__()
        check_positive(sigma, "sigma")
        self.denoiser, self.sigma = denoiser, sigma

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        steps = torch.as_tensor(step, dtype=v.dtype, device=v.device).reshape(-1).expand(len(v))
        return self.denoiser(v, self.sigma * steps.sqrt())
