"""The exact restoration as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import (
    check_broadcast,
    check_choice,
    check_input,
    check_ndim,
    check_positive,
    non_negative_tensor,
)
from ppd_torch.core.choices import BOUNDARIES
from ppd_torch.core.complex import matched
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_transformed
from ppd_torch.nn._arguments import check_images
from ppd_torch.nn._custom_ops import solve_as_operator
from ppd_torch.nn._implicit import ImplicitSolve
from ppd_torch.nn._operators import is_operator
from ppd_torch.nn._problem import PRIORS, deblurring_problem, operator_problem
from ppd_torch.operators import kernel_tensor
from ppd_torch.solvers import Method


class ImplicitDeblur(nn.Module):
    """The minimiser of ‖psf * x - blurred‖² / 2 + weight Σ |Wx|, with exact gradients.

    Any linear operator can take the place of the kernel. Gradients reach the image, the weight,
    and the kernel or the operator's own parameters, as described for `ImplicitSolve`.

    Args:
        weight: A number is where a learned weight starts; the parameter `log_weight` is the
            logarithm of its change, so it stays positive. A tensor or an `nn.Parameter`, of
            shape () or (B,), is used as it is.
        prior: "wavelet" (three Haar levels), "frame" or "tv".
        boundary: "unknown", or any boundary of `Blur` but "valid". An operator has its own, and
            this then only says whether "tv" wraps around.
        method, tol, max_iter, backward_max_iter: As for `ImplicitSolve`.
        ndim: 2 for images (B, C, H, W), or 3 for volumes (B, C, Z, H, W).

    Examples:
        >>> import torch
        >>> from ppd_torch.nn import ImplicitDeblur
        >>> from ppd_torch.operators import gaussian_kernel
        >>> layer = ImplicitDeblur(weight=1e-2)
        >>> psf = gaussian_kernel(1.0).requires_grad_()
        >>> layer(torch.rand(2, 1, 24, 24), psf).square().mean().backward()
    """

    _base: Tensor | float
    ndim = 2  # A module that version 0.2 saved has no attribute of this name.

    def __init__(
        self,
        weight: float | Tensor = 1e-2,
        prior: str = "wavelet",
        boundary: str = "symmetric",
        *,
        method: Method | str | None = None,
        tol: float | None = None,
        max_iter: int = 20_000,
        backward_max_iter: int = 20_000,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        check_choice(prior, PRIORS, "prior")
        check_choice(boundary, BOUNDARIES, "boundary")
        check_ndim(ndim)
        self.prior, self.boundary, self.ndim = prior, boundary, ndim
        self.solver = ImplicitSolve(method, tol, max_iter, backward_max_iter)
        if isinstance(weight, Tensor):
            hold(self, "_base", non_negative_tensor(weight, "the weight"))
        else:
            check_positive(weight, "weight")
            self._base, self.log_weight = float(weight), nn.Parameter(torch.zeros(()))

    def extra_repr(self) -> str:
        return f"prior={self.prior!r}, boundary={self.boundary!r}, ndim={self.ndim}"

    @property
    def weight(self) -> Tensor:
        """The weight in use."""
        return self._base if isinstance(self._base, Tensor) else self._weight(self.log_weight)

    def _weight(self, like: Tensor) -> Tensor:
        if isinstance(self._base, Tensor):
            return self._base
        return self._base * self.log_weight.to(like).exp()

    def forward(self, blurred: Tensor, psf: Any, weight: float | Tensor | None = None) -> Tensor:
        """Restore a batch, and return it in the same precision.

        Args:
            blurred, psf: As for `UnrolledPPD`, so `psf` may be an operator.
            weight: One number or (B,), in place of the layer's own: a network's output, say.
        """
        check_input(blurred, 1, self)
        b = widened(blurred)
        given = self._weight(b.real) if weight is None else weight
        weights = non_negative_tensor(given, "the weight").to(b.real).reshape(-1)
        check_broadcast(weights.shape, b.shape[:1], "give one weight, or one for each image")
        if is_operator(psf):
            stated = operator_problem(b, psf, weights, self.prior, self.boundary, self.ndim)
            return matched(stated.image(self.solver(stated.problem, stated.start)[0]), blurred)
        check_images(blurred, self, self.ndim)
        kernel = kernel_tensor(psf, self.ndim).to(b)
        stated = deblurring_problem(b, kernel, weights, self.prior, self.boundary)
        if torch.compiler.is_compiling() or is_transformed():
            x = solve_as_operator(b, kernel, weights, self.prior, self.boundary, self.solver)
        else:
            x, _ = self.solver(stated.problem, stated.start)
        return stated.image(x).to(blurred.dtype)
