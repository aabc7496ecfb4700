"""Fused CPU (Numba) and CUDA (Triton) code: tensors in, tensors out. Nothing here is public."""

import functools
import importlib
import warnings

from ppd_torch.backends._interfaces import Backend
from ppd_torch.backends._interfaces import Rules as Rules
from ppd_torch.backends._interfaces import WaveletRule as WaveletRule
from ppd_torch.backends._tables import Balls as Balls
from ppd_torch.backends._tables import Bands as Bands
from ppd_torch.backends._tables import FilterTable as FilterTable
from ppd_torch.backends._tables import Misfit as Misfit
from ppd_torch.backends._tables import rank_one as rank_one

__all__: list[str] = []

_BACKENDS = {"cpu": ("cpu._backend", "Numba"), "cuda": ("cuda._backend", "Triton")}


@functools.cache
def backend(device_type: str) -> Backend | None:
    """The passes for this kind of device, imported on first use; None if there are none."""
    if device_type not in _BACKENDS:
        return None
    module, compiler = _BACKENDS[device_type]
    try:
        return importlib.import_module(f"{__name__}.{module}").BACKEND
    except Exception as error:  # A private name that has gone is an AttributeError, for one.
        warnings.warn(
            f"{compiler} is not usable ({error}), so ppd-torch runs on plain PyTorch, several "
            f"times slower; install {compiler.lower()}, or set PPD_TORCH_FUSED=0 to silence this",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
