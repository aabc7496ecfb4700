"""The fused steps against the plain ones, on the CPU and on a GPU if there is one."""

import pytest
import torch
from fused_cases import (
    assert_same_as_plain,
    dense,
    rand,
    separable,
    solve_and_spy,
    split_problem,
    wavelet_problem,
)
from hypothesis import given
from hypothesis import strategies as st

from ppd_torch.backends.cpu import _threads
from ppd_torch.functions import L1, Function, GroupL1, LeastSquares, NonNegative
from ppd_torch.operators import Blur, Gradient, Identity, Stack, WaveletTransform
from ppd_torch.operators._details import HaarDetails
from ppd_torch.solvers import ADMM, PPD, SaddleProblem, Status, fused_apply, solve

BOUNDARIES = ["circular", "reflect", "replicate", "zeros", "symmetric", "valid"]
SPLIT = ADMM((3.0, 0.7))
sides, taps = st.integers(1, 150), st.integers(1, 12)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return request.param


@pytest.fixture(params=[2, 5])
def threads(request, monkeypatch):
    """Shares of a few rows each, whatever the machine."""
    monkeypatch.setattr(_threads, "_MIN_SAMPLES_PER_THREAD", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize(
    "method", ["ppd", "ppd-a", "ppd-b", "luo", "admm", PPD(restart="adaptive")]
)
def test_wavelet_methods(method, wavelet, dtype, device):
    x = rand(2, 3, 24, 136).to(device, dtype)
    problem = wavelet_problem(x, separable(9, 9), wavelet, weight=rand(2) / 10)
    assert_same_as_plain(problem, method, x, updates=8)


@given(sides, sides, st.sampled_from(["haar", "db2", "db3", "sym6"]), st.integers(1, 8))
def test_wavelets_of_any_size(height, width, wavelet, levels):
    x = rand(1, 2, height, width)
    problem = wavelet_problem(x, separable(3, 2), wavelet, levels)
    assert_same_as_plain(problem, "ppd", x, x / 20, updates=2)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "kernel",
    [separable(4, 7), separable(5, 5, 3), 2 * separable(1, 8, 2, 1), dense(5, 6), separable(9, 9)],
)
def test_kernels_and_boundaries(kernel, boundary, device):
    x = rand(2, 3, 17, 38).to(device)
    assert_same_as_plain(wavelet_problem(x, kernel, boundary=boundary), "ppd-a", x)


@pytest.mark.parametrize("shape", [(), (2,), (3, 1, 1), (2, 1, 13, 21), (21,), (13, 1)])
@pytest.mark.parametrize("wavelet", ["haar", "db2"])
def test_weights_of_any_shape(shape, wavelet, device):
    x = rand(2, 3, 13, 21).to(device)
    weight = (rand(*shape)[None] if shape == (21,) else rand(*shape)) / 5
    assert_same_as_plain(wavelet_problem(x, None, wavelet, weight=weight), "ppd", x)


class LogCosh(Function):
    lipschitz = 1.0

    def __init__(self, centre=0.5):
        super().__init__()
        self.centre = centre

    def value(self, x):
        return (x - self.centre).cosh().log().flatten(1).sum(1)

    def gradient(self, x):
        return (x - self.centre).tanh()


def test_any_smooth_term_and_layout():
    x = rand(2, 20, 14).mT
    masked = LeastSquares(Blur(separable(3, 3)), x, x > 0.3)
    scaled = LeastSquares(Blur(separable(3, 3)), x, torch.tensor([0.0, 3.0]))
    for F in (None, LogCosh(), masked, scaled):
        problem = SaddleProblem(WaveletTransform(), F=F, g=L1(0.1).conjugate())
        assert_same_as_plain(problem, "ppd", x, x.flip(-1) / 10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("prior", ["frame", "tv"])
@pytest.mark.parametrize("kernel", [separable(9, 9, 2, 3), dense(4, 3), dense(11, 12, 3)])
@pytest.mark.parametrize("width", [70, 23])
def test_default_restoration(kernel, prior, width, dtype, device):
    x = rand(2, 3, 19, width).to(device, dtype)
    problem = split_problem(x, kernel, prior, mask=True, clipped=True)
    assert_same_as_plain(problem, ADMM((rand(2) + 2, rand(2) + 0.5)), x)


@given(st.integers(1, 20), sides, taps, taps, st.integers(1, 4), st.booleans(), st.booleans())
def test_splitting_of_any_size(height, width, h, w, channels, is_separable, has_dual):
    x = rand(2, channels, height, width)
    problem = split_problem(x, (separable if is_separable else dense)(h, w), clipped=h > w)
    y = problem.A(x) / 10 if has_dual else None
    assert_same_as_plain(problem, SPLIT, x, y, updates=3)


@pytest.mark.parametrize("kernel", [dense(3, 3), dense(12, 12)])
def test_blocks_that_the_kernels_do_not_know(kernel, device):
    x = rand(2, 2, 16, 18).to(device)
    blocks = [
        (Identity(), LeastSquares(None, x, torch.tensor([0.0, 2.0]))),
        (Blur(kernel), LeastSquares(None, x, x > 0.5)),
        (WaveletTransform(), L1(0.1)),
        (Gradient("circular"), GroupL1(0.1)),
        (HaarDetails(3), GroupL1(0.1, (1, -3))),
        (Identity(), NonNegative()),
    ]
    stack = Stack([operator for operator, _ in blocks], x.shape[1:])
    problem = SaddleProblem(stack, g=[h.conjugate() for _, h in blocks]).to(device)
    assert_same_as_plain(problem, ADMM(2.0, relaxation=1.0), x)


def test_singular_alpha_is_left_to_the_plain_step():
    x = rand(1, 1, 8, 8)
    problem = split_problem(x, torch.tensor([[1.0, -1.0]]))
    assert_same_as_plain(problem, SPLIT, x, is_fused=False)


def test_threads(threads):
    x = rand(1, 3, 43, 36)
    for wavelet in ("haar", "db4"):
        assert_same_as_plain(wavelet_problem(x, separable(5, 5), wavelet), "ppd", x)
    assert_same_as_plain(wavelet_problem(x, dense(5, 5), "db2", 1), "admm", x)
    x = rand(2, 3, 11, 36)
    for kernel in (separable(9, 8), dense(11, 11)):
        assert_same_as_plain(split_problem(x, kernel, clipped=True), SPLIT, x)


@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize("updates", [3, 37])
def test_updates_that_nobody_watches(wavelet, updates, threads):
    x = rand(1, 3, 43, 36)
    problem = wavelet_problem(x, separable(5, 5), wavelet)
    watched = assert_same_as_plain(problem, "ppd-a", x, updates=updates)
    unwatched = solve(problem, "ppd-a", x, max_iter=updates, tol=0)
    torch.testing.assert_close([unwatched.x, unwatched.y], [watched.x, watched.y], rtol=0, atol=0)


def test_one_thread_finishes_if_the_others_start_late(monkeypatch, threads):
    x = rand(1, 1, 43, 36)
    problem = wavelet_problem(x, separable(5, 5), "db2")
    expected = solve(problem, "ppd", x, max_iter=5, tol=0).x

    def in_turn(work, count, threads):
        for share in reversed(range(threads)):
            work(share, share, share + 1)

    monkeypatch.setattr("ppd_torch.backends.cpu._wavelet.share_out", in_turn)
    assert torch.equal(solve(problem, "ppd", x, max_iter=5, tol=0).x, expected)


def test_items_stop_at_their_own_time(device):
    x = rand(3, 1, 16, 16).to(device)
    weights = torch.tensor([1e-4, 0.05, 1.0])
    for problem, method in [
        (wavelet_problem(x, separable(3, 3), weight=weights), PPD(restart=10)),
        (wavelet_problem(x, separable(3, 3), weight=weights), "admm"),
        (split_problem(x, separable(3, 3)), ADMM((torch.tensor([0.3, 3.0, 30.0]), 1.0))),
    ]:
        result = assert_same_as_plain(problem, method, x, updates=50, tol=2e-2)
        assert len(result.iterations.unique()) > 1


def test_a_callback_keeps_each_iterate():
    x = rand(1, 1, 16, 16)
    for problem, method in [
        (wavelet_problem(x, None), "ppd"),
        (split_problem(x, dense(3, 3)), SPLIT),
    ]:
        seen = []
        solve(
            problem, method, x, max_iter=4, tol=0, callback=lambda *state, to=seen: to.append(state)
        )
        for k, *iterate in seen:
            result = solve(problem, method, x, max_iter=k, tol=0)
            torch.testing.assert_close(iterate, [result.x, result.y])
            assert result.x.data_ptr() != x.data_ptr()


@pytest.mark.parametrize("is_split", [True, False])
def test_a_late_y_ignores_later_changes(is_split):
    x = rand(1, 1, 8, 8)
    problem = split_problem(x, dense(3, 3)) if is_split else wavelet_problem(x, None)
    expected, result = (solve(problem, ADMM(2.0), x, max_iter=3, tol=0) for _ in range(2))
    y = expected.y
    for tensor in (x, result.x, *problem.buffers()):
        tensor.zero_()
    torch.testing.assert_close(result.y, y)


def test_divergence_is_reported_and_stays_within_its_item():
    x = rand(2, 1, 16, 16).float()
    problem = wavelet_problem(x, separable(3, 3, 2, 1) * torch.tensor([1, 30]).view(2, 1, 1, 1))
    method = PPD(schedule=lambda k: (1.0, k + 2.0, 1.0))
    result = assert_same_as_plain(problem, method, x, updates=40, is_fused=False)
    assert result.status.tolist() == [Status.MAX_ITER, Status.DIVERGED]


def test_gradients_take_the_plain_step():
    x, weight = rand(1, 1, 8, 8), torch.tensor(0.1, requires_grad=True)
    problem = wavelet_problem(x, None, weight=weight)
    result, step = solve_and_spy(problem, "ppd", x, max_iter=3, tol=0)
    assert step is None and result.x.requires_grad
    with torch.no_grad():
        assert solve_and_spy(problem, "ppd", x, max_iter=3, tol=0)[1] is not None

    def run(problem, method):
        return solve(problem, method, x, max_iter=3, tol=0).x

    fixed, split, value = wavelet_problem(x, None), split_problem(x, dense(3, 3)), rand(1) + 1
    for function in [
        lambda v: run(fixed, PPD(schedule=lambda k: (v if k else 1.0, 2.0, 1.0))),
        lambda v: run(fixed.with_terms(F=LogCosh(v)), "ppd"),
        lambda v: run(fixed, ADMM(v)),
        lambda v: run(split, ADMM((v, 1.0))),
    ]:
        assert torch.autograd.gradcheck(function, value.requires_grad_(), fast_mode=True)


def test_subclasses_and_half_precision_take_the_plain_step():
    class Negated(WaveletTransform):
        def forward(self, x):
            return -super().forward(x)

        def adjoint(self, y):
            return -super().adjoint(y)

    x = rand(1, 1, 8, 8)
    problem = wavelet_problem(x, None)
    assert solve_and_spy(problem.with_terms(A=Negated()), "ppd", x, max_iter=1)[1] is None
    assert solve_and_spy(problem, "ppd", x.bfloat16(), max_iter=1)[1] is None


@given(sides, sides, taps, taps, st.sampled_from([(), (3,), (2, 1)]))
def test_a_single_blur_of_any_size(height, width, rows, columns, planes):
    x = rand(2, 3, height, width)
    for kernel in (rand(*planes, rows, columns), rand(*planes, rows + 9, columns + 9)):
        torch.testing.assert_close(fused_apply(Blur(kernel), x), Blur(kernel)(x))
