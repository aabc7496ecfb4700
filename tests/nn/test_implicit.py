import cvxpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from ppd_torch.core.minres import minres
from ppd_torch.functions import L1, Box, Function, LeastSquares, Linear, SquaredNorm
from ppd_torch.nn import ImplicitDeblur, ImplicitSolve
from ppd_torch.operators import Blur, Identity, Matrix, Stack, WaveletTransform, gaussian_kernel
from ppd_torch.solvers import SaddleProblem

pytestmark = pytest.mark.filterwarnings("error:the (for|back)ward solve failed")


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def assert_gradients_agree_with_finite_differences(function, *inputs):
    """Along one random direction for each input, since every evaluation is a whole solve."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    output = function(*leaves)
    probe = torch.randn_like(output)
    for index, gradient in enumerate(torch.autograd.grad(output, leaves, probe)):
        shift = 1e-6 * torch.randn_like(gradient)
        ahead, behind = (
            function(*inputs[:index], inputs[index] + sign * shift, *inputs[index + 1 :])
            for sign in (1, -1)
        )
        expected = ((ahead - behind) * probe).sum() / 2
        torch.testing.assert_close((gradient * shift).sum(), expected, rtol=1e-4, atol=1e-10)


@given(size=st.integers(1, 12), lost=st.integers(0, 3), seed=st.integers(0, 99))
def test_minres_solves_indefinite_and_singular_systems(size, lost, seed):
    torch.manual_seed(seed)
    basis, values = torch.linalg.qr(normal(3, size, size))[0], normal(3, 1, size)
    values[..., :lost] = 0
    matrix = (basis * values) @ basis.mT
    rhs = (matrix @ normal(3, size, 1))[..., 0] * torch.tensor([[1], [1e6], [0]])
    found = minres(lambda x: (matrix @ x[..., None])[..., 0], rhs, 1e-11, 200)
    expected = (torch.linalg.pinv(matrix, rtol=1e-12) @ rhs[..., None])[..., 0]
    torch.testing.assert_close(found.solution, expected, rtol=1e-6, atol=1e-7)


def test_the_layer_gives_cvxpys_minimiser():
    b, kernel = normal(1, 1, 6, 7), gaussian_kernel(0.8, 3)
    impulses = torch.eye(42).double().view(-1, 6, 7)
    M, W = (
        A(impulses).flatten(1).T.numpy() for A in (Blur(kernel, "symmetric"), WaveletTransform())
    )
    x = cvxpy.Variable(42)
    cost = cvxpy.sum_squares(M @ x - b.flatten().numpy()) / 2 + 0.1 * cvxpy.norm1(W @ x)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
    found = ImplicitDeblur(0.1)(b, kernel).flatten()
    torch.testing.assert_close(found, torch.tensor(x.value), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("prior", "boundary"), [("wavelet", "symmetric"), ("tv", "zeros"), ("frame", "circular")]
)
def test_image_kernel_and_weight_agree_with_finite_differences(prior, boundary):
    layer = ImplicitDeblur(prior=prior, boundary=boundary)
    assert_gradients_agree_with_finite_differences(
        layer, normal(2, 1, 4, 5), gaussian_kernel(0.6, 3), normal(2).abs() + 0.05
    )


def test_a_number_is_learned_and_a_tensor_is_used_as_it_is():
    b, kernel, weight = (
        normal(1, 1, 4, 4),
        gaussian_kernel(0.6, 3),
        nn.Parameter(normal() * 0 + 0.1),
    )
    learned, held = ImplicitDeblur(0.1), ImplicitDeblur(weight)
    for layer in (learned, held):
        layer(b, kernel).square().sum().backward()
    assert held.weight is weight and list(held.parameters()) == [weight]
    assert weight.grad < 0
    torch.testing.assert_close(learned.log_weight.grad, 0.1 * weight.grad.float())


class LogCosh(Function):
    lipschitz = 1.0

    def __init__(self, centre):
        super().__init__()
        self.centre = centre

    def value(self, x):
        return (x - self.centre).cosh().log().sum(1)


PROBLEMS = {
    "basis pursuit": lambda A, b, c: SaddleProblem(Matrix(A), f=L1(c.abs() + 1), G=Linear(b)),
    "l1-l2": lambda A, b, c: SaddleProblem(
        Matrix(A), f=L1(), F=SquaredNorm(c[:, 0].abs() + 0.5), G=Linear(b)
    ),
    "box, smooth dual": lambda A, b, c: SaddleProblem(
        Matrix(A), f=Box(-0.3, c.abs()), F=LeastSquares(None, c), G=LeastSquares(None, b)
    ),
    "own function, stack": lambda A, b, c: SaddleProblem(
        Stack([Matrix(A), Identity()], (6,)),
        F=LogCosh(c),
        g=[LeastSquares(None, b).conjugate(), L1(0.2).conjugate()],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_x_and_y_of_a_general_problem_agree_with_finite_differences(name):
    def saddle_point(*data):
        return torch.cat(ImplicitSolve()(PROBLEMS[name](*data), x0=torch.zeros_like(data[2])), 1)

    assert_gradients_agree_with_finite_differences(
        saddle_point, normal(3, 6), normal(2, 3), normal(2, 6)
    )


def test_the_gradient_of_the_optimal_value_is_the_price_of_the_constraint():
    b = normal(1, 5).requires_grad_()
    x, y = ImplicitSolve()(SaddleProblem(Matrix(normal(5, 9)), f=L1(), G=Linear(b)))
    (x * (x.abs() > 1e-8)).abs().sum().backward()
    torch.testing.assert_close(b.grad, -y.detach())


def test_what_is_saved_does_not_grow_with_the_iterations():
    def saved(iterations):
        layer, sizes = ImplicitDeblur(method="ppd", max_iter=iterations), []
        hooks = torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id)
        with hooks, pytest.warns(RuntimeWarning, match="forward solve failed for item.s. .0."):
            layer(normal(1, 1, 8, 8).requires_grad_(), gaussian_kernel(1.0, 3))
        return sum(sizes)

    assert 0 < saved(2) == saved(40)


def test_a_backward_solve_that_runs_out_says_so():
    b = torch.cat([normal(1, 1, 4, 4), torch.zeros(1, 1, 4, 4)]).requires_grad_()
    restored = ImplicitDeblur(tol=1e-6, backward_max_iter=2)(b, gaussian_kernel(1.0, 3))
    with pytest.warns(RuntimeWarning, match=r"backward solve failed for item\(s\) \[0\]"):
        restored.square().sum().backward()


def test_a_solution_that_is_not_unique_has_no_gradient_and_says_so():
    fit = LeastSquares(Matrix(normal(2, 5)), normal(1, 2).requires_grad_())
    problem = SaddleProblem(Identity(), F=fit, g=L1(0.0).conjugate())
    x, _ = ImplicitSolve("condat-vu", 1e-6, 500, backward_max_iter=50)(problem)
    with pytest.warns(RuntimeWarning, match="backward solve failed"):
        x.sum().backward()


def test_nothing_is_recorded_for_constant_data():
    x, y = ImplicitSolve()(SaddleProblem(Matrix(normal(2, 5)), f=L1(), G=Linear(normal(1, 2))))
    assert not x.requires_grad and not y.requires_grad


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="unknown method"):
        ImplicitDeblur(method="newton")
    with pytest.raises(ValueError, match="tol"):
        ImplicitSolve(tol=0)
    with pytest.raises(ValueError, match="one for each image"):
        ImplicitDeblur()(torch.rand(2, 1, 4, 4), torch.ones(1, 1), torch.ones(3))
    with pytest.raises(TypeError, match="SaddleProblem"):
        ImplicitSolve()(torch.ones(3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_problem_is_solved_in_float32_under_autocast(dtype):
    A, b = torch.randn(5, 9), torch.randn(2, 5).bfloat16().to(dtype).requires_grad_()

    def outcome(b):
        x, _ = ImplicitSolve()(SaddleProblem(Matrix(A), f=SquaredNorm(), G=Linear(b)))
        return x.float(), torch.autograd.grad(x.sum(), b)[0].float()

    with torch.autocast("cpu", torch.bfloat16):
        x, gradient = outcome(b)
    tolerance = {"rtol": 0, "atol": 1e-3 if dtype == torch.float32 else 0.02}
    torch.testing.assert_close(x, b.float() @ A.pinverse().T, **tolerance)
    torch.testing.assert_close(gradient[0], A.pinverse().sum(0), **tolerance)


def test_what_torch_func_cannot_do_names_a_remedy():
    def solved(b):
        return ImplicitSolve()(SaddleProblem(Matrix(torch.eye(2)), f=L1(), G=Linear(b)))[0].sum()

    for transform in (torch.func.grad, torch.vmap):
        with pytest.raises(RuntimeError, match=r"torch\.autograd\.grad"):
            transform(solved)(torch.ones(1, 2))
    layer, image = ImplicitDeblur(0.1, method="admm", tol=1e-2), torch.rand(1, 1, 8, 8)
    gradient = torch.func.grad(lambda b: layer(b, torch.ones(1, 1)).square().sum())
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.func.grad(lambda b: gradient(b).sum())(image)
