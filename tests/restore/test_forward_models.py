"""`deblur` with a varying blur, a scale or a denoiser."""

import numpy as np
import pytest
import pywt.data
import skimage.data
import torch
from PIL import Image
from skimage.restoration import denoise_tv_chambolle
from torch.nn.functional import avg_pool2d, interpolate

from ppd_torch import deblur
from ppd_torch.core.krylov import largest_eigenvalue
from ppd_torch.imaging import BlurField, Pixels
from ppd_torch.operators import Blur, VaryingBlur, disk_kernel, gaussian_kernel, motion_kernel

SCENE = torch.tensor(pywt.data.camera() / 255).float().view(256, 2, 256, 2).mean((1, 3))
FACE = SCENE[None, 30:126, 70:166]


def psnr(estimate, truth):
    return -10 * (estimate - truth).square().mean().log10().item()


def noisy(image, noise):
    return image + noise * torch.randn_like(image)


def lens():
    sigmas = [[3.0, 2.4, 3.0], [2.4, 1.0, 2.4], [3.0, 2.4, 3.0]]
    kernels = [torch.stack([gaussian_kernel(sigma, 17) for sigma in row]) for row in sigmas]
    return VaryingBlur(torch.stack(kernels), "symmetric")


@pytest.mark.parametrize("tint", [[1.0], [1.0, 0.8, 0.5]])
def test_a_varying_blur_beats_every_single_kernel(tint):
    sharp = FACE * torch.tensor(tint)[:, None, None]
    blurred = noisy(lens()(sharp), 0.005)
    singles = [deblur(blurred, gaussian_kernel(sigma, 17)) for sigma in (1.5, 2.0, 2.5)]
    assert psnr(deblur(blurred, lens()), sharp) > max(psnr(x, sharp) for x in singles) + 1


@pytest.mark.parametrize("boundary", ["unknown", "circular"])
def test_tiles_of_a_varying_blur_show_no_seams(boundary):
    blur = VaryingBlur(lens().kernels[:, :2, 4:-4, 4:-4] + 1e-9, "circular")
    sharp = torch.cat([SCENE[40:88], SCENE[100:148]], 1)
    blurred = noisy(blur(sharp) / blur(torch.ones_like(sharp)), 0.01)
    whole, tiled = (deblur(blurred, blur, boundary=boundary, tile=side) for side in (0, 200))
    assert not torch.equal(whole, tiled)
    assert (whole - tiled)[8:-8, 8:-8].abs().max() < 0.02


def test_the_ceiling_holds_even_for_kernels_that_change_quickly():
    kernels = torch.stack([motion_kernel(7, 45 * n)[None] for n in (1, 3, 3, 1)]).flatten(0, 1)
    field = BlurField(kernels.unflatten(0, (2, 2)), (24, 24))
    seen = field.observe(Pixels(torch.zeros(1, 1, 24, 24)), "unknown", split=True)
    like = torch.zeros(1, 1, *seen.grid.shape)
    root = (seen.operator.gram_ceiling(like) + 1e-3).rsqrt()

    def filtered(x):
        return torch.fft.irfft2(torch.fft.rfft2(x) * root, x.shape[-2:])

    assert 0.5 < largest_eigenvalue(lambda x: filtered(seen.operator.gram(filtered(x))), like) < 1


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_an_enlargement_beats_bicubic_interpolation(scale):
    image = Image.fromarray((255 * FACE[0]).round().byte().numpy())
    small = image.resize((96 // scale,) * 2, Image.BICUBIC)
    ours, theirs = deblur(small, scale=scale), small.resize((96, 96), Image.BICUBIC)
    ours, theirs = (psnr(torch.tensor(np.array(x)) / 255, FACE[0]) for x in (ours, theirs))
    assert ours > theirs + 1


@pytest.mark.parametrize("blur", [Blur(motion_kernel(5, 30), "symmetric"), lens()])
def test_an_enlargement_undoes_a_known_blur(blur):
    sharp = torch.stack([FACE, FACE.mT])
    small = noisy(blur(sharp)[..., ::2, ::2], 0.003)
    restored = deblur(small, getattr(blur, "kernel", blur), scale=2)
    assert psnr(restored, sharp) > psnr(blur(sharp), sharp) + 1.5
    assert psnr(restored, sharp) > psnr(interpolate(small, 96, mode="bicubic"), sharp) + 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "lead"), [("gravel", 0.2), ("grass", 0.1), ("coffee", 0.7)])
def test_an_enlargement_of_block_means_beats_bicubic_interpolation(name, lead):
    pixels = torch.tensor(getattr(skimage.data, name)()[:240, 120:360] / 255).float()
    scene = pixels.reshape(240, 240, -1).permute(2, 0, 1)
    small = noisy(avg_pool2d(scene, 3), 0.005)
    ours = psnr(deblur(small, np.ones((3, 3)), scale=3)[:, :-1, :-1], scene[:, 1:, 1:])
    assert ours > psnr(interpolate(small[None], 240, mode="bicubic")[0], scene) + lead


@pytest.mark.parametrize("kernel", [disk_kernel(3.0), disk_kernel(6.0), motion_kernel(6, 45)])
def test_the_correction_of_an_enlargement_does_no_harm_under_other_blurs(kernel):
    small = noisy(Blur(kernel, "symmetric")(FACE)[:, ::2, ::2], 0.01)
    ours, plain = (deblur(small, kernel, scale=2, prior=prior) for prior in ("auto", "frame"))
    assert psnr(ours, FACE) >= psnr(plain, FACE)


def test_the_correction_of_an_enlargement_does_no_harm_around_holes():
    kernel, kept = gaussian_kernel(1.2), torch.rand(48, 48) < 0.8
    small = noisy(Blur(kernel, "symmetric")(FACE)[:, ::2, ::2], 0.004) * kept
    ours, plain = (deblur(small, kernel, scale=2, mask=kept, prior=p) for p in ("auto", "frame"))
    assert psnr(ours, FACE) >= psnr(plain, FACE)


def test_noise_in_an_enlargement_gets_a_note_and_is_removed_if_it_is_given():
    small = noisy(interpolate(FACE[None], 48, mode="bicubic", antialias=True), 0.04)
    (notes,) = deblur(small, scale=2, return_info=True)[1].notes
    assert any("give noise=" in note for note in notes)
    bicubic = psnr(interpolate(small, 96, mode="bicubic"), FACE)
    assert psnr(deblur(small, noise=0.04, scale=2), FACE) > bicubic + 0.5


def test_an_enlargement_ignores_masked_pixels_and_works_in_tiles():
    small = noisy(torch.cat([SCENE[40:64], SCENE[100:124]], 1), 0.01)
    mask = torch.rand_like(small) > 0.1
    whole = deblur(small, mask=mask, scale=2, tile=0)
    tiled = deblur(small.where(mask, torch.nan), mask=mask, scale=2, tile=160)
    assert whole.shape == (48, 1024) and (whole - tiled).abs().max() < 0.03


def test_photons_are_restored_under_a_varying_blur():
    sharp = 2000 * FACE[:, :64, :64]
    counts = torch.poisson(lens()(sharp))
    restored = deblur(counts, lens(), gain=1.0, offset=0.0, read_noise=0.0)
    assert psnr(restored, sharp) > psnr(lens()(sharp), sharp) + 1


def total_variation(image, sigma):
    """NumPy in and out, as a user's denoiser may be."""
    return denoise_tv_chambolle(image[0].numpy(), sigma, max_num_iter=15, channel_axis=0)[None]


def smoothing(image, sigma):
    return Blur(gaussian_kernel(1.0), "symmetric")(image)


@pytest.mark.parametrize("denoiser", [total_variation, smoothing])
def test_a_denoiser_restores_and_does_not_decay(denoiser):
    sharp, kernel = FACE[:, :64, :64], gaussian_kernel(1.5)
    blurred = noisy(Blur(kernel, "symmetric")(sharp), 0.01)
    usual, long = (deblur(blurred, kernel, prior=denoiser, iterations=n) for n in (None, 80))
    assert psnr(long, sharp) + 0.1 > psnr(usual, sharp) > psnr(blurred, sharp) + 2


def test_a_denoiser_sees_unit_values_whatever_the_images_units():
    seen = []

    def watched(image, sigma):
        seen.append((float(image.mean()), sigma))
        return smoothing(image, sigma)

    blurred = noisy(smoothing(FACE[:, :32, :32].expand(3, -1, -1), 0), 0.02)
    deblur(1000 * blurred + 500, gaussian_kernel(1.0), prior=watched, iterations=3)
    assert len(seen) == 3 and all(0 < mean < 1 and 0.003 < sigma < 0.2 for mean, sigma in seen)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scale": 5}, "at most 4"),
        ({"scale": 2, "gain": 2.0}, "poisson"),
        ({"scale": 1.5}, "whole number"),
        ({"scale": 2, "prior": "learned"}, "own scale"),
        ({"prior": lambda image, sigma: image[0]}, "shape that it is given"),
        ({"prior": lambda image, sigma: image / 0}, "NaN or infinite"),
        ({"prior": smoothing, "method": "ppd"}, "leave method out"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        deblur(torch.rand(16, 16), gaussian_kernel(1.0), **arguments)
