"""Image restoration and preconditioned primal-dual solvers for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppd_torch.core.old_pickles import accept_old_module_paths

__version__ = "0.3.0"

accept_old_module_paths()

if TYPE_CHECKING:
    from ppd_torch.restore import (
        DeblurInfo,
        Plan,
        Prior,
        deblur,
        estimate_noise,
        estimate_psf,
        merge,
        plan,
        reconstruct,
    )
    from ppd_torch.solvers import (
        ADMM,
        PPD,
        ArrowHurwicz,
        ChambollePock,
        CondatVu,
        ConstantBeta,
        GrowingSteps,
        LinearBeta,
        Luo,
        Result,
        SaddleProblem,
        Status,
        TightBeta,
        check_assumption,
        plot_history,
        solve,
    )

__all__ = [
    "ADMM",
    "PPD",
    "ArrowHurwicz",
    "ChambollePock",
    "CondatVu",
    "ConstantBeta",
    "DeblurInfo",
    "GrowingSteps",
    "LinearBeta",
    "Luo",
    "Plan",
    "Prior",
    "Result",
    "SaddleProblem",
    "Status",
    "TightBeta",
    "check_assumption",
    "deblur",
    "estimate_noise",
    "estimate_psf",
    "merge",
    "plan",
    "plot_history",
    "reconstruct",
    "solve",
]

_RESTORING = (
    *("DeblurInfo", "Plan", "Prior", "deblur", "estimate_noise", "estimate_psf", "plan"),
    *("merge", "reconstruct"),
)
_SUBPACKAGES = ("datasets", "functions", "nn", "operators")


def __getattr__(name: str) -> Any:
    # Names load on first use, so that the command can answer --help without importing torch.
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "restore" if name in _RESTORING else "solvers"
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBPACKAGES})
