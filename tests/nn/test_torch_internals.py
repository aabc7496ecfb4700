"""A release of torch that lacks a private name gives plain PyTorch and one warning."""

import importlib.util
import warnings

import pytest
import torch

from ppd_torch import deblur
from ppd_torch.core import torch_internals
from ppd_torch.operators import gaussian_kernel

NAMES = [
    "torch._C._get_dispatch_mode",
    "torch._C._TorchDispatchModeKey",
    "torch._C._len_torch_dispatch_stack",
    "torch._C._are_functorch_transforms_active",
    "torch._C._functorch.is_functorch_wrapped_tensor",
    "torch._subclasses.fake_tensor.is_fake",
    "torch.autograd.forward_ad._current_level",
]


@pytest.mark.parametrize("name", NAMES)
def test_deblur_goes_on_with_one_warning(monkeypatch, name):
    image, kernel = torch.rand(16, 16), gaussian_kernel(1.0)
    expected = deblur(image, kernel, iterations=3)
    fresh = importlib.util.module_from_spec(torch_internals.__spec__)
    with monkeypatch.context() as without:
        without.delattr(name)
        torch_internals.__spec__.loader.exec_module(fresh)
    for key, value in vars(fresh).items():  # Other modules hold the public functions by name.
        if key.startswith("_") and not key.startswith("__"):
            monkeypatch.setattr(torch_internals, key, value)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [deblur(image, kernel, iterations=3) for _ in range(2)]
    assert sum("plain PyTorch" in str(warning.message) for warning in caught) == 1
    torch.testing.assert_close(results[1], expected, rtol=0, atol=1e-4)
    assert torch_internals.is_readable(image)
    assert not torch.vmap(lambda row: torch.tensor(torch_internals.is_readable(row)))(image).any()
