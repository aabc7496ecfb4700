"""Constants derived from a module's tensors, cached for the length of one solve only.

A cache that outlived the solve would go stale when a kernel is learned or loaded.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ppd_torch.core.old_pickles import RENAMED_ATTRIBUTES
from ppd_torch.core.precision import widest_dtype

Value = TypeVar("Value")
AnyModule = TypeVar("AnyModule", bound=nn.Module)


class cached_property(functools.cached_property[Value]):
    """That of Python 3.12. Before it, one lock made the threads of all instances take turns."""

    def __get__(self, instance: Any, owner: Any = None) -> Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.attrname, self.func(instance))


class Memoising(nn.Module):
    """A module that keeps nothing between calls, unless it is a twin made by `frozen`."""

    _memo: dict[Hashable, Any] | None = None
    _renamed_members: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        """Make a member that has had two names available under both, whichever is defined."""
        super().__init_subclass__(**options)
        own = dict(vars(cls))
        for old, new in cls._renamed_members.items():
            if (old in own) != (new in own):
                member = own.get(old, own.get(new))
                setattr(cls, old, member)
                setattr(cls, new, member)

    def _once(self, name: Hashable, like: Tensor, compute: Callable[[], Value]) -> Value:
        """`compute()`, which a frozen twin remembers for each shape and type of `like`."""
        if self._memo is None:
            return compute()
        key = name, like.shape, like.dtype, like.device, torch.is_grad_enabled()
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({RENAMED_ATTRIBUTES.get(key, key): v for key, v in state.items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Numbers are held in float64, which must not keep `.to()` from a device that lacks it."""
        target = fn(torch.zeros(1, dtype=torch.float32, device="cpu")).device
        if widest_dtype(target) == torch.float64:
            return super()._apply(fn, recurse)
        return super()._apply(lambda x: fn(x.float() if x.dtype == torch.float64 else x), recurse)


def frozen(module: AnyModule) -> AnyModule:
    """A twin that shares the module's tensors and assumes that they no longer change."""
    if torch.compiler.is_compiling() or not isinstance(module, Memoising | nn.ModuleList):
        return module
    if getattr(module, "_memo", None) is not None:
        return module
    twin = object.__new__(type(module))
    children = {
        name: None if child is None else frozen(child) for name, child in module._modules.items()
    }
    twin.__dict__.update(module.__dict__, _modules=children, _memo={})
    return twin


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register `tensor` as a parameter if it is one, and as a buffer otherwise."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)
