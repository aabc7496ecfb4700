"""How the CPU's functions are compiled and cached."""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")

# These functions allocate nothing and raise nothing, so they need no reference counts or checks.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

# Numba's cache notices a change in a function's own file, but not in those of its helpers.
# So a hash of all the files goes into the name under which it is cached.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCES = b"".join(path.read_bytes() for path in _FILES)
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled functions call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: without the GIL, and cached on disk if possible."""
    function.__qualname__ += f"_{_VERSION}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):
    """A disk cache in which a full disk or a damaged file costs no more than a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The base class first imports Numba's whole compiler, which loading does not need.
        try:
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


class _CompileNotice(event.Listener):
    """Explains the pause of a first run. Numba raises the event only when its cache misses."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = getattr(compilation.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith(__package__) and not self.said:
            self.said = True
            logging.getLogger("ppd_torch").warning(
                "ppd-torch is compiling its CPU code, which takes some seconds on first use."
            )

    def on_end(self, compilation: Any) -> None:
        pass


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
