"""Solvers as layers, and the trained network behind `deblur(prior="learned")`."""

from ppd_torch.nn._evidence import Evidence as Evidence
from ppd_torch.nn._field import Field as Field
from ppd_torch.nn._field import restore_under_field as restore_under_field
from ppd_torch.nn._implicit import ImplicitSolve
from ppd_torch.nn._implicit_deblur import ImplicitDeblur
from ppd_torch.nn._learned import LIGHT_WEIGHTS as LIGHT_WEIGHTS
from ppd_torch.nn._learned import LearnedDeblur
from ppd_torch.nn._learned import restore as restore
from ppd_torch.nn._learned import restore_and_blur as restore_and_blur
from ppd_torch.nn._operators import as_operator as as_operator
from ppd_torch.nn._operators import back_projection as back_projection
from ppd_torch.nn._stages import to_view as to_view
from ppd_torch.nn._unrolled import UnrolledPPD

__all__ = ["ImplicitDeblur", "ImplicitSolve", "LearnedDeblur", "UnrolledPPD"]
