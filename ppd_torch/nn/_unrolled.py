"""A fixed number of the paper's iterations as a network."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from ppd_torch.core.caching import frozen
from ppd_torch.core.checks import check_choice, check_count, check_input, check_ndim, check_positive
from ppd_torch.core.choices import BOUNDARIES
from ppd_torch.core.complex import CHANNELS, matched
from ppd_torch.core.items import Scalar
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_readable, is_transformed
from ppd_torch.functions import Function, LeastSquares
from ppd_torch.imaging import COARSE_SHARE, ModelParameters
from ppd_torch.nn._arguments import check_images
from ppd_torch.nn._fast_terms import (
    BLOCK,
    LEVELS,
    BandL1,
    BlockHaar,
    ConstantFit,
    ConstantOperator,
)
from ppd_torch.nn._operators import ChannelOperator, is_operator
from ppd_torch.nn._problem import PRIORS, LayerProblem, deblurring_problem, operator_problem
from ppd_torch.nn._real_fourier import real_arithmetic_for_onnx
from ppd_torch.operators import Identity, kernel_tensor
from ppd_torch.solvers import (
    PPD,
    ClosedForm,
    Coefficients,
    InnerLimits,
    InnerLoop,
    LinearBeta,
    RealFunction,
    SaddleProblem,
    Step,
    dual_like,
    parameters,
    unroll,
)


class UnrolledPPD(nn.Module):
    """`iterations` updates of `PPD` on ‖psf * x - blurred‖² / 2 + Σ weight |Wx|, from x = blurred.

    Each of α, β, δ and the weight of each band is its published value times the exponential of
    a parameter that starts at zero. So all stay positive, and untrained, the layer gives what
    `solve(problem, PPD(variant), x0=blurred, max_iter=iterations, tol=0)` gives.

    Any linear operator M can take the place of the kernel. The start is then M* blurred / ‖M‖².

    Args:
        iterations: The number of stages.
        variant: "main", "a" or "b", as for `PPD`.
        weight: The weight that every band starts from.
        prior: "wavelet" (three Haar levels), "frame" or "tv".
            None makes W the identity, for a `prox` that works on images.
        boundary: "unknown", or any boundary of `Blur` but "valid". An operator has its own, and
            this then only says whether "tv" wraps around.
        shared: Whether all stages share one set of parameters.
        prox: A module to take the place of shrinkage and its weights, or a list with one for
            each stage. It maps coefficients (B, channels, ...) to the same shape; complex ones
            come as real parts, then imaginary parts. A `Function` takes the place of the norm.
        checkpoint: Keep only each stage's input, and recompute the rest in the backward pass.
        inner_iterations: For "frame" and "tv", whose step has no closed form, the length of the
            inner loop: the `inner_max_iter` of `solve`.
        ndim: 2 for images (B, C, H, W), or 3 for volumes (B, C, Z, H, W).

    Attributes:
        log_alpha, log_beta, log_delta: (stages,), or (1,) if shared.
        log_weights: (stages or 1, bands). The 10 wavelet bands (22 for volumes) are in the order
            of `WaveletTransform.bands`. The frame has two levels, finest first, and "tv" one band.

    Examples:
        >>> import torch
        >>> from ppd_torch.nn import UnrolledPPD
        >>> from ppd_torch.operators import gaussian_kernel
        >>> net = UnrolledPPD(iterations=10)
        >>> net(torch.rand(2, 3, 32, 32), gaussian_kernel(1.5)).square().mean().backward()
        >>> from ppd_torch.operators import Fourier, Mask
        >>> scanner = Mask(torch.rand(32) < 0.5) @ Fourier()
        >>> net(scanner(torch.rand(2, 1, 32, 32)), scanner).dtype
        torch.complex64
    """

    ndim = 2  # A module that version 0.1 saved has no attribute of this name.

    def __init__(
        self,
        iterations: int = 10,
        variant: str = "main",
        weight: float = 1e-2,
        prior: str | None = "wavelet",
        boundary: str = "symmetric",
        *,
        shared: bool = False,
        prox: nn.Module | Sequence[nn.Module] | None = None,
        checkpoint: bool = False,
        inner_iterations: int = 20,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        check_count(iterations, "iterations")
        check_count(inner_iterations, "inner_iterations")
        check_positive(weight, "weight")
        check_choice(boundary, BOUNDARIES, "boundary")
        check_ndim(ndim)
        if prior is not None or prox is None:
            check_choice(prior, PRIORS, "prior")
        self.iterations, self.weight, self.prior = iterations, float(weight), prior
        self.boundary, self.shared, self.checkpoint, self.ndim = boundary, shared, checkpoint, ndim
        self.method, self.limits = PPD(variant), InnerLimits(inner_iterations)
        # α is proportional to the Lipschitz constant, which each call supplies.
        published = parameters(LinearBeta(), 1.0, 0.0, int(self.method._couplings(0)[1]))
        self._schedule = [next(published) for _ in range(iterations)]
        sets = 1 if shared else iterations
        self.log_alpha, self.log_beta, self.log_delta = (
            nn.Parameter(torch.zeros(sets)) for _ in range(3)
        )
        self.prox = None if prox is None else _as_functions(prox, iterations, ndim)
        if prior is not None and prox is None:
            bands = {"wavelet": 1 + LEVELS * (2**ndim - 1), "frame": 2, "tv": 1}[prior]
            self.log_weights = nn.Parameter(torch.zeros(sets, bands))

    def extra_repr(self) -> str:
        model = f"prior={self.prior!r}, boundary={self.boundary!r}, ndim={self.ndim}"
        return f"iterations={self.iterations}, variant={self.method.variant!r}, {model}"

    def forward(self, blurred: Tensor, psf: Any) -> Tensor:
        """Restore a batch, and return it in the same precision.

        Args:
            blurred: (B, C, H, W), or (B, C, Z, H, W) with `ndim=3`. Under an operator, a batch
                of its outputs, real or complex.
            psf: (h, w), (C, h, w) or (B, 1, h, w), used as given. With `ndim=3`, (d, h, w) takes
                the place of (h, w). Or a `LinearOperator`, or a linear physics of deepinv; the
                result is then shaped as its input.
        """
        # The transforms of torch.func cannot recompute, and an exported graph has no backward pass.
        recomputes = self.checkpoint and not (is_transformed() or torch.compiler.is_exporting())
        with real_arithmetic_for_onnx():
            stated, is_constant = self._state(blurred, psf)
            lipschitz = stated.problem.F.lipschitz_constants(stated.start)
            problem = self._prepare(stated.problem, stated.start, is_constant)
            penalties = self._penalties(dual_like(problem, stated.start), stated)
            stages = [
                (self._step(problem, penalty), self._coefficients(stage, lipschitz))
                for stage, penalty in enumerate(penalties)
            ]
            x = unroll(stages, stated.start, checkpoint=recomputes).x
        return matched(stated.image(x), blurred)

    def _state(self, blurred: Tensor, psf: Any) -> tuple[LayerProblem, bool]:
        """The problem with a weight of 1, and whether its operator can do without a gradient."""
        check_input(blurred, 1, self)
        b, prior = widened(blurred), self.prior or "wavelet"
        one = b.real.new_ones(())
        if is_operator(psf):
            stated = operator_problem(b, psf, one, prior, self.boundary, self.ndim)
            return stated, cast(ChannelOperator, stated.problem.F.operator).is_constant
        check_images(blurred, self, self.ndim)
        kernel = kernel_tensor(psf, self.ndim).to(b)
        is_plain = is_readable(kernel) and not is_transformed() and not kernel.requires_grad
        stated = deblurring_problem(b, kernel, one, prior, self.boundary)
        return stated, is_plain and unpack_dual(kernel).tangent is None

    def _prepare(self, problem: SaddleProblem, x: Tensor, is_constant: bool) -> SaddleProblem:
        """Restate the problem with the equivalent terms that are quickest to differentiate."""
        A, F = frozen(problem.A), frozen(problem.F)
        eager = is_readable(x) and not is_transformed()
        blockwise = self.prior == "wavelet" and self.prox is None and self.ndim == 2
        if self.prior is None:
            A = Identity()
        elif blockwise and x.shape[-2] % BLOCK == x.shape[-1] % BLOCK == 0:
            A = BlockHaar(x)
        elif eager:
            A = ConstantOperator(A)
        if eager and is_constant:
            F = ConstantFit(cast(LeastSquares, F), x)
        elif self.checkpoint:
            F.gradient(x)  # This fills F's cache, so that a stage and its recomputation are alike.
        return SaddleProblem(A, F=F)

    def _coefficients(self, stage: int, lipschitz: Tensor) -> Coefficients:
        logs = self.log_alpha, self.log_beta, self.log_delta
        alpha, beta, delta = (
            value * log[0 if self.shared else stage].to(lipschitz).exp()
            for value, log in zip(self._schedule[stage], logs, strict=True)
        )
        return self.method._coefficients(alpha * lipschitz, beta, delta)._replace(tolerance=0.0)

    def _step(self, problem: SaddleProblem, penalty: Function) -> Step:
        problem = problem.with_terms(g=penalty.conjugate())
        if problem.A.orthonormal_rows:
            return ClosedForm(problem)
        return InnerLoop(problem, self.limits)

    def _penalties(self, like: Tensor, stated: LayerProblem) -> list[Any]:
        """For each stage, the function that penalises the coefficients, shaped as `like`."""
        penalties: list[Any]
        if self.prox is not None:
            penalties = list(self.prox)
        elif self.prior == "wavelet":
            penalties = [BandL1(row, like, self.ndim) for row in self._weights(like)]
        else:
            rows = self._weights(like)
            numbers = [ModelParameters(row[0], COARSE_SHARE * row[-1] / row[0]) for row in rows]
            prior = PRIORS[str(self.prior)]
            penalties = [prior.terms(own, stated.grid)[0].function for own in numbers]
        if stated.is_complex:  # Networks, and norms over all channels, are content with the parts.
            penalties = [RealFunction(h, CHANNELS) if h.is_elementwise else h for h in penalties]
        return penalties * (self.iterations // len(penalties))

    def _weights(self, like: Tensor) -> tuple[Tensor, ...]:
        return (self.weight * self.log_weights.to(like).exp()).unbind()


class _Shrinkage(Function):
    """The function whose prox, at every step length, is a given module."""

    ndim = 2  # The number of spatial axes, which version 0.1 did not save.

    def __init__(self, module: nn.Module, ndim: int) -> None:
        super().__init__()
        self.module, self.ndim = module, ndim

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        planes = v.flatten(1, -self.ndim - 1)
        shrunk = self.module(planes)
        if shrunk.shape != planes.shape:
            raise ValueError(
                f"prox must keep the shape {tuple(planes.shape)}, but gave {tuple(shrunk.shape)}; "
                "match its output channels to its input, and pad its convolutions"
            )
        return shrunk.reshape(v.shape).to(v.dtype)


def _as_functions(
    prox: nn.Module | Sequence[nn.Module], iterations: int, ndim: int
) -> nn.ModuleList:
    modules = list(prox) if isinstance(prox, Sequence | nn.ModuleList) else [prox]
    if not all(isinstance(module, nn.Module) for module in modules):
        raise TypeError("prox must be an nn.Module, or a list of them")
    if len(modules) not in (1, iterations):
        raise ValueError(
            f"give one prox, or one for each of {iterations} stages: not {len(modules)}"
        )
    return nn.ModuleList(m if isinstance(m, Function) else _Shrinkage(m, ndim) for m in modules)
