"""`deblur` on fluorescence and on star fields."""

import numpy as np
import pytest
import torch
from photon_scenes import (
    GAIN,
    GAUSSIAN,
    MOFFAT,
    OFFSET,
    READ_NOISE,
    WIDEFIELD,
    error,
    expose,
    membranes,
    photons,
    stars,
)
from scipy import ndimage, signal
from torch.utils._python_dispatch import TorchDispatchMode

import ppd_torch as ppd
from ppd_torch.operators import widefield_kernel


def within(image, places, reach=1):
    return np.array(
        [image[r - reach : r + reach + 1, c - reach : c + reach + 1].sum() for r, c in places]
    )


def best_richardson_lucy(observed, kernel, truth):
    """Its least error over 60 iterations, with the scene's true boundary of zeros."""

    def blur(x, taps=kernel):
        return signal.fftconvolve(x, taps, "same")

    x, errors, coverage = (
        np.full(truth.shape, observed.mean()),
        [],
        blur(np.ones(truth.shape), np.flip(kernel)),
    )
    for _ in range(60):
        x = x * blur(observed.clip(0) / blur(x).clip(1e-9), np.flip(kernel)) / coverage
        errors.append(error(x, truth))
    return min(errors)


@pytest.mark.parametrize("slope", [0, 2])
def test_stars_keep_their_flux_and_get_no_dark_rings(slope):
    scene, places, fluxes = stars()
    sky = 150 + slope * np.arange(150.0)
    restored, info = ppd.deblur(expose(scene, MOFFAT, sky), MOFFAT, return_info=True)
    light = photons(restored) - sky
    assert (info.likelihood, info.prior, info.converged.item()) == (["photons"], ["adaptive"], True)
    assert np.median(within(light, places) / fluxes) == pytest.approx(1, abs=0.05)
    assert light.sum() == pytest.approx(fluxes.sum(), rel=0.03)
    assert (light / np.sqrt(sky)).min() > -1.5


@pytest.mark.parametrize("peak", [60, 3000])
def test_a_stack_is_restored_better_than_by_richardson_lucy_at_its_best(peak):
    truth = np.pad(membranes((10, 40, 40), peak), 4)
    observed = expose(truth, WIDEFIELD)
    restored = photons(ppd.deblur(observed, WIDEFIELD, ndim=3))
    assert error(restored, truth) < best_richardson_lucy(photons(observed), WIDEFIELD, truth)
    assert restored.min() > -READ_NOISE / GAIN


@pytest.mark.parametrize("axis", [0, 2])
def test_a_bright_body_outside_the_field_does_not_spoil_the_inside(axis):
    scene, inside = membranes((28, 48, 48), 300), np.s_[6:-6, 6:-6, 6:-6]
    bright = scene.copy()
    np.moveaxis(bright, axis, 0)[-3:, 8:20, 18:30] += 6000
    observed, truth = expose(bright, WIDEFIELD)[inside], scene[inside]
    restored = photons(ppd.deblur(observed, WIDEFIELD, ndim=3))
    undisturbed = photons(expose(scene, WIDEFIELD)[inside])
    assert error(restored, truth) < 0.8 * error(undisturbed, truth)


@pytest.mark.parametrize("depth", [1, 4])
def test_a_kernel_may_be_deeper_than_the_stack(depth):
    scene = membranes((20, 48, 48), 2000)
    observed, truth = expose(scene, WIDEFIELD)[8 : 8 + depth], scene[8 : 8 + depth]
    assert error(photons(ppd.deblur(observed, WIDEFIELD, ndim=3)), truth) < error(
        photons(observed), truth
    )


@pytest.mark.parametrize("settings", [{}, {"likelihood": "poisson"}, {"likelihood": "photons"}])
@pytest.mark.parametrize("peak", [1, 6])
def test_few_photons_are_kept(peak, settings):
    light = signal.fftconvolve(membranes((128, 128), peak), GAUSSIAN, "same").clip(0)
    observed = np.random.default_rng(0).poisson(light + 0.05).astype(np.float32)
    restored = ppd.deblur(observed, GAUSSIAN, **settings)
    assert restored.sum() == pytest.approx(observed.sum(), rel=0.05) and restored.min() >= 0


@pytest.mark.filterwarnings("ignore:Restored peaks")
@pytest.mark.parametrize("trouble", ["ray", "saturated star"])
def test_an_outlier_leaves_the_other_stars_alone(trouble):
    scene, places, _ = stars(brightest=3e4)
    clean = expose(scene, MOFFAT, 400)
    if trouble == "ray":
        hit = clean.copy()
        hit[140, 10:18] = 50000
    else:
        hit = clean + GAIN * signal.fftconvolve(
            np.pad([[5e6]], ((142, 7), (7, 142))), MOFFAT, "same"
        )
    results = [
        ppd.deblur(x.clip(0, 65535).astype(np.uint16), MOFFAT, return_info=True)
        for x in (clean, hit)
    ]
    before, after = (within(photons(image) - 400, places) for image, _ in results)
    assert np.median(np.abs(after / before - 1)) < 0.03
    assert ("cosmic" if trouble == "ray" else "saturated") in " ".join(results[1][1].notes[0])


def test_padding_and_a_dead_column_stay_and_do_not_lower_the_floor():
    observed = expose(stars()[0], MOFFAT, 300)
    observed[:, :13] = observed[:, 88] = 0
    restored = ppd.deblur(observed, MOFFAT)
    assert not restored[observed == 0].any()
    assert photons(restored[observed > 0]).min() > 300 - 1.5 * 300**0.5


@pytest.mark.parametrize("channels", [2, 3, 5])
def test_channels_are_restored_apart(channels):
    scenes = [membranes((80, 80), 5000 / 10**c, seed=c) for c in range(channels - 1)] + [
        np.zeros((80, 80))
    ]
    observed = np.stack([expose(s, GAUSSIAN, seed=c) for c, s in enumerate(scenes)], -1)
    restored = ppd.deblur(observed, GAUSSIAN)
    for c in (0, -1):
        alone = ppd.deblur(observed[..., c], GAUSSIAN, likelihood="photons")
        np.testing.assert_allclose(restored[..., c], alone, rtol=1e-3)
    assert restored[..., -1].std() < 0.5 * READ_NOISE


def test_each_image_of_a_batch_gets_the_result_it_would_get_alone():
    images = [expose(membranes((64, 64), peak), GAUSSIAN) for peak in (200, 9000)]
    batch = torch.from_numpy(np.stack([*images, ndimage.gaussian_filter(images[0], 2) / 999]))[
        :, None
    ]
    restored, info = ppd.deblur(batch, GAUSSIAN, strength=[1, 2, 1], return_info=True)
    assert info.likelihood == ["photons", "photons", "gaussian"]
    torch.testing.assert_close(
        restored[1], ppd.deblur(batch[1], GAUSSIAN, strength=2), rtol=1e-3, atol=0
    )


def test_the_result_does_not_depend_on_the_unit_or_the_type():
    observed = expose(membranes((72, 72), 800), GAUSSIAN)
    expected = ppd.deblur(observed, GAUSSIAN)
    scaled = ppd.deblur(1e-17 * (observed.astype(float) - 300), GAUSSIAN)
    np.testing.assert_allclose(scaled * 1e17 + 300, expected, rtol=1e-2)
    camera = {"gain": GAIN, "offset": OFFSET, "read_noise": READ_NOISE}
    told = [
        ppd.deblur(observed.astype(dtype), GAUSSIAN, **camera) for dtype in ("uint16", "float32")
    ]
    np.testing.assert_allclose(*told, atol=1)
    assert error(told[1], expected) < 0.15 * error(observed, expected)


def test_an_exact_widefield_kernel_is_not_taken_for_a_bead_with_an_offset():
    kernel = widefield_kernel(1.45, 0.461, (0.3, 0.13, 0.13), 1.512)
    info = ppd.deblur(np.ones((2, 9, 9)), kernel, ndim=3, iterations=1, return_info=True)[1]
    torch.testing.assert_close(info.psf[0, 0], kernel)


def test_nothing_falls_below_a_given_background():
    observed = expose(stars(100)[0], MOFFAT, 100)
    assert ppd.deblur(observed, MOFFAT, background=545).min() >= 545


def test_tiles_agree_with_the_whole():
    truth = membranes((8, 40, 120), 1000)
    observed = expose(truth, WIDEFIELD)
    whole, tiled = (photons(ppd.deblur(observed, WIDEFIELD, ndim=3, tile=side)) for side in (0, 64))
    assert 0 < error(tiled, whole) < 0.1 * error(whole, truth)


def test_missing_pixels_are_filled_whatever_they_hold():
    truth = membranes((96, 96), 2000)
    observed, usable = expose(truth, GAUSSIAN), np.ones((96, 96), bool)
    usable[40:43], usable[:, 70] = False, False
    restored = ppd.deblur(np.where(usable, observed, np.nan), GAUSSIAN, mask=usable)
    assert error(photons(restored), truth) < 0.7 * error(photons(observed), truth)


@pytest.mark.parametrize(
    "settings",
    [
        {"boundary": "zeros"},
        {"boundary": "circular"},
        {"iterations": 200},
        {"prior": "tv", "offset": OFFSET},
    ],
    ids=str,
)
def test_other_settings_restore_too(settings):
    truth = np.pad(membranes((60, 60), 2000), 6)
    observed = expose(truth, GAUSSIAN)
    restored, info = ppd.deblur(observed, GAUSSIAN, return_info=True, **settings)
    assert info.likelihood == ["photons"]
    assert error(photons(restored), truth) < 0.7 * error(photons(observed), truth)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (2, 9, 9), (4, 16, 16)])
@pytest.mark.parametrize("spread", [0, 5])
def test_tiny_and_flat_stacks_keep_their_level(shape, spread):
    observed = 100 + spread * np.random.default_rng(0).standard_normal(shape)
    restored = ppd.deblur(observed, WIDEFIELD, ndim=3)
    assert restored.mean() == pytest.approx(observed.mean(), abs=0.01 + spread)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kernel", [MOFFAT, GAUSSIAN], ids=["moffat", "gaussian"])
def test_a_noiseless_point_is_restored(kernel, dtype):
    image = np.pad(kernel, 15).astype(dtype)
    restored, info = ppd.deblur(image, kernel, likelihood="photons", return_info=True)
    assert info.converged and restored.sum() == pytest.approx(1, abs=0.02)
    assert restored.max() > 3 * image.max()


def test_the_plain_path_agrees_and_reads_nothing_between_updates(monkeypatch):
    class CountReads(TorchDispatchMode):
        reads = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.reads += function is torch.ops.aten._local_scalar_dense.default
            return function(*args, **(kwargs or {}))

    observed, counts = expose(membranes((6, 24, 24), 500), WIDEFIELD), []
    for iterations in (3, 20):
        with CountReads() as mode:  # Under a dispatch mode, the plain update runs.
            plain = ppd.deblur(observed, WIDEFIELD, ndim=3, iterations=iterations)
        counts.append(mode.reads)
    assert counts[0] == counts[1]
    np.testing.assert_allclose(
        ppd.deblur(observed, WIDEFIELD, ndim=3, iterations=20), plain, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gain": 0}, "gain must be"),
        ({"read_noise": -1}, "read_noise must not be negative"),
        ({"offset": float("nan")}, "offset holds NaN"),
        ({"gain": [1, 2]}, "one for each of 1 channel"),
        ({"gain": 2, "likelihood": "gaussian"}, "photon noise"),
        ({"gain": 2, "linear_light": True}, "linear"),
        ({"gain": 2, "prior": "learned"}, "learned"),
    ],
)
def test_impossible_cameras_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ppd.deblur(np.ones((16, 16)), GAUSSIAN, **settings)
