"""`ImplicitDeblur` as two custom operators, for `torch.compile`, `torch.export` and `torch.func`.

None of them can follow a loop that stops on its residual, but all can call one as an operator.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.torch_internals import autograd_in_custom_op, is_exporting_to_onnx
from ppd_torch.nn._implicit import ImplicitSolve
from ppd_torch.nn._problem import deblurring_problem
from ppd_torch.solvers import dual_like


def solve_as_operator(
    b: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str, solver: ImplicitSolve
) -> Tensor:
    """The x that `solver` finds for `deblurring_problem`."""
    if not (solver.method is None or isinstance(solver.method, str)):
        raise TypeError(
            "under torch.compile, torch.export or torch.func, ImplicitDeblur needs its method by "
            'name, such as "admm"'
        )
    if is_exporting_to_onnx():
        raise RuntimeError(
            "ImplicitDeblur stops on its residual, so it cannot be exported to ONNX; "
            "use UnrolledPPD or LearnedDeblur, which run a fixed number of updates"
        )
    limits = solver._tolerance(b), solver.max_iter, solver.backward_max_iter
    call = _solve if torch.compiler.is_compiling() else _SolveUnderTransforms.apply
    return call(b, kernel, weight, prior, boundary, solver.method or "", *limits)[0]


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
    stated = deblurring_problem(b, kernel, weight, prior, boundary)
    solver = ImplicitSolve(method or None, tol, max_iter)
    with autograd_in_custom_op():
        x, y = solver._solve(stated.problem, stated.start, None)
    return x.clone(memory_format=torch.contiguous_format), y.contiguous()


@_solve.register_fake
def _(b: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str, *_: Any) -> Any:
    stated = deblurring_problem(b, kernel, weight, prior, boundary)
    dual = dual_like(stated.problem, stated.start)
    return b.new_empty(stated.start.shape), b.new_empty(dual.shape)


@torch.library.custom_op("ppd_torch::implicit_deblur_backward", mutates_args=())
def _pull_back(
    gradient: Tensor, saved: list[Tensor], prior: str, boundary: str, tol: float, max_iter: int
) -> list[Tensor]:
    with autograd_in_custom_op():
        b, kernel, weight = data = [tensor.detach().requires_grad_() for tensor in saved[:3]]
        problem = deblurring_problem(b, kernel, weight, prior, boundary).problem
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


def _refuse(*_: Any, **__: Any) -> None:
    raise RuntimeError(
        "ImplicitDeblur has first derivatives in reverse mode only; use torch.func.grad, vjp or "
        "jacrev once, or use UnrolledPPD"
    )


def _one_by_one(function: Callable[..., Any], info: Any, dims: Any, arguments: Any) -> Any:
    """The rule for `vmap`: call the function on each slice, and stack the results."""
    pairs = list(zip(arguments, dims, strict=True))
    results = [
        function(*(value.select(dim, n) if isinstance(dim, int) else value for value, dim in pairs))
        for n in range(info.batch_size)
    ]
    return tuple(map(torch.stack, zip(*results, strict=True))), 0


class _SolveUnderTransforms(torch.autograd.Function):
    """The same operator for `torch.func`, which does not use a registered gradient."""

    forward = staticmethod(lambda *arguments: _solve(*arguments))
    setup_context = staticmethod(_remember)
    jvp = staticmethod(_refuse)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        pulled = _PullBackUnderTransforms.apply(ctx.settings, gradient, *ctx.saved_tensors)
        return *pulled, *[None] * 6

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> Any:
        return _one_by_one(_SolveUnderTransforms.apply, info, dims, arguments)


class _PullBackUnderTransforms(torch.autograd.Function):
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = jvp = staticmethod(_refuse)

    @staticmethod
    def forward(settings: tuple[Any, ...], gradient: Tensor, *saved: Tensor) -> tuple[Tensor, ...]:
        return tuple(_pull_back(gradient, list(saved), *settings))

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> Any:
        return _one_by_one(_PullBackUnderTransforms.apply, info, dims, arguments)
