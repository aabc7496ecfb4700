import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppd_torch.nn import ImplicitDeblur, LearnedDeblur, UnrolledPPD
from ppd_torch.nn._real_fourier import RealArithmetic
from ppd_torch.operators import Blur, HaarDetails


@given(
    size=st.lists(st.integers(4, 9), min_size=2, max_size=3),
    boundary=st.sampled_from(["circular", "symmetric", "zeros", "valid"]),
)
def test_matrix_products_give_what_the_fft_gives(size, boundary):
    x, ndim = torch.rand(2, 1, *size).double(), len(size)
    blur = Blur(torch.rand(2, 1, *[4] * ndim).double(), boundary, ndim)

    def results():
        details = HaarDetails(2, ndim).gram_spectrum(x)
        return blur(x), blur.gram(x), blur.item_norms(x), details

    with RealArithmetic():
        real = results()
    torch.testing.assert_close(real, results())


def small_network():
    network = LearnedDeblur(stages=1, width=2, design=2)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return network


@pytest.mark.usefixtures("short_graphs")
@pytest.mark.parametrize("build", [lambda: UnrolledPPD(2), small_network])
def test_onnxruntime_gives_the_same_images_for_another_batch_and_kernel(build):
    pytest.importorskip("onnxscript")
    runtime = pytest.importorskip("onnxruntime")
    layer = build().eval()

    def inputs(batch):
        noise = [0.05 * torch.rand(batch)] * isinstance(layer, LearnedDeblur)
        return torch.rand(batch, 3, 16, 8), torch.rand(5, 4) / 10, *noise

    example, other, batch = inputs(2), inputs(3), {0: torch.export.Dim.DYNAMIC}
    shapes = (batch, None, batch)[: len(example)]
    program = torch.onnx.export(layer, example, dynamic_shapes=shapes, optimize=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    names = [entry.name for entry in session.get_inputs()]
    (restored,) = session.run(None, {n: x.numpy() for n, x in zip(names, other, strict=True)})
    torch.testing.assert_close(torch.from_numpy(restored), layer(*other), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("build", "remedy"), [(ImplicitDeblur, "use UnrolledPPD"), (small_network, "pass noise")]
)
def test_what_onnx_cannot_hold_names_a_remedy(monkeypatch, build, remedy):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    with pytest.raises(RuntimeError, match=remedy):
        torch.export.export(build(), (torch.rand(1, 1, 8, 8), torch.ones(2, 2)))
