"""Plans, the amount, progress, the check, and arguments that must not be dropped in silence."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import data

import ppd_torch as ppd
from ppd_torch.nn import LearnedDeblur
from ppd_torch.operators import Blur, GaussianBlur, Gradient, Mask, disk_kernel, gaussian_kernel

PSF = gaussian_kernel(1.5)
SCENE = torch.from_numpy(data.astronaut()[30:126, 170:266]).permute(2, 0, 1) / 255
NOISE = 0.01 * torch.randn(SCENE.shape, generator=torch.Generator().manual_seed(0))
BLURRED = Blur(PSF, "symmetric")(SCENE) + NOISE
BYTES = (255 * BLURRED).round().clamp(0, 255).byte()


def counts():
    scene = np.full((48, 48), 100.0)
    scene[[12, 30, 36], [14, 33, 10]] += 2e4, 1e4, 3e4
    return np.random.default_rng(0).poisson(ndimage.convolve(scene, PSF.numpy())).astype(np.float32)


def test_a_plan_solves_nothing_until_it_runs_and_then_equals_deblur():
    with mock.patch("ppd_torch.restore.solvers._variational.solve", side_effect=AssertionError):
        plan = ppd.plan(BLURRED, PSF)
    assert isinstance(plan, ppd.Plan)
    assert torch.equal(plan.run(), ppd.deblur(BLURRED, PSF))
    assert torch.equal(plan.run(), plan.run(return_info=True)[0])


@pytest.mark.parametrize(
    "changes",
    [
        {"strength": 2},
        {"amount": 0.3, "tile": 0},
        {"prior": "tv", "noise": 0.02},
        {"prior": "wavelet"},
        {"linear_light": True},
        {"likelihood": "poisson"},
        {"psf": gaussian_kernel(1.2)},
        {"mask": torch.arange(96 * 96).view(96, 96) % 7 > 0},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_a_replaced_plan_equals_deblur_with_those_arguments(changes):
    plan = ppd.plan(BYTES, PSF)
    before = plan.run()
    assert torch.equal(plan.replace(**changes).run(), ppd.deblur(BYTES, **{"psf": PSF} | changes))
    assert torch.equal(plan.run(), before)


def test_another_strength_measures_nothing_again():
    squares = torch.rand(12, 12).kron(torch.ones(9, 9))
    plan = ppd.plan(Blur(disk_kernel(3.0), "symmetric")(squares) + 0.003 * torch.randn(108, 108))
    with (
        mock.patch("ppd_torch.restore._blind.find_blur", side_effect=AssertionError),
        mock.patch("ppd_torch.estimate._photograph.image_statistics", side_effect=AssertionError),
    ):
        smoother = plan.replace(strength=2)
    weights = [own.run(return_info=True)[1].weight for own in (plan, smoother)]
    assert weights[1] / weights[0] == pytest.approx(2)
    with pytest.raises(TypeError, match="no argument 'strenght'"):
        plan.replace(strenght=2)


def test_a_printed_plan_tells_given_from_measured():
    lines = str(ppd.plan(BLURRED, PSF, prior="tv", strength=2)).splitlines()[1:]
    origins = {line.split()[0]: line.split()[-1] for line in lines}
    assert [origins[name] for name in ("psf", "prior", "strength")] == ["(given)"] * 3
    assert [origins[name] for name in ("noise", "weight", "likelihood")] == ["(measured)"] * 3
    assert origins["amount"] == "(default)"


@settings(max_examples=6)
@given(amount=st.floats(0, 1), is_bytes=st.booleans())
def test_the_amount_is_that_share_of_the_change(amount, is_bytes):
    image = (BYTES if is_bytes else BLURRED)[:, :40, :40]
    expected = image.double().lerp(ppd.deblur(image, PSF).double(), amount)
    found = ppd.deblur(image, PSF, amount=amount)
    assert (found - expected).abs().max() <= (1 if is_bytes else 1e-5)


def test_no_amount_gives_the_image_back_or_only_enlarges_it():
    assert torch.equal(ppd.deblur(BLURRED, PSF, amount=0), BLURRED)
    bicubic = torch.nn.functional.interpolate(BLURRED[None], scale_factor=2, mode="bicubic")[0]
    torch.testing.assert_close(ppd.deblur(BLURRED, scale=2, amount=0), bicubic, atol=1e-4, rtol=0)


@pytest.mark.parametrize("amount", [-0.1, 1.5, float("nan"), [0.5, 0.5]])
def test_a_wrong_amount_is_refused(amount):
    with pytest.raises(ValueError, match="amount"):
        ppd.plan(BLURRED, PSF, amount=amount)


@pytest.mark.parametrize("is_photons", [False, True])
def test_progress_rises_to_its_total_and_an_exception_cancels(is_photons):
    large = Blur(PSF, "symmetric")(torch.tensor(data.camera()[:400, :400]) / 255)
    plan = (
        ppd.plan(counts(), PSF, likelihood="photons")
        if is_photons
        else ppd.plan(large, PSF, tile=200)
    )
    calls = []
    plan.run(progress=lambda *call: calls.append(call))
    done, totals = zip(*calls, strict=True)
    assert len(set(totals)) == 1 and (done[0], done[-1]) == (0, totals[0])
    assert list(done) == sorted(done) and len(set(done)) > 2

    def cancel(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan.run(progress=cancel)


@pytest.mark.parametrize("options", [{}, {"prior": "learned"}, {"method": "condat-vu"}], ids=str)
def test_the_misfit_is_the_residual_over_the_noise(options):
    observed = Blur(PSF)(SCENE) + NOISE
    result, info = ppd.deblur(observed, PSF, 0.01, boundary="circular", return_info=True, **options)
    again = ndimage.convolve(result.numpy(), PSF[None].numpy(), mode="wrap")
    assert info.misfit == pytest.approx((observed.numpy() - again).std() / 0.01, rel=0.01)
    assert 0.8 < info.misfit < 1.2


def test_the_chance_outliers_of_small_flat_images_are_no_misfit():
    info = ppd.deblur(0.5 + 0.05 * torch.randn(40, 1, 32, 32), PSF, return_info=True)[1]
    assert not any("does not fit" in note for notes in info.notes for note in notes)


def test_a_wrong_psf_is_noticed_however_empty_the_sky():
    sky = np.full((400, 400), 100.0)
    sky[[90, 250, 300], [140, 330, 100]] += 3e4
    observed = np.random.default_rng(0).poisson(signal.fftconvolve(sky, PSF.numpy(), "valid"))
    options = {"likelihood": "photons", "iterations": 15, "return_info": True}
    info = ppd.deblur(observed.astype(np.float32), PSF, **options)[1]
    assert info.misfit < 1.1 and not any(note.is_warning for note in info.notes[0])
    with pytest.warns(UserWarning, match="does not fit"):
        ppd.deblur(observed.astype(np.float32), gaussian_kernel(3.0), **options)


def test_reconstruct_reports_its_misfit():
    kept = torch.rand(48, 48) < 0.6
    observed = (SCENE + NOISE)[:, :48, :48] * kept
    result, info = ppd.reconstruct(observed, Mask(kept), noise=0.01, return_info=True)
    assert info.misfit == pytest.approx(
        float((result - observed)[:, kept].square().mean().sqrt()) / 0.01, rel=0.01
    )


@pytest.mark.parametrize("unit", [1e-30, 1e20, 1e30])
def test_reconstruct_is_the_same_in_any_unit(unit):
    kept = torch.rand(32, 32) < 0.6
    observed = BLURRED[:1, :32, :32] * kept
    expected = ppd.reconstruct(observed, Mask(kept))
    torch.testing.assert_close(
        ppd.reconstruct(unit * observed, Mask(kept)) / unit, expected, atol=2e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("image", "psf", "options"),
    [
        (BLURRED, PSF, {}),
        (BLURRED.double(), PSF, {}),
        (BYTES, PSF, {"prior": "learned"}),
        (BYTES, "auto", {}),
    ],
    ids=["float32", "float64", "learned", "blind"],
)
def test_the_default_dtype_changes_nothing(image, psf, options):
    expected = ppd.deblur(image, psf, **options)
    torch.set_default_dtype(torch.float64)
    try:
        found = ppd.deblur(image, psf, **options)
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.dtype == image.dtype
    assert (found.double() - expected).abs().mean() <= 1e-3 * float(image.max())


class Stored:
    """What h5py and its like hand out."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_a_plane_masks_every_plane_and_anything_like_an_array_is_read():
    volume, mask = np.random.default_rng(0).random((8, 32, 32)), torch.rand(32, 32) > 0.1
    options = {"psf": torch.ones(3, 3, 3), "ndim": 3, "iterations": 3}
    expected = ppd.deblur(volume, mask=mask[None], **options)
    np.testing.assert_array_equal(ppd.deblur(Stored(volume), mask=mask, **options), expected)
    plane = BLURRED.permute(1, 2, 0).numpy()
    np.testing.assert_array_equal(ppd.deblur(Stored(plane), PSF), ppd.deblur(plane, PSF))


def test_a_blur_gives_its_kernel_and_other_operators_are_sent_to_reconstruct():
    expected = ppd.deblur(BLURRED, PSF)
    for blur in (Blur(PSF), GaussianBlur(len(PSF), 1.5)):
        torch.testing.assert_close(ppd.deblur(BLURRED, blur), expected)
    with pytest.raises(TypeError, match="reconstruct"):
        ppd.deblur(BLURRED, Gradient())


@pytest.mark.parametrize(
    "names", [["prior"], ["prior", "likelihood", "linear_light", "noise", "weight"]]
)
def test_what_info_reports_can_be_given_back(names):
    expected, info = ppd.deblur(counts(), PSF, likelihood="photons", return_info=True)
    found = ppd.deblur(counts(), info.psf[0, 0], **{name: getattr(info, name)[0] for name in names})
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        *(
            (96, {"prior": "learned", "boundary": rule})
            for rule in ("symmetric", "reflect", "replicate", "zeros")
        ),
        (95, {"prior": "learned", "boundary": "circular"}),
        (400, {"tile": 160, "boundary": "symmetric"}),
    ],
    ids=str,
)
def test_a_boundary_that_is_not_used_draws_a_warning(size, options):
    scene = torch.tensor(data.camera()[100 : 100 + size, 100 : 100 + size]) / 255
    observed = Blur(PSF, options["boundary"])(scene) + 0.01 * torch.randn(size, size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ppd.deblur(observed, PSF, **options)
    assert any("was taken as unknown" in str(own.message) for own in caught)
    assert {own.filename for own in caught} == {__file__}


def test_a_noise_that_has_no_blur_to_go_with_draws_a_warning():
    with pytest.warns(UserWarning, match="noise had no effect"):
        ppd.deblur(torch.rand(20, 20), noise=0.1)


def test_a_tensor_with_its_channels_last_draws_a_warning():
    with pytest.warns(UserWarning, match="channels first"):
        ppd.deblur(BYTES.permute(1, 2, 0)[:24, :24], None)


def test_the_network_warns_of_an_image_far_under_its_scale():
    with pytest.warns(RuntimeWarning, match="expects white at 1"):
        LearnedDeblur.pretrained()(1e-20 * BLURRED[None, :, :32, :32], PSF)
