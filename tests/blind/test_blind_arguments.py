"""What `estimate_psf` takes and returns."""

import numpy as np
import pytest
import torch
from blind_scenes import blurred, hook, likeness, scene, stored
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

import ppd_torch as ppd
from ppd_torch.operators import disk_kernel
from ppd_torch.restore import estimate_blur


@pytest.fixture(scope="module")
def image():
    return stored(blurred(scene(128), hook(9))[0])


@pytest.fixture(scope="module")
def kernel(image):
    return ppd.estimate_psf(image)


def test_the_kernel_is_a_centred_distribution(kernel):
    assert (kernel.dtype, kernel.ndim) == (torch.float32, 2)
    assert kernel.min() >= 0
    assert float(kernel.sum()) == pytest.approx(1, abs=1e-5)
    for profile in (kernel.sum(0), kernel.sum(1)):
        assert abs(profile @ torch.arange(len(profile)).float() - len(profile) // 2) < 0.6


def test_the_estimate_is_repeatable_and_changes_nothing(image, kernel):
    state, given_pixels = torch.get_rng_state(), torch.from_numpy(image.copy())
    assert torch.equal(ppd.estimate_psf(Image.fromarray(image)), kernel)
    with torch.autocast("cpu"):
        assert torch.equal(ppd.estimate_psf(given_pixels), kernel)
    assert np.array_equal(given_pixels, image)
    assert torch.equal(torch.get_rng_state(), state)


def test_units_and_channels_do_not_matter(image, kernel):
    counts = torch.from_numpy(1e4 + 40.0 * image).expand(3, -1, -1).requires_grad_()
    assert likeness(ppd.estimate_psf(counts), kernel) > 0.97


def test_each_image_of_a_batch_has_its_own_kernel(image, kernel):
    batch = torch.from_numpy(np.stack([image, np.zeros_like(image)]))[:, None]
    first, second = ppd.estimate_psf(batch)[:, 0]
    assert torch.equal(first, kernel)
    assert second[len(second) // 2, second.shape[1] // 2] == second.sum() == 1


def test_the_kind_and_the_size_can_be_limited():
    image = stored(blurred(scene(128), disk_kernel(3.0))[0])
    assert estimate_blur(image, kind="shake").kind == "shake"
    assert estimate_blur(image, kind="defocus").size == pytest.approx(6, rel=0.1)
    assert estimate_blur(image, max_size=3).size <= 3


@settings(max_examples=8)
@given(
    st.integers(1, 70), st.integers(28, 90), st.sampled_from([None, 0.5, 4, 1000]), st.booleans()
)
def test_any_shape_gives_a_kernel(height, width, max_size, is_turned):
    image = scene(100)[:height, :width]
    kernel = ppd.estimate_psf(image.T if is_turned else image, max_size=max_size)
    assert float(kernel.sum()) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "bokeh"}, "choose one of: auto, shake"),
        ({"max_size": 0}, "max_size must be"),
        ({"image": np.full((64, 64), np.nan)}, "NaN"),
    ],
)
def test_bad_arguments_are_named(image, arguments, message):
    with pytest.raises(ValueError, match=message):
        ppd.estimate_psf(**{"image": image, **arguments})


@pytest.mark.cuda
def test_the_kernel_is_on_the_images_device(image, kernel):
    found = ppd.estimate_psf(torch.from_numpy(image).cuda())
    assert found.is_cuda
    assert likeness(found.cpu(), kernel) > 0.97


class WithoutWideUnsigned(TorchDispatchMode):
    """Refuses what torch 2.10 cannot do with uint16."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_wide = any(getattr(own, "dtype", None) == torch.uint16 for own in args)
        if is_wide and operation.overloadpacket.__name__ in ("where", "index_put_", "masked_fill_"):
            raise RuntimeError(f"{operation} is not implemented for uint16")
        return operation(*args, **(kwargs or {}))


def test_sixteen_bits_with_a_mask_need_nothing_that_the_oldest_torch_lacks(image):
    counts = 250 * image.astype(np.uint16)
    mask = np.ones(counts.shape[:2], bool)
    mask[40:44, 50:54] = False
    plan = ppd.plan(counts, mask=mask)
    with WithoutWideUnsigned():
        restored, info = plan.run(return_info=True)
    assert info.blur[0].kind != "none" and restored.dtype == np.uint16
    assert np.abs(np.diff(restored / 1)).max() > np.abs(np.diff(counts / 1)).max()
