import pytest
import torch
from scipy import ndimage
from torch.utils.data import DataLoader

from ppd_torch.datasets import BlurredPairs, ImageFiles, pad_collate, write_image
from ppd_torch.operators import GaussianBlur


@pytest.fixture
def folder(tmp_path):
    for name, shape in {"b.PNG": (3, 9, 7), "a é.tif": (1, 6, 12), "sub/c.bmp": (3, 8, 8)}.items():
        write_image(tmp_path / name, torch.rand(shape))
    for clutter in (".DS_Store", "._b.png", "Thumbs.db", "notes.txt"):
        (tmp_path / clutter).write_bytes(b"clutter")
    return tmp_path


def test_a_folder_is_listed_in_order_without_clutter(folder):
    images = ImageFiles(folder, mode="rgb")
    assert [path.name for path in images.paths] == ["a é.tif", "b.PNG", "c.bmp"]
    assert images[0].shape == (3, 6, 12)
    with pytest.raises(FileNotFoundError, match="no folder"):
        ImageFiles(folder / "missing")


def test_pairs_are_blur_plus_noise():
    blur, sharp = GaussianBlur(5, 1.0), torch.rand(1, 64, 64)
    blurred, same = BlurredPairs([(sharp, "label")], blur, noise=0.1)[0]
    residual = blurred[0].numpy() - ndimage.convolve(sharp[0], blur.kernel, mode="wrap")
    assert same is sharp
    assert residual.std() == pytest.approx(0.1, rel=0.05)


def test_noise_follows_seed_epoch_and_index_alone():
    def noise(index, seed=0, epoch=0):
        pairs = BlurredPairs([torch.zeros(1, 2, 2)] * 2, None, 1.0, seed)
        pairs.epoch = epoch
        return tuple(pairs[index][0].flatten().tolist())

    assert noise(1) == noise(-1)
    assert len({noise(0), noise(1), noise(0, seed=1), noise(0, epoch=1)}) == 4


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_batches_are_the_same_with_any_number_of_workers(folder):
    pairs = BlurredPairs(ImageFiles(folder), GaussianBlur(3, 1.0), noise=0.1)
    alone, shared = (
        list(DataLoader(pairs, 2, num_workers=count, collate_fn=pad_collate)) for count in (0, 2)
    )
    torch.testing.assert_close(alone, shared, rtol=0, atol=0)


def test_mixed_sizes_are_padded_and_masked():
    gray, colour = torch.rand(1, 2, 4), torch.rand(3, 3, 2)
    images, mask = pad_collate([gray, colour])
    assert mask.sum((1, 2, 3)).tolist() == [8, 6]
    torch.testing.assert_close(images[0], gray[:, [0, 1, 1]].expand(3, -1, -1))
    torch.testing.assert_close(images[1], colour[:, :, [0, 1, 1, 1]])
    with pytest.raises(ValueError, match="mode='rgb'"):
        pad_collate([colour, torch.rand(4, 2, 2)])


def test_bad_arguments():
    with pytest.raises(ValueError, match="negative"):
        BlurredPairs([], None, noise=-1)
    with pytest.raises(TypeError, match=r"Blur\(kernel\)"):
        BlurredPairs([], torch.ones(3, 3))
