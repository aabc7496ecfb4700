"""`ImplicitDeblur` as two custom operators, for `torch.compile` and `torch.export`.

Neither can trace a loop that stops on its residual, but both can call one.
"""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.torch_internals import autograd_in_custom_op
from ppd_torch.imaging import smooth_form
from ppd_torch.nn._implicit import ImplicitSolve
from ppd_torch.solvers import dual_like


def opaque_solve(
    b: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str, solver: ImplicitSolve
) -> Tensor:
    if not (solver.method is None or isinstance(solver.method, str)):
        raise TypeError('to be compiled, ImplicitDeblur needs its method by name, such as "admm"')
    limits = solver._tolerance(b), solver.max_iter, solver.backward_max_iter
    return _solve(b, kernel, weight, prior, boundary, solver.method or "", *limits)[0]


@torch.library.custom_op("ppd_torch::implicit_deblur", mutates_args=())
def _solve(
    b: Tensor,
    kernel: Tensor,
    weight: Tensor,
    prior: str,
    boundary: str,
    method: str,
    tol: float,
    max_iter: int,
    backward_max_iter: int,
) -> tuple[Tensor, Tensor]:
    form = smooth_form(b, kernel, weight, prior, boundary)
    with autograd_in_custom_op():
        x, y = ImplicitSolve(method or None, tol, max_iter)._solve(form.problem, form.start, None)
    return x.clone(memory_format=torch.contiguous_format), y.contiguous()


@_solve.register_fake
def _(b: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str, *_: Any) -> Any:
    form = smooth_form(b, kernel, weight, prior, boundary)
    return b.new_empty(form.start.shape), b.new_empty(dual_like(form.problem, form.start).shape)


@torch.library.custom_op("ppd_torch::implicit_deblur_backward", mutates_args=())
def _pull_back(
    gradient: Tensor, saved: list[Tensor], prior: str, boundary: str, tol: float, max_iter: int
) -> list[Tensor]:
    with autograd_in_custom_op():
        b, kernel, weight = data = [tensor.detach().requires_grad_() for tensor in saved[:3]]
        problem = smooth_form(b, kernel, weight, prior, boundary).problem
        x, _ = ImplicitSolve(tol=tol, backward_max_iter=max_iter)._attach(problem, *saved[3:])
        return [part.contiguous() for part in torch.autograd.grad(x, data, gradient)]


@_pull_back.register_fake
def _(gradient: Tensor, saved: list[Tensor], *_: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in saved[:3]]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    b, kernel, weight, prior, boundary, _, tol, _, backward_max_iter = inputs
    ctx.save_for_backward(b, kernel, weight, *output)
    ctx.settings = prior, boundary, tol, backward_max_iter


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    return *_pull_back(gradient, list(ctx.saved_tensors), *ctx.settings), *[None] * 6


_solve.register_autograd(_backward, setup_context=_remember)
