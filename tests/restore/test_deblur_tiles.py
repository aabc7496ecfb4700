import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ppd_torch as ppd
from ppd_torch.imaging import Grid
from ppd_torch.operators import Blur
from ppd_torch.restore._tiles import cut, tiling


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (0.002, {}),
        (0.03, {}),
        (0.05, {}),
        (0.1, {}),
        (0.01, {"prior": "tv"}),
        (0.01, {"prior": "wavelet", "method": "ppd-a", "iterations": 20}),
        (0.01, {"prior": "learned"}),
        (0.01, {"mask": torch.arange(104 * 440).view(104, 440) % 37 > 0}),
    ],
)
def test_tiles_agree_with_the_whole_and_show_no_seam(camera, noise, options):
    observed = camera.shoot(camera.scene[:, 90:202, :448], camera.gaussian, noise)[1].clamp(0, 1)
    whole, info = ppd.deblur(observed, camera.gaussian, tile=0, return_info=True, **options)
    tiled, same = ppd.deblur(observed, camera.gaussian, tile=240, return_info=True, **options)
    assert not torch.equal(tiled, whole) and camera.psnr(tiled, whole) > 50
    assert (tiled - whole)[..., 8:-8].diff().abs().mean((0, 1)).max() < 1 / 255
    assert (info.noise, info.weight, info.iterations) == (same.noise, same.weight, same.iterations)


def test_tiles_wrap_around_a_circular_picture(camera):
    scene = camera.scene[:1, 90:170, :360]
    observed = Blur(camera.hook / 8)(scene) + 0.01 * torch.randn_like(scene)
    whole, tiled = (
        ppd.deblur(observed, camera.hook, boundary="circular", tile=t) for t in (0, 220)
    )
    assert not torch.equal(tiled, whole) and camera.psnr(tiled, whole) > 50


@given(
    width=st.integers(1, 3000),
    side=st.integers(1, 700),
    reach=st.integers(1, 40),
    boundary=st.sampled_from(["unknown", "circular"]),
)
def test_tiles_cover_the_picture_once(width, side, reach, boundary):
    picture = torch.arange(width)[None, None, None]
    rows, columns = tiling((1, width), (1, reach), side, boundary)
    kept = [cut(picture, (rows[0].keep, span.read))[..., span.in_tile()] for span in columns]
    assert torch.equal(torch.cat(kept, -1), picture)
    assert all(span.read.start <= span.keep.start - 2 * reach for span in columns[1:])
    assert all(len(span.read) <= max(side, 12 * reach + 120) + 16 for span in columns)
    assert len({len(span.read) for span in columns}) == 1
    assert all(span.read.start % 8 == 0 for span in columns)


def test_a_large_picture_is_tiled_unasked():
    for spans in tiling((4000, 6000), (9, 9), None, "unknown"):
        assert max(len(span.read) for span in spans) < 1200


@given(side=st.integers(1400, 9000), taps=st.sampled_from([5, 9, 13]))
def test_automatic_tiles_pad_no_more_than_those_of_the_usual_side(side, taps):
    def padded_length(tile):
        spans = tiling((side, side), (taps, taps), tile, "unknown")[0]
        return len(spans) * Grid.for_fft([len(spans[0].read)] * 2, (taps, taps)).shape[0]

    assert padded_length(None) <= padded_length(592)
