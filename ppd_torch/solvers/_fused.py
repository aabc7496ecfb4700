"""Fused equivalents of the plain steps."""

from torch import Tensor

from ppd_torch.solvers._step import Step


def fused_step(plain: Step, x: Tensor, y: Tensor | None) -> Step | None:
    """A step that gives the iterates of `plain` from this start sooner, if there is one."""
    return None
