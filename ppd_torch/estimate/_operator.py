"""What can be learnt about a linear operator by applying it to random inputs."""

import torch
from torch import Tensor

from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.items import per_item, squared_modulus
from ppd_torch.core.krylov import largest_eigenvalue
from ppd_torch.operators import LinearOperator, pad

_PROBES = 4
_SMOOTHING = 2  # The radius, in frequencies, over which the powers of the probes are averaged.
_FLOOR = 1e-4  # The ceiling is nowhere lower than this share of its mean.
_LANCZOS_STEPS = 16
_MARGIN = 1.05
_ADJOINT_TOLERANCE = 0.02


def white_noise(like: Tensor, seed: int) -> Tensor:
    """The same standard normal noise for every item, so that none depends on its batch."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(like.shape[1:], generator=generator, device="cpu", dtype=torch.float32)
    return noise.to(like).expand_as(like).contiguous()


def check_linear_pair(operator: LinearOperator, like: Tensor, name: str) -> None:
    """Require that the operator is linear, and that `adjoint` is its adjoint."""
    first, second = white_noise(like, 1), white_noise(like, 2)
    image, other = operator(first), operator(second)
    if not image.isfinite().all():
        raise ValueError(f"{name} gives NaN or infinite values for a finite image")
    if not image.flatten(1).any(1).all():
        raise ValueError(f"{name} gives zero for every image, so nothing was measured")
    if (operator(first - 2 * second) - image + 2 * other).norm() > 1e-2 * image.norm():
        raise ValueError(
            f"{name} is not linear: A(x - 2z) differs from A(x) - 2 A(z); leave any noise, "
            "offset or clipping out of the operator"
        )
    # Autograd gives the true adjoint of most operators, and shows even a small error.
    with torch.inference_mode(False), torch.enable_grad():
        x = first.clone().requires_grad_()
        try:
            (true,) = torch.autograd.grad(operator(x), x, image.clone())
        except (RuntimeError, TypeError):
            true = None
    back = operator.adjoint(image)
    if true is not None and (true - back).norm() <= _ADJOINT_TOLERANCE * true.norm():
        return
    # A wrong factor shows in ⟨x, A*Ax⟩ = ‖Ax‖², and a wrong direction in ⟨Az, Ax⟩ = ⟨z, A*Ax⟩,
    # most clearly for the z along which the adjoint seems to err.
    probe = second if true is None else (true - back) * (first.norm() / (true - back).norm())
    errors = [(operator(z) * image).sum() - (z * back).sum() for z in (first, probe)]
    error = float(torch.stack(errors).abs().amax() / image.square().sum())
    if not error <= _ADJOINT_TOLERANCE:
        raise ValueError(
            f"the adjoint of {name} is not its adjoint: ⟨Ax, y⟩ and ⟨x, A*y⟩ differ by "
            f"{error:.0%}; it must be the exact (conjugate) transpose, not an inverse or a "
            "filtered back-projection"
        )


def fourier_ceiling(operator: LinearOperator, like: Tensor) -> Tensor:
    """The spectrum of a convolution that is at least A*A, and close to it where that can be.

    At each frequency, the power of A*A A*b over that of A*b is a typical non-zero eigenvalue of
    A*A, squared, for white noise b. That is 1 for a mask, |K|⁴ for a blur and about 1/f² for a
    scanner. Lanczos' method then finds the factor that makes this shape an upper bound.
    """
    ndim, output = like.ndim - 2, operator.output_like(like)
    before = after = like.new_zeros(())
    for seed in range(_PROBES):
        probe = operator.adjoint(white_noise(output, seed))
        before, after = before + _power(probe), after + _power(operator.gram(probe))
    before, after = (_smoothed(power, ndim) for power in (before, after))
    shape = (after / (before + _FLOOR * _means(before))).sqrt()
    shape = shape + _FLOOR * _means(shape)
    root = shape.rsqrt()

    def relative(x: Tensor) -> Tensor:
        return fourier_multiply(operator.gram(fourier_multiply(x, root, ndim)), root, ndim)

    return shape * per_item(largest_eigenvalue(relative, like, _MARGIN, _LANCZOS_STEPS), like)


def _power(x: Tensor) -> Tensor:
    """The power spectrum on the full grid of frequencies, summed over the channels."""
    return squared_modulus(torch.fft.fftn(x, dim=tuple(range(2, x.ndim)))).sum(1, keepdim=True)


def _smoothed(power: Tensor, ndim: int) -> Tensor:
    """Local means, on the grid of `rfftn`."""
    for dim in range(-ndim, 0):
        padded = pad(power, dim, _SMOOTHING, _SMOOTHING, "circular")
        power = padded.unfold(dim, 2 * _SMOOTHING + 1, 1).mean(-1)
    return power[..., : power.shape[-1] // 2 + 1]


def _means(x: Tensor) -> Tensor:
    return per_item(x.flatten(1).mean(1), x)
