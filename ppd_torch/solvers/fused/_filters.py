"""Single filters outside a solve, by the passes that the fused steps have compiled."""

import torch
from torch import Tensor

from ppd_torch import backends
from ppd_torch.backends import Backend, Misfit
from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.operators import LinearOperator
from ppd_torch.solvers.fused._fallback import FAILED
from ppd_torch.solvers.fused._selection import may_fuse
from ppd_torch.solvers.fused._tables import filter_bank, is_blur, spectrum_table


def fused_multiply(x: Tensor, spectrum: Tensor) -> Tensor:
    """`fourier_multiply` for (B, C, H, W) images."""
    if (backend := _backend(x, spectrum)) is None:
        return fourier_multiply(x, spectrum)
    fourier = backend.fourier(x, 2)
    transform = fourier.transform(x.contiguous())
    product = torch.empty_like(transform)
    fourier.multiply(product, transform, spectrum_table(spectrum, x))
    return fourier.invert(product)


def fused_apply(operator: LinearOperator, x: Tensor) -> Tensor:
    """`operator(x)`, sooner if that is a circular blur of (B, C, H, W) images."""
    is_known = is_blur(operator) and x.ndim == 4 and operator.boundary == "circular"
    backend = _backend(x, *operator.parameters()) if is_known else None
    if backend is None or (bank := filter_bank(operator, x)) is None:
        return operator(x)
    if not backend.is_cheap(bank) and (spectrum := operator.fourier_spectrum(x)) is not None:
        return fused_multiply(x, spectrum)
    # At its start a split pass sets u = -Ax. This one has no pixels to compare that with.
    ones = x.new_ones(len(x))
    nothing = Misfit(ones, x[..., :0, :0], None, None, x.new_zeros(x.shape[1], x.shape[1]))
    split = backend.split_pass(x, bank, nothing, ones, 1.0)
    split.measure(x.contiguous(), start=True)
    return split.u.view(x.shape).neg_()


def _backend(x: Tensor, *others: Tensor) -> Backend | None:
    """Only one that needs no check against the plain path, and that has not failed."""
    if not (is_readable(x) and may_fuse(x, *others)) or FAILED:
        return None
    backend = backends.backend(x.device.type)
    return backend if backend and backend.is_proven else None
