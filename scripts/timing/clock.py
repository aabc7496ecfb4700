"""The test picture, and how calls are timed and scored."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import Blur, WaveletTransform, gaussian_kernel

KERNEL = gaussian_kernel(4.0, 9).float()
NOISE = 0.01

Trace = list[tuple[float, float]]  # (seconds, PSNR)


def photographed(scene: Tensor) -> tuple[Tensor, Tensor]:
    """The truth, and an 8-bit observation whose blur saw past the frame."""
    blurred, reach = Blur(KERNEL, "valid")(scene), len(KERNEL) // 2
    noise = torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0)).to(scene)
    observed = ((blurred + NOISE * noise).clamp(0, 1) * 255).round() / 255
    return scene[..., reach:-reach, reach:-reach], observed.contiguous()


def published(observed: Tensor, wavelet: str, updates: int) -> Tensor:
    """The paper's iteration, on its third experiment."""
    F, g = LeastSquares(Blur(KERNEL.to(observed)), observed), L1(3e-3).conjugate()
    problem = ppd.SaddleProblem(WaveletTransform(wavelet, 3), F=F, g=g)
    return ppd.solve(problem, ppd.PPD("a"), x0=observed, max_iter=updates, tol=0).x


def made_periodic(picture: Tensor, margin: int = 16) -> Tensor:
    """For methods that assume a circular blur: a margin that fades each edge into its opposite."""
    share = torch.linspace(0, 1, margin + 2)[1:-1, None].to(picture)
    for _ in range(2):
        fade = torch.lerp(picture[..., -1:, :], picture[..., :1, :], share)
        picture = torch.cat([picture, fade], -2).mT
    return picture.contiguous()


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """Over the whole frame, which is the top left corner of the estimate."""
    corner = estimate[..., : truth.shape[-2], : truth.shape[-1]].to(truth)
    return float(-10 * (corner.clamp(0, 1) - truth).square().mean().log10())


@dataclass(frozen=True)
class Clock:
    device: torch.device
    read: Callable[[], float] = time.perf_counter

    def now(self) -> float:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return self.read()

    def once(self, call: Callable[[], object]) -> float:
        start = self.now()
        call()
        return self.now() - start

    def medians(self, *calls: Callable[[], object], rounds: int = 5) -> list[float]:
        """Each call's median time after a warm-up. They take turns, to share any disturbance."""
        times = [[self.once(call) for call in calls] for _ in range(rounds + 1)]
        return [statistics.median(column) for column in zip(*times[1:], strict=True)]
