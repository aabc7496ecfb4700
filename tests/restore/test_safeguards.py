"""No combination of options loses a safeguard."""

import warnings
from itertools import product

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import ppd_torch as ppd
from ppd_torch.operators import Blur, VaryingBlur, gaussian_kernel

SIGMA, SHAPE = 1.8, (60, 256)


def smoothing(image, sigma):
    width = min(30 * sigma, 0.7)
    return torch.from_numpy(ndimage.gaussian_filter(image.numpy(), (0, 0, width, width)))


def scene(kind, scale):
    """Grey levels up to 1, or photons."""
    height, width = (scale * side for side in SHAPE)
    if kind == "photograph":
        return torch.tensor(0.05 + 0.6 * data.camera()[90:][:height, :width] / 255)
    sky, rng = np.full((height, width), 200.0), np.random.default_rng(0)
    places = rng.integers(8 * scale, [height - 8 * scale, width - 8 * scale], (14, 2))
    sky[tuple(places.T)] += scale**2 * np.geomspace(5e3, 1e5, 14)
    return torch.tensor(sky)


def blur(forward, factor=1):
    """The operator, with kernels this many times as wide as the true ones."""
    if forward == "varying":
        sigmas = factor * SIGMA * np.array([[0.85, 1.0], [1.0, 1.2]])
        side = 2 * round(3.5 * factor * SIGMA) + 1
        kernels = [torch.stack([gaussian_kernel(sigma, side) for sigma in row]) for row in sigmas]
        return VaryingBlur(torch.stack(kernels), "symmetric")
    return Blur(gaussian_kernel(factor * SIGMA * (2 if forward == "enlarged" else 1)), "symmetric")


def shoot(kind, forward):
    scale, rng = 2 if forward == "enlarged" else 1, np.random.default_rng(1)
    light = blur(forward)(scene(kind, scale))[::scale, ::scale].numpy()
    noisy = rng.normal(light, 0.004) if kind == "photograph" else rng.poisson(light)
    return noisy.astype(np.float32), scale


def cells():
    priors = ["auto", "frame", "tv", "wavelet", "learned", "adaptive", smoothing]
    likelihoods, forwards = ["auto", "poisson", "photons"], ["uniform", "varying", "enlarged"]
    for number, cell in enumerate(product(priors, likelihoods, forwards)):
        prior, likelihood, forward = cell
        needs_camera = prior == "adaptive" or likelihood == "photons"
        is_refused = needs_camera and forward == "enlarged"
        is_refused |= prior == "learned" and (likelihood != "auto" or forward == "enlarged")
        # Each cell has one kind of image and of tiling. They alternate, so that every prior,
        # likelihood and forward model meets both.
        kind, tile = ("photograph", "stars")[number % 2], (0, 128)[number // 2 % 2]
        name = f"{getattr(prior, '__name__', prior)}-{likelihood}-{forward}-{kind}-tile {tile}"
        yield pytest.param(*cell, kind, tile, is_refused, id=name)


@pytest.mark.parametrize(("prior", "likelihood", "forward", "kind", "tile", "is_refused"), cells())
def test_each_cell_survives_hot_pixels_and_warns_of_a_kernel_twice_too_wide(
    prior, likelihood, forward, kind, tile, is_refused
):
    clean, scale = shoot(kind, forward)
    options = {"prior": prior, "likelihood": likelihood, "tile": tile, "scale": scale}
    if is_refused:
        with pytest.raises(ValueError, match=r"leave out|choose another"):
            ppd.plan(clean, blur(forward), **options)
        return
    spotted = clean.copy()
    spotted[[15, 30, 45], [200, 30, 127]] = 1.5 * clean.max()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = ppd.plan(spotted, blur(forward), **options)
        result, info = plan.run(return_info=True)
        unspotted = ppd.deblur(clean, blur(forward), **options)
    assert ("1 × 1 tiles" in str(plan)) == (tile == 0)
    spots = np.kron(spotted != clean, np.ones((scale, scale), bool))
    around = ndimage.binary_dilation(spots, iterations=6 * scale) & ~spots
    assert np.abs(result - unspotted)[around].max() < 0.05 * np.ptp(unspotted)
    assert 0.3 < info.misfit < 3
    with pytest.warns(UserWarning, match="try a smaller or another kernel"):
        ppd.plan(clean, blur(forward, 2), **options).run()
