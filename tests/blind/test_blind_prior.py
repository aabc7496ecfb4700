"""Which prior an image gets when its blur was estimated."""

import numpy as np
import pytest
import torch
from blind_scenes import blurred, hook, stored
from skimage import data

import ppd_torch as ppd
from ppd_torch.restore import BlurEstimate

KERNEL = torch.from_numpy(hook(9)).float()
# A kernel that is a little too long stands for the estimator's, which would take far longer.
ESTIMATE = BlurEstimate(torch.from_numpy(hook(9, 0.78)).float(), "shake", 9)


@pytest.fixture(scope="module")
def shot():
    """(photograph, truth) as (3, H, W) floats on 256 levels."""
    planes = data.astronaut()[40:200, 140:300].transpose(2, 0, 1) / 255
    image, truth = map(np.stack, zip(*(blurred(plane, KERNEL) for plane in planes), strict=True))
    return torch.from_numpy(stored(image, 0.01)) / 255, torch.from_numpy(truth)


def prior_of(image, psf=ESTIMATE, **arguments):
    return ppd.deblur(image, psf, return_info=True, **arguments)[1].prior


def test_a_colour_photograph_gets_the_network_and_is_the_better_for_it(shot):
    image, truth = shot
    restored, info = ppd.deblur(image, ESTIMATE, return_info=True)
    assert info.prior == ["learned"]
    assert (restored - truth).norm() < (ppd.deblur(image, ESTIMATE, prior="frame") - truth).norm()


def test_units_and_what_a_mask_hides_do_not_change_the_choice(shot):
    image, mask = shot[0], torch.rand(shot[0].shape[1:]) > 0.1
    assert prior_of((255 * image).round().byte()) == prior_of(900 * image - 7) == ["learned"]
    assert prior_of(image.where(mask, torch.rand_like(image)), mask=mask) == ["learned"]


@pytest.mark.parametrize(
    "measured",
    [
        pytest.param(lambda x: x[:1], id="grey"),
        pytest.param(lambda x: x[:1].expand(3, -1, -1), id="grey stored as colour"),
        pytest.param(lambda x: x[:2], id="two channels"),
        pytest.param(lambda x: x + torch.rand_like(x) / 255, id="more than 8 bits"),
        pytest.param(lambda x: (255 * x**12).round() / 255, id="objects on a dark ground"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_may_be_a_measurement_does_not(shot, measured):
    assert prior_of(measured(shot[0])) != ["learned"]


@pytest.mark.parametrize(
    "arguments",
    [{"psf": KERNEL}, {"weight": 0.002}, {"iterations": 3}, {"likelihood": "poisson"}],
    ids=lambda arguments: next(iter(arguments)),
)
def test_nor_does_a_call_that_chose_the_variational_model(shot, arguments):
    assert prior_of(shot[0], **arguments) == ["frame"]


def test_each_image_of_a_batch_gets_its_own(shot):
    batch = torch.stack([shot[0], shot[0][:1].expand(3, -1, -1)])
    restored, info = ppd.deblur(batch, ESTIMATE, return_info=True)
    assert info.prior == ["learned", "frame"]
    for together, alone in zip(restored, batch, strict=True):
        torch.testing.assert_close(together, ppd.deblur(alone, ESTIMATE))
