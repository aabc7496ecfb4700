"""The only uses of private names of torch, which may change in any of its releases.

Each name is tried once, on import. If one is missing, the answers here fall back on public names
and err on the safe side: the fused code is not used, and one warning says so.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_missing: list[str] = []


def _private(name: str, ask: Callable[..., Any], *example: Any) -> Callable[..., Any] | None:
    """Return `ask` if it works with this release of torch. Otherwise note its name."""
    try:
        ask(*example)
    except (AttributeError, ImportError, TypeError):
        _missing.append(name)
        return None
    return ask


def _ask_is_fake(tensor: Tensor) -> bool:
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None:
        return True
    return torch._subclasses.fake_tensor.is_fake(tensor)


def _ask_is_wrapped(tensor: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def _ask_is_watched() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0 or forward_ad._current_level >= 0


def _readmit_autograd() -> ExitStack:
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    guards = ExitStack()
    for key in (keys.AutogradFunctionality, keys.ADInplaceOrView):
        guards.enter_context(exclude(key, False))
    return guards


_example = torch.empty(0, device="cpu")
_is_fake = _private("fake tensors", _ask_is_fake, _example)
_is_wrapped = _private("torch.func's tensors", _ask_is_wrapped, _example)
_is_transformed = _private(
    "torch.func's state", lambda: torch._C._are_functorch_transforms_active()
)
_is_watched = _private("dispatch modes", _ask_is_watched)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: not while tracing, nor for a fake tensor."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    if _is_fake is None or _is_wrapped is None:
        return _has_own_memory(tensor)
    return not (_is_fake(tensor) or _is_wrapped(tensor))


def _has_own_memory(tensor: Tensor) -> bool:
    """A public test for an ordinary tensor: fake and wrapped ones have no storage of their own."""
    try:
        return tensor.untyped_storage().device.type != "meta"
    except RuntimeError:
        return False


def is_transformed() -> bool:
    """Whether a transform of `torch.func`, such as `grad` or `vmap`, is running."""
    return not torch.compiler.is_compiling() and _is_transformed is not None and _is_transformed()


def is_recorded() -> bool:
    """Whether a tracer, a functional transform or a dispatch mode may be watching."""
    if _missing or _is_watched is None:
        _warn_once()
        return True
    return torch.jit.is_tracing() or is_transformed() or _is_watched()


@cache
def _warn_once() -> None:
    warnings.warn(
        f"torch {torch.__version__} has changed how it exposes {' and '.join(_missing)}, so "
        "ppd-torch runs on plain PyTorch, several times slower; upgrade ppd-torch, or set "
        "PPD_TORCH_FUSED=0 to silence this",
        RuntimeWarning,
        stacklevel=2,
    )


def is_exporting_to_onnx() -> bool:
    """Whether `torch.onnx.export` is tracing the caller."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


# Dynamo would answer False for `is_in_onnx_export` unless it is told to make the call. The public
# `torch.compiler.assume_constant_result` sets the same mark, but takes a second to import.
vars(is_exporting_to_onnx)["_dynamo_marked_constant"] = True


def has_native_bfloat16() -> bool:
    """Whether the CPU has instructions for bfloat16 that oneDNN uses. Emulation would be slow."""
    try:
        is_usable = torch.backends.mkldnn.enabled and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        return bool(is_usable and torch.cpu._is_avx512_bf16_supported())
    except (AttributeError, RuntimeError):
        return False


def native_library() -> str:
    """The path of torch's compiled library, through which its OpenMP runtime can be reached."""
    return torch._C.__file__


@contextmanager
def autograd_in_custom_op() -> Iterator[None]:
    """Let autograd record inside a custom operator, where `enable_grad` alone does nothing."""
    try:
        guards = _readmit_autograd()
    except AttributeError as error:
        raise RuntimeError(
            f"with torch {torch.__version__}, ImplicitDeblur works only without torch.compile, "
            "torch.export and torch.func; call it directly, or upgrade ppd-torch"
        ) from error
    with guards, torch.enable_grad():
        yield
