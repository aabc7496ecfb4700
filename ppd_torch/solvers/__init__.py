"""Saddle point problems, the methods that solve them, and the loop that runs those."""

from ppd_torch.solvers._complex import RealFunction as RealFunction
from ppd_torch.solvers._complex import RealOperator as RealOperator
from ppd_torch.solvers._plot import plot_history
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import FLOOR as FLOOR
from ppd_torch.solvers._residual import Residual as Residual
from ppd_torch.solvers._result import Result, Status
from ppd_torch.solvers._result import worst_status as worst_status
from ppd_torch.solvers._run import Iteration as Iteration
from ppd_torch.solvers._run import Method as Method
from ppd_torch.solvers._solve import as_method as as_method
from ppd_torch.solvers._solve import solve
from ppd_torch.solvers._start import dual_like as dual_like
from ppd_torch.solvers._start import starting_point as starting_point
from ppd_torch.solvers._unroll import unroll as unroll
from ppd_torch.solvers.fused._filters import fused_apply as fused_apply
from ppd_torch.solvers.fused._filters import fused_multiply as fused_multiply
from ppd_torch.solvers.fused._multiplicative import multiplicative_updates as multiplicative_updates
from ppd_torch.solvers.fused._selection import fused_step as fused_step
from ppd_torch.solvers.methods._admm import ADMM
from ppd_torch.solvers.methods._assumption import check_assumption
from ppd_torch.solvers.methods._explicit import ArrowHurwicz, ChambollePock, CondatVu
from ppd_torch.solvers.methods._multiplicative import CountedPhotons as CountedPhotons
from ppd_torch.solvers.methods._multiplicative import flat_strides as flat_strides
from ppd_torch.solvers.methods._ppd import PPD, Luo
from ppd_torch.solvers.methods._rounds import InRounds as InRounds
from ppd_torch.solvers.methods._schedules import ConstantBeta, GrowingSteps, LinearBeta, TightBeta
from ppd_torch.solvers.methods._schedules import parameters as parameters
from ppd_torch.solvers.steps._exact import ClosedForm as ClosedForm
from ppd_torch.solvers.steps._exact import Splitting as Splitting
from ppd_torch.solvers.steps._inexact import InnerLimits as InnerLimits
from ppd_torch.solvers.steps._inner_loop import InnerLoop as InnerLoop
from ppd_torch.solvers.steps._selection import SolveContext as SolveContext
from ppd_torch.solvers.steps._step import Coefficients as Coefficients
from ppd_torch.solvers.steps._step import FourierAlpha as FourierAlpha
from ppd_torch.solvers.steps._step import State as State
from ppd_torch.solvers.steps._step import Step as Step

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
