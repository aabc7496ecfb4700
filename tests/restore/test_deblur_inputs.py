"""What `deblur` takes, gives back and refuses."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import ppd_torch as ppd
from ppd_torch.operators import gaussian_kernel

BOX = np.ones((3, 3))


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 45), st.integers(1, 45)),
    kernel=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    prior=st.sampled_from(["frame", "tv", "wavelet"]),
    boundary=st.sampled_from(["unknown", "circular", "symmetric", "zeros"]),
)
def test_any_size_comes_back_finite_and_untouched(shape, kernel, prior, boundary):
    image = torch.rand(shape)
    before = image.clone()
    result = ppd.deblur(image, np.ones(kernel), prior=prior, boundary=boundary, iterations=3)
    assert result.shape == shape and result.isfinite().all()
    assert torch.equal(image, before)


@pytest.mark.parametrize("shape", [(45, 44), (1, 44, 45), (2, 3, 5, 5), (1, 1)])
@pytest.mark.parametrize("prior", ["frame", "learned"])
def test_a_tensor_keeps_its_shape(shape, prior):
    result = ppd.deblur(torch.rand(shape), BOX, prior=prior)
    assert result.shape == shape and result.isfinite().all()


@pytest.mark.parametrize("name", ["uint8", "uint16", "int16", "int32", "int64", ">u2"])
def test_integers_count_as_scaled_to_one(shot, name):
    observed, kernel = shot
    top = np.iinfo(name).max
    array = (observed.permute(1, 2, 0).double().clamp(0, 0.99).numpy() * top).astype(name)
    result = ppd.deblur(array, kernel, noise=0.01)
    expected = ppd.deblur(array / top, kernel, noise=0.01).clip(np.iinfo(name).min / top, 1)
    assert result.dtype == array.dtype
    np.testing.assert_allclose(result / top, expected, atol=0.5 / top + 1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_floats_keep_their_precision(shot, dtype):
    observed = shot[0].to(dtype)
    result = ppd.deblur(observed, shot[1])
    assert result.dtype == dtype
    torch.testing.assert_close(
        result.float(), ppd.deblur(observed.float(), shot[1]), atol=5e-3, rtol=0
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_overshoot_saturates(dtype):
    top = np.iinfo(dtype).max
    edge = np.repeat([[0, top]], 16, 1).repeat(16, 0).astype(dtype)
    assert ppd.deblur(edge / top, BOX, weight=1e-4).max() > 1.05
    result = ppd.deblur(edge, BOX, weight=1e-4) / top
    assert (
        result[:, 16:].min() > -0.1 and result[:, 16:].mean() > 0.8 and result[:, :16].mean() < 0.2
    )


def test_arrays_of_any_layout_equal_tensors(shot):
    observed, kernel = shot
    expected = ppd.deblur(observed, torch.from_numpy(kernel)).permute(1, 2, 0)
    backwards = observed.permute(1, 2, 0).flip(0).numpy()[::-1]
    backwards.flags.writeable = False
    np.testing.assert_allclose(ppd.deblur(backwards, (7 * kernel).tolist()), expected, atol=1e-4)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK", "I", "F", "I;16", "1"])
def test_a_pil_image_is_restored_as_its_array(shot, mode):
    picture = Image.fromarray((shot[0].permute(1, 2, 0).clamp(0, 1) * 255).byte().numpy())
    picture = (picture.convert("I") if mode == "I;16" else picture).convert(mode)
    picture.info["icc_profile"] = b"profile"
    result = ppd.deblur(picture, shot[1])
    assert result.mode == mode and result.info["icc_profile"] == b"profile"
    np.testing.assert_array_equal(
        result,
        ppd.deblur(np.array(picture).astype(bool) if mode == "1" else np.array(picture), shot[1]),
    )


def test_alpha_passes_through_and_a_palette_becomes_colours():
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (20, 24, 4), np.uint8))
    result = np.array(ppd.deblur(picture, BOX))
    np.testing.assert_array_equal(result[..., 3], picture.getchannel("A"))
    np.testing.assert_array_equal(result[..., :3], ppd.deblur(picture.convert("RGB"), BOX))
    palette = picture.convert("RGB").quantize(16)
    assert ppd.deblur(palette, BOX).tobytes() == ppd.deblur(palette.convert("RGB"), BOX).tobytes()


@pytest.mark.parametrize("prior", ["frame", "wavelet", "learned"])
@pytest.mark.parametrize(("gain", "offset"), [(4000, 0), (1e-12, 0), (300, -150)])
def test_units_and_offsets_do_not_matter(shot, prior, gain, offset):
    observed, kernel = shot
    offset = 0 if prior == "wavelet" else offset  # That model penalises brightness itself.
    result = (ppd.deblur(gain * observed + offset, kernel, prior=prior) - offset) / gain
    torch.testing.assert_close(result, ppd.deblur(observed, kernel, prior=prior), atol=2e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"prior": "learned"}, {"likelihood": "poisson"}])
def test_each_item_of_a_batch_equals_its_run_alone(shot, camera, options):
    observed = shot[0].clamp(min=0)
    batch = torch.stack([observed, 1000 * observed.flip(1), 0 * observed, observed.clamp(0.3, 0.7)])
    kernels = torch.rand(4, 1, 5, 5) + 0.5
    together, info = ppd.deblur(
        batch, kernels, strength=[1, 2, 1, 0.5], return_info=True, **options
    )
    for item, strength in enumerate([1, 2, 1, 0.5]):
        alone, own = ppd.deblur(
            batch[item], kernels[item], strength=strength, return_info=True, **options
        )
        # The learned prior may round to bfloat16, which enlarges the least difference.
        most = (4e-3 if options.get("prior") == "learned" else 1e-3) * float(alone.max())
        torch.testing.assert_close(together[item], alone, atol=most, rtol=0)
        assert (info.iterations[item], info.weight[item]) == (own.iterations, own.weight)


@pytest.mark.parametrize("prior", ["frame", "tv", "learned"])
@pytest.mark.parametrize("level", [0.0, 0.37])
def test_a_constant_stays_as_it_is(prior, level):
    image = torch.full((3, 20, 20), level)
    assert torch.equal(ppd.deblur(image, BOX, prior=prior), image)


def test_no_weight_and_no_blur_change_nothing():
    image = torch.rand(3, 9, 11)
    assert torch.equal(ppd.deblur(image, None, weight=0), image)
    assert torch.equal(ppd.deblur(image, np.pad([[5.0]], 1), strength=0), image)
    mask = torch.rand(9, 11) > 0.2
    assert torch.equal(ppd.deblur(image, None, weight=0, mask=mask)[:, mask], image[:, mask])


def test_no_graph_is_built(shot):
    kernel = torch.tensor(shot[1], requires_grad=True)
    assert ppd.deblur(shot[0].requires_grad_(), kernel).grad_fn is None


def test_autocast_and_inference_mode_change_nothing(shot):
    expected = ppd.deblur(*shot)
    with torch.autocast("cpu"), torch.inference_mode():
        torch.testing.assert_close(ppd.deblur(shot[0].clone(), shot[1]), expected)


def test_raw_counts_with_negative_tails_are_a_kernel(shot):
    observed, kernel = shot
    counts = (60000 * kernel).astype(np.uint16)
    expected = ppd.deblur(observed, kernel)
    torch.testing.assert_close(ppd.deblur(observed, counts), expected, atol=5e-3, rtol=0)
    assert (ppd.deblur(observed, counts - 200.0) - expected).abs().mean() < 0.01


def test_an_off_centre_kernel_works_with_a_warning(shot):
    with pytest.warns(UserWarning, match="shift"):
        result = ppd.deblur(shot[0], np.pad([[1.0]], ((0, 10), (5, 5))))
    assert (result[:, 5:] - shot[0][:, :-5]).abs().mean() < 0.015


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"image": "photo.png"}, TypeError, "PIL image"),
        ({"image": torch.rand(5)}, ValueError, "shape"),
        ({"image": torch.rand(0, 3, 4, 4)}, ValueError, "empty"),
        ({"image": np.ones((3, 40, 40))}, ValueError, "moveaxis"),
        ({"image": np.ones((4, 4), complex)}, TypeError, "real"),
        ({"image": np.ma.masked_equal(np.eye(4), 1)}, TypeError, "mask="),
        ({"image": torch.tensor([[0.0, torch.nan]])}, ValueError, "NaN"),
        ({"image": torch.tensor([[0.0, torch.inf]])}, ValueError, "infinite"),
        ({"image": -torch.rand(4, 4), "likelihood": "poisson"}, ValueError, "counts"),
        ({"psf": np.zeros((3, 3))}, ValueError, "all zero"),
        ({"psf": [[1, -1]]}, ValueError, "positive sum"),
        ({"psf": np.random.default_rng(0).random((2, 3, 3))}, ValueError, "per channel"),
        ({"noise": -1}, ValueError, "negative"),
        ({"weight": [1, 2]}, ValueError, "one for each"),
        ({"strength": float("nan")}, ValueError, "NaN"),
        ({"prior": "sparse"}, ValueError, "frame, tv"),
        ({"prior": "learned", "weight": 1}, ValueError, "strength"),
        ({"prior": "learned", "iterations": 3}, ValueError, "fixed network"),
        ({"boundary": "wrap"}, ValueError, "circular"),
        ({"method": "fista"}, ValueError, "ppd-a"),
        ({"likelihood": "cauchy"}, ValueError, "poisson"),
        ({"iterations": 0}, ValueError, "at least 1"),
        ({"tile": -1}, ValueError, "tile"),
        ({"mask": np.ones((5, 5))}, ValueError, "does not fit"),
        ({"mask": np.zeros((8, 8))}, ValueError, "hides"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ppd.deblur(**{"image": torch.rand(3, 8, 8), "psf": BOX, **arguments})


@pytest.mark.cuda
@pytest.mark.parametrize("prior", ["frame", "tv", "wavelet", "learned"])
def test_cuda_agrees_with_the_cpu(shot, prior):
    result = ppd.deblur(shot[0].cuda(), shot[1], prior=prior)
    assert result.is_cuda
    torch.testing.assert_close(result.cpu(), ppd.deblur(*shot, prior=prior), atol=1e-2, rtol=0)


def test_a_numpy_integer_is_a_count(shot):
    assert ppd.deblur(*shot, iterations=np.int64(3), return_info=True)[1].iterations == 3


def kernel_pairs():
    narrow, wide = gaussian_kernel(0.8, 25), gaussian_kernel(3.0, 25)
    bead = narrow.roll((4, 3), (0, 1)) / narrow.max() + 0.02 + 1e-3 * torch.randn(25, 25)
    dented = narrow.clone()
    dented[0, 0] = -0.004
    yield "a bead", torch.stack([narrow, bead])[:, None], {}
    yield "channels", torch.stack([narrow] * 4 + [wide, narrow]).unflatten(0, (2, 3)), {}
    for name, other in (("a negative tap", dented), ("a wide kernel", wide)):
        yield name, torch.stack([narrow, other])[:, None], {"likelihood": "photons"}


@pytest.mark.filterwarnings("ignore::ppd_torch.restore.RestorationWarning")
def test_the_kernel_of_one_image_has_no_effect_on_another(camera):
    images = torch.poisson(200 * camera.face[:, 20:68, 20:68].expand(2, -1, -1, -1))
    for name, kernels, options in kernel_pairs():
        together, info = ppd.deblur(images, kernels, return_info=True, **options)
        for item in range(2):
            alone, own = ppd.deblur(images[item], kernels[item], return_info=True, **options)
            assert (together[item] - alone).abs().max() < 0.05, name
            assert info.notes[item] == own.notes[0], name
