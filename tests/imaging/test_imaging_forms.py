"""The problems that imaging builds, against CVXPY and dense matrices."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import ppd_torch as ppd
from ppd_torch.core.choices import LIKELIHOODS, PRIORS, instantiate
from ppd_torch.functions._observed import Observed
from ppd_torch.imaging import Grid, ModelParameters, Pixels, UniformBlur, state_problem
from ppd_torch.imaging._colour import opponent_basis
from ppd_torch.imaging._grid import fill_holes
from ppd_torch.imaging._terms import Continued
from ppd_torch.operators._details import HaarDetails

NUMPY_MODES = {
    "symmetric": "symmetric",
    "reflect": "reflect",
    "replicate": "edge",
    "zeros": "constant",
}


def stated(pixels, kernel, weight, prior, boundary, *, split, chroma=None, poisson=False):
    observation = UniformBlur(kernel).observe(pixels, boundary, split)
    likelihood = instantiate(LIKELIHOODS, "poisson" if poisson else "gaussian")
    parameters = ModelParameters(weight, chroma=chroma)
    return state_problem(observation, likelihood, instantiate(PRIORS, prior), parameters, split)


def matrix(apply, shape):
    return np.stack([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], 1)


def haar_bands(x):
    bands = []
    for shift in (1, 2):
        low, high = (x + np.roll(x, -shift, 0)) / 2, (x - np.roll(x, -shift, 0)) / 2
        x, *details = [(b + s * np.roll(b, -shift, 1)) / 2 for b in (low, high) for s in (1, -1)]
        bands.append(details)
    return np.array(bands)


def reference(observed, kernel, grid, prior, mask, clipped, poisson):
    """The minimiser over the sensor's channels, for weight 0.05, chroma 2 and coarse share 0.3."""
    channels, height, width = observed.shape
    x = cp.Variable((channels, grid[0] * grid[1]), nonneg=poisson)
    blur = matrix(lambda u: ndimage.convolve(u, kernel, mode="wrap")[:height, :width][mask], grid)
    z, b, free = x @ blur.T, observed[:, mask], clipped[:, mask]
    if poisson:
        data = cp.sum(cp.kl_div(b, z))
    else:
        over = cp.multiply(~free, cp.pos(z - b))
        data = (cp.sum_squares(cp.neg(z - b)) + cp.sum_squares(over)) / 2
    colours = np.diag([1, 2, 2][:channels]) @ fft.dct(np.eye(channels), axis=0, norm="ortho") @ x
    if prior == "tv":
        levels = [(1, [matrix(lambda u, a=a: np.roll(u, -1, a) - u, grid) for a in (0, 1)])]
    else:
        levels = zip((1, 0.3), matrix(haar_bands, grid).reshape(2, 3, -1, x.shape[1]), strict=True)
    penalty = sum(
        share * cp.sum(cp.norm(cp.vstack([colours @ band.T for band in bands]), axis=0))
        for share, bands in levels
    )
    cp.Problem(cp.Minimize(data + 0.05 * penalty)).solve(solver="CLARABEL")
    return x.value.reshape(channels, *grid)[:, :height, :width]


@pytest.mark.parametrize(
    ("prior", "boundary", "poisson"),
    [("frame", "unknown", False), ("tv", "circular", False), ("frame", "circular", True)],
)
def test_the_split_form_has_the_minimiser_that_cvxpy_finds(prior, boundary, poisson):
    observed, kernel = torch.rand(1, 3, 3, 5).double(), torch.rand(2, 3).double() / 3
    mask, clipped = torch.rand(1, 1, 3, 5) > 0.2, observed > (2 if poisson else 0.8)
    form = stated(
        *(Pixels(observed, mask, clipped), kernel, torch.tensor(0.05).double(), prior, boundary),
        chroma=torch.tensor([2.0]).double(),
        split=True,
        poisson=poisson,
    )
    result = ppd.solve(form.problem, x0=form.start, tol=1e-5, max_iter=1500)
    expected = reference(
        *(observed[0].numpy(), kernel.numpy(), form.start.shape[-2:], prior),
        *(mask[0, 0].numpy(), clipped[0].numpy(), poisson),
    )
    np.testing.assert_allclose(form.image(result.x)[0], expected, atol=3e-3)


@pytest.mark.parametrize(
    ("prior", "white"), [("frame", 0), ("frame", 0.8), ("tv", 0), ("wavelet", 0)]
)
def test_both_forms_have_one_minimiser(prior, white):
    values = torch.rand(2, 3, 8, 8).double()
    pixels = Pixels(values, clipped=values > white if white else None)
    arguments = pixels, torch.rand(3, 3).double() / 4
    weight, chroma = torch.tensor([[0.02, 0.05], [1.5, 3.0]]).double()
    pictures = []
    for split in (False, True):
        form = stated(*arguments, weight, prior, "circular", split=split, chroma=chroma)
        result = ppd.solve(form.problem, "admm", form.start, tol=1e-5, max_iter=1000)
        pictures.append(form.image(result.x))
    torch.testing.assert_close(*pictures, atol=3e-3, rtol=0)


@pytest.mark.parametrize("size", [(3, 3), (4, 5)])
def test_the_smooth_form_crops_what_the_kernel_centres_on(size):
    kernel = torch.zeros(size).double()
    kernel[size[0] // 2, size[1] // 2] = 1
    observed = torch.rand(1, 1, 6, 7).double()
    form = stated(Pixels(observed), kernel, torch.tensor(0.1), "wavelet", "unknown", split=False)
    x = torch.rand_like(form.start)
    torch.testing.assert_close(form.problem.F.operator(x), form.image(x))
    torch.testing.assert_close(form.image(form.start), observed)


@given(height=st.integers(1, 9), width=st.integers(1, 9))
def test_haar_details_have_their_adjoint_and_spectrum(height, width):
    frame, x = HaarDetails(), torch.randn(height, width).double()
    y = torch.randn_like(frame(x))
    np.testing.assert_allclose(frame(x)[:, [1, 0, 2]], haar_bands(x.numpy()), atol=1e-12)
    torch.testing.assert_close((frame(x) * y).sum(), (x * frame.adjoint(y)).sum())
    by_fft = torch.fft.irfft2(torch.fft.rfft2(x) * frame.gram_spectrum(x), x.shape)
    torch.testing.assert_close(by_fft, frame.adjoint(frame(x)))


@pytest.mark.parametrize("boundary", NUMPY_MODES)
def test_continued_projects_on_numpy_padding(boundary):
    v = torch.randn(1, 1, 12, 13).double()
    padding = matrix(lambda u: np.pad(u, ((1, 2), (2, 2)), NUMPY_MODES[boundary]), (4, 5))
    expected = np.roll(v[0, 0].numpy(), (1, 2), (0, 1))
    expected[:7, :9] = (padding @ np.linalg.pinv(padding) @ expected[:7, :9].ravel()).reshape(7, 9)
    constraint = Continued(boundary, (4, 5), (4, 5))
    projected = constraint.prox(v, 1.0)
    np.testing.assert_allclose(projected[0, 0], np.roll(expected, (-1, -2), (0, 1)), atol=1e-12)
    assert constraint.value(projected) == 0 and constraint.value(v) == torch.inf


@pytest.mark.parametrize("weighted", [False, True])
def test_the_prox_of_the_data_term_is_where_its_gradient_vanishes(weighted):
    target, v = torch.randn(2, 3, 4, 5).double(), torch.randn(2, 3, 6, 8).double()
    mask, clipped = torch.rand(2, 1, 4, 5) > 0.3, torch.rand(2, 3, 4, 5) > 0.5
    mask = mask * 3 * torch.rand(mask.shape).double() if weighted else mask
    term = Observed(target, mask, clipped, opponent_basis(3, target))
    x = term.prox(v, 0.7)
    torch.testing.assert_close(term.gradient(x), torch.func.grad(lambda z: term.value(z).sum())(x))
    torch.testing.assert_close(term.gradient(x), (v - x) / 0.7)
    torch.testing.assert_close(term.conjugate().prox(v / 0.7, 1 / 0.7), (v - x) / 0.7)


@given(sides=st.lists(st.integers(1, 40), min_size=4, max_size=4))
def test_the_grid_holds_the_picture_and_all_that_the_kernel_sees(sides):
    picture = torch.rand(1, 2, *sides[:2])
    extended = Grid.for_fft(sides[:2], sides[2:]).extend(picture)
    grid = extended.shape[2:]
    assert grid[0] >= sides[0] + sides[2] and grid[1] >= sides[1] + sides[3]
    assert torch.equal(extended[..., : sides[0], : sides[1]], picture)
    assert picture.min() - 1e-6 <= extended.min() and extended.max() <= picture.max() + 1e-6


def test_holes_are_filled_from_their_surroundings_alone():
    ramp = torch.linspace(0, 1, 33).expand(1, 1, 21, 33)
    mask = torch.rand(1, 1, 21, 33) > 0.4
    filled = fill_holes(ramp.where(mask, torch.nan), mask)
    assert torch.equal(filled[mask], ramp[mask])
    assert (filled - ramp).abs().max() < 0.08


def test_weighted_pixels_give_the_same_iterates_on_the_fused_path(monkeypatch):
    values = torch.rand(2, 3, 9, 12)
    pixels = Pixels(values, clipped=values > 0.9, trust=3 * torch.rand(2, 1, 9, 12))
    form = stated(pixels, torch.rand(3, 3) / 4, torch.tensor(0.05), "frame", "unknown", split=True)
    results = []
    for fused in "01":
        monkeypatch.setenv("PPD_TORCH_FUSED", fused)
        results.append(ppd.solve(form.problem, ppd.ADMM((2.0, 5.0)), form.start, max_iter=6).x)
    assert not torch.equal(*results)
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)
