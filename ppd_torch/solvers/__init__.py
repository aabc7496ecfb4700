"""Saddle point problems, the methods that solve them, and the loop that runs those."""

from ppd_torch.solvers._admm import ADMM
from ppd_torch.solvers._assumption import check_assumption
from ppd_torch.solvers._explicit_methods import ArrowHurwicz, ChambollePock, CondatVu
from ppd_torch.solvers._plot import plot_history
from ppd_torch.solvers._ppd import PPD, Luo
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._result import Result, Status
from ppd_torch.solvers._schedules import ConstantBeta, GrowingSteps, LinearBeta, TightBeta
from ppd_torch.solvers._solve import solve

__all__ = [
    "ADMM",
    "PPD",
    "ArrowHurwicz",
    "ChambollePock",
    "CondatVu",
    "ConstantBeta",
    "GrowingSteps",
    "LinearBeta",
    "Luo",
    "Result",
    "SaddleProblem",
    "Status",
    "TightBeta",
    "check_assumption",
    "plot_history",
    "solve",
]
