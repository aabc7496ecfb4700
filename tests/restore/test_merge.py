"""Several frames give one picture, on the first one's grid and in its units."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage, signal
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import ppd_torch as ppd
from ppd_torch.estimate import align
from ppd_torch.imaging import Exposure, Pool, pooled_kernel
from ppd_torch.operators import VaryingBlur, gaussian_kernel, motion_kernel

SCENE = data.camera()[60:260, 150:350] / 255
INNER = np.s_[20:-20, 20:-20]
TRUTH = SCENE[INNER]
LINES = [motion_kernel(9, angle).numpy() for angle in (10, 70, 130)]


def moved(scene, turn=0.0, shift=(0, 0)):
    turned = ndimage.rotate(scene, turn, reshape=False, mode="mirror") if turn else scene
    return ndimage.shift(turned, shift, mode="mirror")


def shot(scene, kernel, seed, noise=0.005):
    blurred = signal.fftconvolve(scene, kernel, "same")[INNER]
    return np.random.default_rng(seed).normal(blurred, noise).astype(np.float32)


def burst():
    places = [(0, (0, 0)), (1.5, (3.3, -5.6)), (-2, (-4.5, 2.2))]
    return [shot(moved(SCENE, *place), LINES[n], n) for n, place in enumerate(places)]


def psnr(image, truth=TRUTH):
    return peak_signal_noise_ratio(truth[8:-8, 8:-8], image[8:-8, 8:-8].astype(float), data_range=1)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.floats(-180, 180), st.floats(-15, 15), st.floats(-15, 15), st.floats(0.5, 2))
def test_alignment_finds_the_turn_the_shift_and_the_exposure(turn, down, right, gain):
    frame = (moved(SCENE, turn, (down, right))[INNER] - 0.1) / gain
    point = torch.ones(1, 1)
    found = align(*(torch.tensor(x[None]).float() for x in (TRUTH, frame)), (point, point))
    cosine, sine = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    corners = np.array([[0, 0, 159, 159], [0, 159, 0, 159], [1, 1, 1, 1]])
    expected = [[cosine, -sine], [sine, cosine]] @ (corners[:2] - 79.5) + 79.5 + [[down], [right]]
    assert np.abs((found.matrix @ corners)[:2] - expected).max() < 0.15
    assert found.gain == pytest.approx(gain, rel=0.03)
    assert found.offset == pytest.approx(0.1, abs=0.02)


def test_the_pooled_image_scores_scenes_as_all_the_frames_do():
    """For a scene that changes away from the edges, the two misfits change alike."""
    noises = [0.005, 0.01, 0.02]
    frames = [shot(SCENE, LINES[n], n, noise) for n, noise in enumerate(noises)]
    exposures = [
        Exposure(torch.tensor(kernel[None]).float(), (0, 0), noise)
        for kernel, noise in zip(LINES, noises, strict=True)
    ]
    seen = [torch.ones(1, *TRUTH.shape, dtype=torch.bool)] * 3
    pool = Pool([torch.tensor(frame[None]) for frame in frames], seen, exposures, 1)
    pool.fit()
    pooled, kernel = pool.image()[0].numpy(), pooled_kernel(exposures)[0].numpy()
    other = SCENE.copy()
    other[70:130, 70:130] = ndimage.gaussian_filter(SCENE, 1.5)[70:130, 70:130]

    def rise(image, blur):
        old, new = (((shot(x, blur, 0, 0) - image) ** 2).sum() for x in (SCENE, other))
        return new - old

    each = sum(rise(f, k) / noise**2 for f, k, noise in zip(frames, LINES, noises, strict=True))
    assert rise(pooled, kernel) * sum(n**-2 for n in noises) == pytest.approx(each, rel=0.03)


def test_frames_that_are_turned_shifted_and_dimmed_beat_the_first_alone():
    frames = burst()
    alone = psnr(ppd.deblur(frames[0], LINES[0]))
    frames[1], frames[2] = 0.6 * frames[1], 1.2 * frames[2] + 0.05
    merged, info = ppd.merge(frames, LINES, return_info=True)
    assert merged.dtype == np.float32 and psnr(merged) > alone + 2
    assert merged.mean() == pytest.approx(TRUTH.mean(), rel=0.005)
    assert 0.5 < info.misfit < 2


def test_unknown_blurs_are_found_and_refitted():
    frames = [(255 * frame.clip(0, 1)).round().astype(np.uint8) for frame in burst()]
    shifts = [(down / 2, right / 2) for down in range(-2, 3) for right in range(-2, 3)]

    def score(image):
        return max(psnr(moved(image / 255, 0, shift)) for shift in shifts)

    assert score(ppd.merge(frames)) > score(ppd.deblur(frames[0])) + 2


def test_sharp_frames_are_not_sharpened():
    shifts, spectrum = [(0, 0), (2.3, -4.1), (-3.5, 1.2), (5.5, 3.7)], np.fft.fft2(SCENE)
    scenes = [np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real for shift in shifts]
    frames = [shot(scene, [[1]], n, 0.015) for n, scene in enumerate(scenes)]
    assert psnr(ppd.merge(frames)) > psnr(frames[0]) + 2


def test_what_a_brighter_frame_has_clipped_is_taken_from_the_others():
    frames = [(gain * frame).clip(0, 1) for gain, frame in zip((1, 1.6, 2), burst(), strict=True)]
    merged = ppd.merge(frames, LINES, linear_light=False)
    assert psnr(merged) > psnr(ppd.deblur(frames[0], LINES[0])) - 0.2
    assert merged[TRUTH > 0.7].mean() == pytest.approx(TRUTH[TRUTH > 0.7].mean(), rel=0.01)


@pytest.mark.parametrize("culprit", [0, 2])
def test_what_one_frame_alone_shows_leaves_no_ghost(culprit):
    scenes = [SCENE.copy() for _ in range(4)]
    scenes[culprit][80:130, 140:160] = 0.05  # a passer-by
    kernels = [*LINES, LINES[0].T]
    frames = [shot(scene, kernels[n], n) for n, scene in enumerate(scenes)]
    clean = ppd.merge([shot(SCENE, kernel, n) for n, kernel in enumerate(kernels)], kernels)
    frames[1][np.arange(20, 140), np.arange(20, 140) // 2] += 0.8  # a satellite
    frames[3][120:122, 30] = 3  # a cosmic ray
    merged = ppd.merge(frames, kernels)
    assert np.abs(merged - clean)[60:110, 120:140].mean() < 0.015
    assert psnr(merged) > psnr(clean) - 1


def test_a_frame_of_another_scene_is_left_out_with_a_note():
    frames, stranger = burst(), shot(data.astronaut()[:200, 100:300, 1] / 255, LINES[0], 9)
    merged, info = ppd.merge([*frames, stranger], [*LINES, LINES[0]], return_info=True)
    assert any("Left out frame 4" in note for note in info.notes[0])
    np.testing.assert_allclose(merged, ppd.merge(frames, LINES), atol=1e-5)
    with pytest.warns(UserWarning, match="No frame matches"):
        alone = ppd.merge([frames[0], stranger], LINES[0])
    np.testing.assert_array_equal(alone, ppd.deblur(frames[0], LINES[0]))


@pytest.mark.parametrize("psf", ["auto", "given"])
def test_shifts_recover_detail_that_no_enlargement_of_one_frame_has(psf):
    kernel = np.pad(np.ones((2, 2)) / 4, (0, 1))  # The mean of each block of 2 × 2.
    shifts = [(0, 0), (1, 2), (-2, 3), (3, -1)]
    frames = [shot(moved(SCENE, 0, s), kernel, n, 0.003)[::2, ::2] for n, s in enumerate(shifts)]
    merged = ppd.merge(frames, kernel if psf == "given" else psf, scale=2)
    bicubic = np.array(Image.fromarray(frames[0]).resize(TRUTH.shape, Image.Resampling.BICUBIC))
    assert psnr(merged) > psnr(ppd.deblur(frames[0], kernel, scale=2)) + (
        1 if psf == "given" else 0
    )
    assert psnr(merged) > psnr(bicubic) + 1.5


def test_stars_keep_their_place_and_flux():
    rng, side = np.random.default_rng(0), 150
    places = np.mgrid[20:140:27, 20:140:27].reshape(2, -1).T + rng.integers(-4, 5, (25, 2))
    sky = np.zeros((side, side))
    sky[tuple(places.T)] = np.geomspace(2e4, 1e5, 25)
    exposures = [(1.5, (0, 0), 1), (1.3, (2.4, -3.3), 0.8), (1.8, (-3.6, 1.2), 1.1)]
    frames = [
        rng.poisson(200 + clarity * moved(ndimage.gaussian_filter(sky, sigma), 0, shift).clip(0))
        for sigma, shift, clarity in exposures
    ]
    merged, info = ppd.merge([frame.astype(np.float32) for frame in frames], return_info=True)
    assert info.likelihood == ["photons"]
    flux = 9 * ndimage.uniform_filter(merged - 200, 3)[tuple(places.T)]
    np.testing.assert_allclose(flux, sky[tuple(places.T)], rtol=0.08)


def test_one_frame_gives_what_deblur_gives():
    frame = (255 * burst()[0].clip(0, 1)).astype(np.uint8)
    np.testing.assert_array_equal(ppd.merge([frame]), ppd.deblur(frame))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: Image.fromarray((255 * x).astype(np.uint8)).convert("RGB"),
        lambda x: (60000 * x).astype(np.uint16),
        lambda x: 1e6 * torch.tensor(x[None], dtype=torch.float64),
    ],
    ids=["PIL", "uint16", "tensor"],
)
def test_the_result_has_the_type_and_the_units_of_a_frame(convert):
    frames = [convert(frame.clip(0, 1)) for frame in burst()]
    merged, first = ppd.merge(frames, LINES), np.asarray(frames[0])
    assert type(merged) is type(frames[0])
    assert (np.asarray(merged).shape, np.asarray(merged).dtype) == (first.shape, first.dtype)
    assert np.asarray(merged).mean() == pytest.approx(first.mean(), rel=0.01)


def test_the_default_dtype_changes_nothing():
    usual = ppd.merge(frames := burst()[:2])
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_allclose(ppd.merge(frames), usual, atol=0.05)
    finally:
        torch.set_default_dtype(torch.float32)


def test_tiles_agree_with_one_piece(monkeypatch):
    scene = data.camera()[100:200] / 255
    frames = [shot(moved(scene, 0, (n, 1.4 * n)), LINES[n], n) for n in range(3)]
    whole = ppd.merge(frames, LINES)
    monkeypatch.setattr("ppd_torch.restore._frames._POOLED_PIXELS", 1)
    assert 45 < psnr(ppd.merge(frames, LINES), whole) < 150


def test_holes_are_filled_from_the_other_frames():
    frames = burst()
    frames[0][60:90, 60:90] = np.nan
    error = np.abs(ppd.merge(frames, LINES, mask=[*np.isfinite(frames)]) - TRUTH)
    assert error[60:90, 60:90].mean() < 0.02


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (16, 16)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_flat_frames_of_any_size_stay_flat(shape):
    np.testing.assert_allclose(ppd.merge(np.full((3, *shape), 0.25)), 0.25, atol=1e-6)


@pytest.mark.parametrize(
    ("frames", "psf", "message"),
    [
        ([], "auto", "at least one"),
        (TRUTH, "auto", "list of images"),
        ([TRUTH, SCENE], "auto", "frame 2 has 200 × 200 pixels.*first has 160 × 160"),
        ([TRUTH, np.dstack(3 * [TRUTH])], "auto", "frame 2 has .* 3 channel"),
        ([TRUTH, TRUTH], LINES, "3 entries for 2 frames"),
        ([TRUTH, TRUTH], VaryingBlur(gaussian_kernel(1).repeat(2, 2, 1, 1)), "not a field"),
    ],
)
def test_wrong_frames_get_a_clear_error(frames, psf, message):
    with pytest.raises(ValueError, match=message):
        ppd.merge(frames, psf)
