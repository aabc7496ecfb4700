"""When a plain step is replaced by its fused equivalent."""

import os

import torch
from torch import Tensor

from ppd_torch import backends
from ppd_torch.core.torch_internals import is_readable, is_recorded
from ppd_torch.solvers.fused._fallback import FAILED, WithFallback
from ppd_torch.solvers.fused._linearised import FusedLinearised
from ppd_torch.solvers.fused._self_check import agrees, step_trial
from ppd_torch.solvers.fused._splitting import FusedSplitting
from ppd_torch.solvers.fused._tables import needs_gradient
from ppd_torch.solvers.fused._wavelet import FusedClosedForm, FusedWaveletADMM
from ppd_torch.solvers.steps._step import Step

KINDS = FusedClosedForm, FusedWaveletADMM, FusedSplitting, FusedLinearised


def fused_step(plain: Step, x: Tensor, y: Tensor | None) -> Step | None:
    """A step that gives the iterates of `plain` from this start sooner, if there is one."""
    start = [x] if y is None else [x, y]
    if not may_fuse(*start) or needs_gradient(
        *plain.problem.parameters(), *plain.problem.buffers()
    ):
        return None
    kind = next((kind for kind in KINDS if kind.replaces(plain, x)), None)
    backend = None if kind is None else backends.backend(x.device.type)
    if kind is None or backend is None or (kind, backend) in FAILED:
        return None
    if not (backend.is_proven or agrees(step_trial(kind), backend, x.device, x.dtype)):
        return None
    return WithFallback(kind(plain, backend), plain, (kind, backend))


def may_fuse(x: Tensor, *others: Tensor) -> bool:
    """Whether these are ordinary tensors, with nothing recording what is done to them."""
    if os.environ.get("PPD_TORCH_FUSED") == "0" or x.dtype not in (torch.float32, torch.float64):
        return False
    if not is_readable(x) or is_recorded() or needs_gradient(x, *others):
        return False
    return all(type(tensor) in (Tensor, torch.nn.Parameter) for tensor in (x, *others))
