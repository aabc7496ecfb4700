"""The comparison with plain PyTorch that fused code passes before it is trusted on a device."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.backends import Backend
from ppd_torch.core.caching import frozen
from ppd_torch.functions import L1, GroupL1, LeastSquares, Observed
from ppd_torch.operators import (
    Blur,
    Gradient,
    HaarDetails,
    Stack,
    WaveletTransform,
    gaussian_kernel,
)
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.steps._exact import ClosedForm, Explicit, Splitting
from ppd_torch.solvers.steps._linearised import Linearised
from ppd_torch.solvers.steps._step import Coefficients, FourierAlpha, Step

SHAPE = 2, 3, 13, 18
UPDATES = 8  # Enough for the launches to be replayed from a CUDA graph.
Random = Callable[..., Tensor]


# Runs a small problem through a back end or, given None, through plain PyTorch.
Trial = Callable[[Backend | None, Random], Sequence[Tensor]]


@functools.cache
def agrees(trial: Trial, backend: Backend, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the back end gives the plain result in this trial. Warns if not."""

    def outcome(chosen: Backend | None) -> Sequence[Tensor]:
        generator = torch.Generator().manual_seed(0)

        def random(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu").to(device, dtype)

        with torch.no_grad():
            return trial(chosen, random)

    try:
        tolerance = 2000 * torch.finfo(dtype).eps
        torch.testing.assert_close(outcome(backend), outcome(None), rtol=tolerance, atol=tolerance)
    except Exception as error:
        warn_of_fallback(f"failed their check on {device}", error)
        return False
    return True


def warn_of_fallback(what_happened: str, error: Exception) -> None:
    warnings.warn(
        f"ppd-torch's fused passes {what_happened}, so they give way to plain PyTorch, which is "
        "slower but as accurate; PPD_TORCH_FUSED=0 skips the attempt. "
        f"The cause: {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=3,
    )


@functools.cache
def step_trial(kind: Any) -> Trial:
    """The trial for one kind of fused `Step`."""

    def trial(backend: Backend | None, random: Random) -> Sequence[Tensor]:
        x = random(*SHAPE)
        plain, c = next(case for case in _trials(x, random) if kind.replaces(case[0], x))
        return _outcome(plain if backend is None else kind(plain, backend), x, c)

    return trial


def _trials(x: Tensor, random: Random) -> Iterator[tuple[Step, Coefficients]]:
    blur, sparsity = Blur(gaussian_kernel(1.0, 5)), L1(0.05).conjugate()
    wavelets = SaddleProblem(WaveletTransform("db2", 2), F=LeastSquares(blur, x / 2), g=sparsity)
    wavelets = frozen(wavelets)
    yield ClosedForm(wavelets), Coefficients(0.7, 1.0, 3.0, 2.0)
    yield Explicit(wavelets), Coefficients(FourierAlpha(wavelets, 4.0, x), 4.0, 0.0, 2.0, 1.8)

    corner = *SHAPE[:2], 9, 15
    basis = x.new_tensor([[1, 2, 2], [2, 1, -2], [-2, 2, -1]]) / 3
    seen = Observed(random(*corner), random(2, 1, 9, 15) > 0.2, random(*corner) > 0.8, basis)
    stack = Stack([Blur(random(11, 11) / 60), HaarDetails(2), Gradient("circular")], SHAPE[1:])
    terms = [seen, GroupL1(0.05, (1, 3)), GroupL1(0.05, (1, 2))]
    split = frozen(SaddleProblem(stack, g=[term.conjugate() for term in terms]))
    delta = 3.0, 1.0, 2.0
    yield Splitting(split), Coefficients(FourierAlpha(split, delta, x), delta, 0.0, 2.0, 1.8)

    stack = Stack([Gradient("replicate"), HaarDetails(2)], SHAPE[1:])
    split = frozen(SaddleProblem(stack, g=[L1(0.05).conjugate(), terms[1].conjugate()]))
    yield Linearised(split), Coefficients(FourierAlpha(split, 2.0, x), 2.0, 0.0, 2.0, 1.8)


def _outcome(step: Step, x: Tensor, c: Coefficients) -> tuple[Tensor, Tensor, Tensor]:
    state = step.start(x, None)
    for _ in range(UPDATES):
        state = step.advance(state, c)
    return step.primal(state), step.dual(state), step.residual(state, c, Residual(step.problem, x))
