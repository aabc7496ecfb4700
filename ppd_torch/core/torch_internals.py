"""The only uses of private names of torch, which may change in any of its releases."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: not while tracing, nor for a fake tensor."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None:
        return False
    return not (is_fake(tensor) or torch._C._functorch.is_functorch_wrapped_tensor(tensor))


def is_recorded() -> bool:
    """Whether a tracer, a functional transform or a dispatch mode is watching the operations."""
    if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return True
    return forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack() > 0


def native_library() -> str:
    """The path of torch's compiled library, through which its OpenMP runtime can be reached."""
    return torch._C.__file__


@contextmanager
def autograd_in_custom_op() -> Iterator[None]:
    """A custom operator runs below autograd, where `enable_grad` alone records nothing."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        exclude(keys.AutogradFunctionality, False),
        exclude(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield
