"""A new prior is one class, written against the public names alone."""

import pytest
import torch

import ppd_torch as ppd
from ppd_torch.functions import L1
from ppd_torch.operators import Blur


class SparseCurvature(ppd.Prior):
    couples_channels = False
    weight_factor = 0.2

    def penalty(self, weight, ndim):
        return Blur([[0, 1, 0], [1, -4, 1], [0, 1, 0]]), L1(weight)


@pytest.mark.parametrize("method", [None, "condat-vu"])
def test_a_prior_of_ones_own_restores_an_image(camera, method):
    truth, observed = camera.shoot(camera.face, camera.hook)
    restored, info = ppd.deblur(
        observed, camera.hook, prior=SparseCurvature(), method=method, return_info=True
    )
    assert info.prior == ["SparseCurvature"]
    assert camera.psnr(restored, truth) > camera.psnr(observed, truth) + 5
    assert camera.psnr(restored, ppd.deblur(observed, camera.hook, method=method)) < 45


def test_an_unfinished_prior_is_named():
    with pytest.raises(NotImplementedError, match="penalty"):
        ppd.deblur(torch.rand(8, 8), None, prior=ppd.Prior())
    with pytest.raises(TypeError, match="instance"):
        ppd.deblur(torch.rand(8, 8), None, prior=SparseCurvature)
