"""When a plain step is replaced by its fused equivalent."""

import os
from itertools import chain

import torch
from torch import Tensor

from ppd_torch import backends
from ppd_torch.core.torch_internals import is_readable, is_recorded
from ppd_torch.solvers.fused._self_check import is_trusted
from ppd_torch.solvers.fused._splitting import FusedSplitting
from ppd_torch.solvers.fused._tables import needs_gradient
from ppd_torch.solvers.fused._wavelet import FusedClosedForm, FusedWaveletADMM
from ppd_torch.solvers.steps._step import Step

KINDS = FusedClosedForm, FusedWaveletADMM, FusedSplitting


def fused_step(plain: Step, x: Tensor, y: Tensor | None) -> Step | None:
    """A step that gives the iterates of `plain` from this start sooner, if there is one."""
    if os.environ.get("PPD_TORCH_FUSED") == "0" or not _is_inference(plain, x, y):
        return None
    kind = next((kind for kind in KINDS if kind.replaces(plain, x)), None)
    backend = None if kind is None else backends.backend(x.device.type)
    if kind is None or backend is None:
        return None
    if not (backend.is_proven or is_trusted(kind, backend, x.device, x.dtype)):
        return None
    return kind(plain, backend)


def _is_inference(plain: Step, x: Tensor, y: Tensor | None) -> bool:
    """Whether these are ordinary tensors, with nothing recording what is done to them."""
    if x.dtype not in (torch.float32, torch.float64) or not is_readable(x):
        return False
    if is_recorded():
        return False
    start = [x] if y is None else [x, y]
    tensors = chain(start, plain.problem.parameters(), plain.problem.buffers())
    return not needs_gradient(*tensors) and all(
        type(t) in (Tensor, torch.nn.Parameter) for t in start
    )
