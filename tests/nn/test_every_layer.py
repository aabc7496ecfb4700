"""What must hold for each of the three image layers."""

import copy
import pickle

import pytest
import torch
import torch.distributed as distributed
from torch import nn

from ppd_torch.nn import ImplicitDeblur, LearnedDeblur, UnrolledPPD


class Learned(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = LearnedDeblur(stages=1, width=4, design=2)
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=0.05)

    def forward(self, blurred, psf):
        return self.network(blurred, psf, 0.02)


LAYERS = {
    "unrolled": lambda: UnrolledPPD(2),
    "unrolled-tv": lambda: UnrolledPPD(1, prior="tv", inner_iterations=2),
    "implicit": lambda: ImplicitDeblur(0.05, method="admm", tol=1e-3),
    "learned": Learned,
}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


@pytest.fixture
def kernel():
    return torch.tensor([[0.05, 0.1], [0.15, 0.7]], requires_grad=True)


def outcome(layer, b, kernel, call=None):
    """The output, and the gradients for the image, the kernel and the parameters."""
    b = b.clone().requires_grad_()
    restored = (layer if call is None else call)(b, kernel)
    loss = (restored.float() - 0.3).square().mean()
    return restored, *torch.autograd.grad(loss, [b, kernel, *layer.parameters()])


def test_training_steps_carry_nothing_over_and_use_the_new_kernel(layer, kernel):
    optimizer = torch.optim.SGD([kernel, *layer.parameters()], lr=0.05)
    for shape in [(2, 1, 8, 8), (1, 3, 9, 7), (2, 1, 8, 8)]:
        b, before = torch.rand(shape), kernel.detach().clone()
        fresh = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
        fresh.load_state_dict(layer.state_dict(), strict=True)
        optimizer.zero_grad()
        restored = layer(b, kernel)
        restored.square().mean().backward()
        optimizer.step()
        torch.testing.assert_close(restored, fresh(b, before), rtol=0, atol=1e-4)
        assert not torch.equal(kernel, before)


@pytest.mark.parametrize("brightness", [0.0, 1.0])
def test_black_and_a_square_on_black_have_finite_gradients(layer, kernel, brightness):
    b = torch.zeros(1, 1, 16, 16)
    b[..., 4:9, 5:10] = brightness
    assert all(value.isfinite().all() for value in outcome(layer, b, kernel))


@pytest.mark.parametrize("size", [(30, 46), (16, 16)])
def test_autocast_is_close_to_float32(layer, kernel, size):
    b = torch.rand(1, 3, *size).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        restored, halved = layer(b.float(), kernel), layer(b, kernel)
    assert halved.dtype == torch.bfloat16
    torch.testing.assert_close(restored, layer(b.float(), kernel), rtol=0, atol=1e-4)
    torch.testing.assert_close(halved.float(), restored, rtol=0.01, atol=0.01)
    assert torch.autograd.grad(restored.square().sum(), kernel)[0].isfinite().all()


@pytest.mark.usefixtures("short_graphs")
def test_compiled_in_one_graph_it_equals_eager(layer, kernel):
    layer, b = layer.double(), torch.rand(1, 1, 8, 8).double()
    torch.compiler.reset()
    compiled = torch.compile(
        layer, fullgraph=True, backend="aot_eager" if isinstance(layer, ImplicitDeblur) else "eager"
    )
    torch.testing.assert_close(outcome(layer, b, kernel, compiled), outcome(layer, b, kernel))


@pytest.mark.usefixtures("short_graphs")
def test_exported_with_a_dynamic_batch_it_equals_eager(layer, kernel):
    layer, b = layer.double(), torch.rand(3, 1, 8, 8).double()
    example, shapes = (b[:2] * 0, torch.ones(2, 2)), ({0: torch.export.Dim("batch")}, None)
    exported = torch.export.export(layer, example, dynamic_shapes=shapes).module()
    for batch in (b, b[:1]):
        torch.testing.assert_close(exported(batch, kernel.detach()), layer(batch, kernel))


def test_per_image_gradients_by_torch_func_equal_autograd(layer, kernel):
    layer, b = layer.double(), torch.rand(2, 1, 1, 8, 8).double()

    def loss(image, kernel, values):
        restored = torch.func.functional_call(layer, values, (image, kernel))
        return (restored.float() - 0.3).square().mean()

    gradient = torch.func.grad(loss, argnums=(0, 1, 2))
    images, kernels, values = torch.vmap(gradient, (0, None, None))(
        b, kernel, dict(layer.named_parameters())
    )
    second = [part[1] for part in (images, kernels, *values.values())]
    torch.testing.assert_close(second, list(outcome(layer, b[1], kernel)[1:]), rtol=1e-5, atol=1e-7)


def test_the_state_dict_survives_safetensors(layer):
    safetensors = pytest.importorskip("safetensors.torch")
    state = dict(layer.state_dict())
    torch.testing.assert_close(safetensors.load(safetensors.save(state)), state, rtol=0, atol=0)


def test_distributed_data_parallel_equals_eager(layer, kernel, tmp_path):
    b = torch.rand(2, 1, 8, 8)
    expected = list(outcome(layer, b, kernel)[3:])
    distributed.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):  # The second pass would object to a parameter left without gradient.
            wrapped.zero_grad()
            (wrapped(b, kernel) - 0.3).square().mean().backward()
    finally:
        distributed.destroy_process_group()
    torch.testing.assert_close([parameter.grad for parameter in layer.parameters()], expected)


def test_an_item_equals_its_run_alone_and_inputs_are_untouched(layer):
    b, kernels = torch.rand(2, 3, 9, 8).double(), torch.rand(2, 1, 3, 3).double() / 20
    kernels[..., 1, 1] = 0.8
    copies = b.clone(), kernels.clone()
    with torch.inference_mode():
        torch.testing.assert_close(layer.double()(b, kernels)[1:], layer(b[1:], kernels[1:]))
    torch.testing.assert_close((b, kernels), copies, rtol=0, atol=0)


def test_bad_input_is_named(layer, kernel):
    with pytest.raises(ValueError, match=r"\(B, C, H, W\)"):
        layer(torch.rand(3, 8, 8), kernel)
    with pytest.raises(TypeError, match="floating-point"):
        layer(torch.ones(1, 1, 8, 8, dtype=torch.uint8), kernel)
    with pytest.raises(ValueError, match="NaN"):
        layer(torch.full((1, 1, 8, 8), torch.nan), kernel)
    with pytest.raises(ValueError, match="all zero"):
        layer(torch.rand(1, 1, 8, 8), torch.zeros(3, 3))
    with pytest.raises(ValueError, match="not fit"):
        layer(torch.rand(2, 3, 8, 8), torch.ones(5, 1, 3, 3))


@pytest.mark.parametrize("name", ["unrolled", "learned"])
@pytest.mark.usefixtures("short_graphs")
def test_no_tensor_strays_to_the_cpu_and_no_value_is_read(name):
    layer = LAYERS[name]().to("meta")
    restored = layer(torch.rand(1, 3, 8, 8, device="meta"), torch.ones(3, 3))
    assert restored.is_meta and restored.shape == (1, 3, 8, 8)


@pytest.mark.cuda
def test_cuda_equals_the_cpu(layer, kernel):
    layer, b = layer.double(), torch.rand(2, 3, 16, 16).double()
    expected = outcome(layer, b, kernel)
    torch.testing.assert_close(
        outcome(layer.cuda(), b.cuda(), kernel), expected, check_device=False
    )
