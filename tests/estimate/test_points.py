"""Gaussian spots at known places, in two and three axes."""

import numpy as np
import pytest

from ppd_torch.estimate import _points as points


def spots(shape, places, fluxes, sigma):
    grid = np.moveaxis(np.indices(shape), 0, -1)
    images = (np.exp(-(((grid - place) / sigma) ** 2).sum(-1) / 2) for place in places)
    total = sum(flux * image for flux, image in zip(fluxes, images, strict=True))
    return total / np.prod(np.sqrt(2 * np.pi) * sigma)


@pytest.mark.parametrize(("depth", "sigma"), [((), [1.2, 1.8]), ((17,), [2.0, 1.2, 1.5])])
def test_the_mean_of_spots_is_the_spot(depth, sigma):
    rng, sigma = np.random.default_rng(0), np.array(sigma)
    places = np.c_[np.full((9, len(depth)), 8), 12 + 18 * np.argwhere(np.ones((3, 3)))]
    places, fluxes = places + rng.uniform(-1, 1, places.shape), np.linspace(3e4, 1e4, 9)
    image = spots((*depth, 60, 60), places, fluxes, sigma) + rng.normal(0, 0.5, (*depth, 60, 60))

    peaks = points.find_peaks(points.smoothed(image, 1.0), 5)
    found = points.centroids(image, peaks.places, sigma)
    np.testing.assert_allclose(found, places, atol=0.02)

    image[tuple(np.rint(places[0]).astype(int) + 4)] += 1e4  # A cosmic ray.
    image[tuple(np.rint(places[1]).astype(int) - 5)] = np.nan
    mean, error = points.robust_mean(points.stamps(image, found, 6), fluxes)
    truth = spots(mean.shape, [[6] * len(sigma)], [1], sigma)
    assert np.abs(mean - truth).max() < 0.01 * truth.max()
    assert 0.5 < np.median(np.abs(mean - truth) / error) / 0.675 < 2
    np.testing.assert_allclose(points.half_widths(mean), 2.355 * sigma, rtol=0.02)


def test_a_flat_top_is_one_peak_and_neighbours_are_told_by_height():
    places = np.array([[10, 10], [10, 18], [30, 10], [30, 18], [20, 38]])
    image = spots((40, 40), places, [100, 50, 400, 10, 30], np.ones(2)).clip(max=20)
    peaks = points.find_peaks(image, 0.1)
    np.testing.assert_array_equal(peaks.places, places[[2, 0, 1, 4, 3]])
    assert points.are_alone(peaks, 10).tolist() == [True, False, False, True, False]
    assert points.are_inside(peaks.places, image.shape, 3).tolist() == [1, 1, 1, 0, 1]


def test_an_empty_image_has_no_points():
    image = np.zeros((8, 8))
    peaks = points.find_peaks(image, 0)
    assert points.are_alone(peaks, 3).size == 0
    assert points.stamps(image, points.centroids(image, peaks.places, 1), 2).shape == (0, 5, 5)
